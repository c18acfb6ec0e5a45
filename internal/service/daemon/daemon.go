// Package daemon runs the proxy as a service: its listeners, certificates and log file, reloads, upgrades and shutdown.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/pflag"

	"mproxy/internal/service/admin"
	"mproxy/internal/service/config"
	"mproxy/internal/service/fleet"
	"mproxy/internal/units"
	"mproxy/proxy"
)

// diskPatience is how long viewers queue during an upgrade for the disks to change hands.
const diskPatience = 2 * time.Second

// Setup is one reading of the settings.
type Setup struct {
	config.Settings
	Flags   *pflag.FlagSet
	Options proxy.Options
}

type daemon struct {
	setup        *Setup
	log          *slog.Logger
	level        slog.LevelVar
	proxy        *proxy.Proxy
	fleet        *fleet.Fleet // nil without one
	routes       *admin.Handler
	admin        *http.Server
	accessLog    logFile
	certificates *certificates
	sockets      *sockets
	// Any of these may be empty, and there is at most one for the operator.
	plain, secure, operator []net.Listener
	// failed gets the error of a listener that stops by itself.
	failed chan error
}

// Run serves until ctx ends or another process has taken over. On SIGHUP it calls load for new settings.
func Run(ctx context.Context, s *Setup, load func() (*Setup, error), version string) (err error) {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGUSR2)
	defer signal.Stop(signals)
	d := &daemon{setup: s, failed: make(chan error, len(s.Listeners())+1)}
	d.level.Set(s.Level())
	d.log = s.Logger(&d.level)
	slog.SetDefault(d.log) // for what libraries print
	defer tuneCollector()()
	keepToContainer(s.MemorySize)
	d.warn(s)
	if d.sockets, err = inheritSockets(); err != nil {
		return err
	}
	defer d.sockets.close()
	defer d.accessLog.close()
	serving, stopRenewing := context.WithCancel(ctx)
	defer stopRenewing()
	if err := d.open(serving, version); err != nil {
		return err
	}
	defer d.routes.Close()
	defer d.admin.Close() // its clients have nothing to lose
	d.serve(ctx)
	for {
		select {
		case err := <-d.failed:
			return errors.Join(err, d.shutDown(ctx))
		case <-ctx.Done():
			return d.shutDown(ctx)
		case sig := <-signals:
			if sig == syscall.SIGHUP {
				d.reload(load)
			} else if next := d.upgrade(ctx); next != nil {
				go passReloads(signals, next.Process)
				stopRenewing()
				return d.retire(ctx, next)
			}
		}
	}
}

// warn logs what looks wrong in the settings. That looks at the disks, so it is not waited for long.
func (d *daemon) warn(s *Setup) {
	opts, done := s.Options, make(chan struct{})
	go func() {
		defer close(done)
		for _, warning := range s.Warnings(s.Flags, &opts, time.Now()) {
			d.log.Warn(warning)
		}
	}()
	select {
	case <-done:
	case <-time.After(200 * time.Millisecond):
	}
}

