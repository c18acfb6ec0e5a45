package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"syscall"
	"time"
)

// adminPatience is how long the calls to the API that are under way get before the cache changes hands.
const adminPatience = time.Second

// upgrade starts a new process, and returns it if it has taken over.
func (d *daemon) upgrade(ctx context.Context) *successor {
	d.log.Info("upgrading")
	if err := d.sockets.openRelay(); err != nil {
		d.log.Warn("requests on connections that are already open will go uncached", "error", err)
	}
	successor, err := d.sockets.startSuccessor(ctx)
	if d.routes.SetSettingsError(err); err != nil {
		d.log.Error("not upgraded; this process goes on", "error", err)
		return nil
	}
	d.notify(fmt.Sprintf("MAINPID=%d", successor.Pid))
	d.log.Info("upgraded; finishing the replies under way", "pid", successor.Pid)
	return successor
}

// passReloads sends on each SIGHUP that was meant for the service, but came to this process. It runs until that exits.
func passReloads(signals <-chan os.Signal, successor *os.Process) {
	for sig := range signals {
		if sig == syscall.SIGHUP {
			_ = successor.Signal(sig) // it may have been succeeded too
		}
	}
}

// retire leaves the listeners and the cache to the new process, and finishes this one's replies.
func (d *daemon) retire(ctx context.Context, next *successor) error {
	s, relay := d.setup, d.sockets.relayPath()
	d.proxy.HandOver(func() (net.Conn, error) { return net.Dial("unix", relay) })
	d.sockets.close()
	if d.stopAdmin(ctx); d.fleet != nil {
		d.fleet.Leave(true)
	}
	err := d.proxy.Release()
	debug.FreeOSMemory()

	finish, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.UpgradeTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(s.ShutdownTimeout, cancel) })() // SIGTERM hurries it
	linger, stop := context.WithTimeout(ctx, min(s.ShutdownTimeout, s.UpgradeTimeout))
	defer stop()
	defer context.AfterFunc(finish, stop)()
	finished := make(chan error, 1)
	go func() {
		d.proxy.Linger(linger)
		finished <- d.proxy.Shutdown(finish)
	}()
	select {
	case last := <-finished:
		return errors.Join(err, last)
	case crash := <-next.ended:
		if crash == nil || ctx.Err() != nil || isListening(relay) { // it was stopped, or has a successor of its own
			return errors.Join(err, <-finished)
		}
		d.log.Error("the new process has ended, and nothing serves", "pid", next.Pid, "error", crash)
		// systemd cannot see the end of this process's child. It restarts the service once its main process has
		// failed, so this one takes that role back, and does not keep every viewer waiting for a few replies.
		if d.notify(fmt.Sprintf("MAINPID=%d", os.Getpid())) {
			cancel()
		}
		return errors.Join(fmt.Errorf("the new process ended: %w", crash), err, <-finished)
	}
}

// isListening reports whether any process still accepts on the relay socket, as only the one that serves does.
func isListening(relay string) bool {
	c, err := net.Dial("unix", relay)
	return err == nil && c.Close() == nil
}

// stopAdmin lets a purge that this process has accepted reach the disks. One that is too slow fails, and says so.
func (d *daemon) stopAdmin(ctx context.Context) {
	time.Sleep(50 * time.Millisecond) // net/http would drop a request that it has yet to read
	patience, cancel := context.WithTimeout(ctx, adminPatience)
	defer cancel()
	_ = d.admin.Shutdown(patience)
	_ = d.admin.Close()
}
