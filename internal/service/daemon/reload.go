package daemon

import (
	"crypto/tls"
	"regexp"
	"strings"

	"github.com/spf13/pflag"
)

// reloadable matches the settings that a reload applies.
var reloadable = regexp.MustCompile(`^(origin|jwt-|secure-link|edgeauth-|auth-request|ignore-query|ignore-path|disk-.*bandwidth|cors-origins|signing-keys|admin-token|media-lifetime|no-live-cap|log-level)`)

func (d *daemon) reload(load func() (*Setup, error)) {
	// The log is reopened even if the settings are bad, so that rotation never depends on them.
	if path := d.setup.AccessLog; path != "" {
		if err := d.accessLog.open(path); err != nil {
			d.log.Error("cannot reopen the access log; writing on to the old file", "error", err)
		}
	}
	s, err := load()
	var files []tls.Certificate
	if err == nil {
		files, err = s.TLS.Certificates()
	}
	if err == nil {
		err = d.proxy.Reload(s.Options)
	}
	if d.routes.SetSettingsError(err); err != nil {
		d.log.Error("not reloaded; the old settings stay in force", "error", err)
		return
	}
	d.level.Set(s.Level())
	if s.AdminToken != "" || s.AdminListen == d.setup.AdminListen { // or the listener that stays would lose its token
		d.routes.SetToken(s.AdminToken)
	}
	swapped := d.setup.TLS.On() && len(files)+len(d.certificates.hosts) > 0
	if swapped {
		d.certificates.files.Store(&files)
	}
	var ignored []string
	s.Flags.VisitAll(func(f *pflag.Flag) {
		applied := reloadable.MatchString(f.Name) || swapped && (f.Name == "tls-cert" || f.Name == "tls-key")
		if !applied && f.Value.String() != d.setup.Flags.Lookup(f.Name).Value.String() {
			ignored = append(ignored, f.Name)
		}
	})
	d.warn(s)
	d.log.Info("reloaded")
	if len(ignored) > 0 {
		d.log.Warn("some changes need a restart, or SIGUSR2", "settings", strings.Join(ignored, ", "))
	}
}