// open does all that can fail. Until it has returned, a process before this one goes on as it was.
func (d *daemon) open(ctx context.Context, version string) (err error) {
	s := d.setup
	s.Options.Logger, s.Options.AwaitFolders = d.log, d.sockets.ready != nil
	if s.AccessLog != "" {
		if err := d.accessLog.open(s.AccessLog); err != nil {
			return err
		}
		s.Options.AccessLog = &d.accessLog
	}
	if len(s.TLS.ACME.Hosts) > 0 {
		s.Options.Challenge = answerChallenge
	}
	if len(s.Fleet.URLs) > 0 {
		opts := s.FleetOptions(&s.Options)
		opts.Logger, opts.Version = d.log, version
		d.fleet = fleet.New(opts)
		s.Options.Fleet = d.fleet.ForProxy()
	}
	if d.proxy, err = proxy.New(s.Options); err != nil {
		return err
	}
	if err = d.listen(); err == nil {
		d.certificates, err = newCertificates(&s.TLS, d.plain, d.secure, d.log)
	}
	if err == nil {
		err = d.certificates.manage(ctx)
	}
	if err != nil {
		return errors.Join(err, d.proxy.Shutdown(ctx))
	}
	opts := admin.Options{Token: s.AdminToken, Pprof: s.Pprof, Version: version, Policy: s.Policy, Expiries: d.certificates.expiries, Name: s.NodeName(), Fleet: d.fleet}
	for _, ln := range slices.Concat(d.plain, d.secure) {
		opts.Listen = append(opts.Listen, ln.Addr().String())
	}
	d.routes = admin.New(d.proxy, opts)
	d.admin = &http.Server{Handler: d.routes, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	return nil
}

// listen binds every address. The viewers' first plain one is last, since scripts wait for it.
func (d *daemon) listen() error {
	targets := map[string]*[]net.Listener{"listen": &d.plain, "tls-listen": &d.secure, "admin-listen": &d.operator}
	for _, l := range slices.Backward(d.setup.Listeners()) {
		ln, err := d.sockets.listen(l.Setting, l.Address)
		switch {
		case err != nil && l == config.Listener{Setting: "admin-listen", Address: config.DefaultAdmin}:
			// A second proxy on one machine should start with nothing but another --listen.
			d.log.Warn("serving without the dashboard and metrics; set --admin-listen to a free address", "error", err)
		case err != nil:
			return err
		default:
			*targets[l.Setting] = slices.Insert(*targets[l.Setting], 0, ln)
		}
	}
	for _, ln := range d.sockets.spare {
		d.log.Warn("closing a socket from systemd, since listen, tls-listen and admin-listen do not have its address", "address", ln.Addr().String())
		_ = ln.Close() // nothing has used it
	}
	return nil
}

func (d *daemon) serve(ctx context.Context) {
	s := d.setup
	if d.sockets.takeOver(); s.Options.AwaitFolders {
		patience, cancel := context.WithTimeout(ctx, diskPatience)
		defer cancel()
		d.proxy.AwaitDisks(patience)
	}
	if d.fleet != nil {
		d.fleet.Join(d.proxy, slices.Concat(d.plain, d.secure)[0].Addr().String())
	}
	d.routes.SetReady(true)
	var fields []any
	run := func(name string, listeners []net.Listener, serve func(net.Listener) error) {
		var addresses []string
		for _, ln := range listeners {
			addresses = append(addresses, ln.Addr().String())
			go func() { d.failed <- serve(ln) }()
		}
		if addresses != nil {
			fields = append(fields, name, strings.Join(addresses, ","))
		}
	}
	run("listen", d.plain, d.proxy.Serve)
	run("tls", d.secure, func(ln net.Listener) error { return d.proxy.ServeTLS(ln, d.certificates.config()) })
	for _, ln := range d.operator {
		fields = append(fields, "dashboard", "http://"+ln.Addr().String()+"/")
		go func() { d.failed <- d.admin.Serve(withReserve(ln)) }()
	}
	if relay := d.sockets.open[relayName]; relay != nil {
		run("relay", []net.Listener{relay}, d.proxy.ServeRelayed)
	}
	var folders []string
	for _, disk := range s.Options.Disks {
		folders = append(folders, disk.Path)
	}
	d.log.Info("serving", append(fields, "policy", s.Policy, "disk", units.Size(s.Options.Cache.DiskSize), "memory", units.Size(s.MemorySize),
		"cache", strings.Join(folders, ","), "pid", os.Getpid())...)
	d.notify(fmt.Sprintf("MAINPID=%d\n%s", os.Getpid(), systemd.SdNotifyReady))
}

// notify tells systemd of a change, if it runs this process, and reports whether it was told.
func (d *daemon) notify(state string) bool {
	told, err := systemd.SdNotify(false, state)
	if err != nil {
		d.log.Warn("cannot notify systemd", "error", err)
	}
	return told
}

func (d *daemon) shutDown(ctx context.Context) error {
	d.log.Info("shutting down")
	d.notify(systemd.SdNotifyStopping)
	d.routes.SetReady(false)
	time.Sleep(d.setup.ShutdownDelay)
	if d.fleet != nil {
		d.fleet.Leave(false)
	}
	defer d.sockets.removeRelay()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), d.setup.ShutdownTimeout)
	defer cancel()
	return d.proxy.Shutdown(grace)
}
