package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"mproxy/diskstore"
	"mproxy/internal/descriptors"
	"mproxy/internal/rules"
	"mproxy/internal/units"
	"mproxy/proxy"
)

const (
	// ExpiryNotice is how long before its end a certificate draws a warning.
	ExpiryNotice = 14 * 24 * time.Hour
	// leastUseful is about one segment. A size or a rate below it has most likely lost its unit.
	leastUseful = 1 << 20
)

// Obstacles returns what would stop serve from starting on this machine, short of an address that is in use.
func (s *Settings) Obstacles(opts *proxy.Options) error {
	errs := unusableFolders(opts)
	if len(errs) < len(opts.Disks) { // serve does without them
		errs = nil
	}
	if s.AccessLog != "" && s.AccessLog != "-" {
		if info, err := os.Stat(s.AccessLog); err == nil && info.IsDir() {
			errs = append(errs, fmt.Errorf("access-log: %s is a folder; name a file in it", s.AccessLog))
		} else if folder := filepath.Dir(s.AccessLog); !isFolder(folder) {
			errs = append(errs, fmt.Errorf("access-log: the folder %s does not exist", folder))
		}
	}
	listeners := s.Listeners()
	for i, a := range listeners {
		for _, b := range listeners[:i] {
			if overlap(a.Address, b.Address) && a.Address != DefaultAdmin { // which serve does without
				errs = append(errs, fmt.Errorf("%s and %s are both on %s", b.Setting, a.Setting, a.Address))
			}
		}
	}
	return errors.Join(errs...)
}

func unusableFolders(opts *proxy.Options) (errs []error) {
	for _, d := range opts.Disks {
		if err := diskstore.Check(d.Path); err != nil && opts.Cache.Disk != nil {
			errs = append(errs, err)
		}
	}
	return errs
}

// Listener is an address to listen on, with the name of its setting.
type Listener struct{ Setting, Address string }

// withoutOverridden leaves out each address that cannot be listened on together with a later one, so that a flag still overrides an earlier one.
func withoutOverridden(addresses []string) (kept []string) {
	for _, later := range addresses {
		kept = append(slices.DeleteFunc(kept, func(earlier string) bool {
			return earlier == Off || later == Off || overlap(earlier, later)
		}), later)
	}
	return kept
}

func isWildcard(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

// Listeners returns those that are not off.
func (s *Settings) Listeners() []Listener {
	var all []Listener
	for _, address := range s.Listen {
		all = append(all, Listener{"listen", address})
	}
	for _, address := range s.TLS.Listen {
		all = append(all, Listener{"tls-listen", address})
	}
	all = append(all, Listener{"admin-listen", s.AdminListen})
	return slices.DeleteFunc(all, func(l Listener) bool { return l.Address == Off || l.Setting == "tls-listen" && !s.TLS.On() })
}

func overlap(a, b string) bool {
	hostA, portA, _ := net.SplitHostPort(a)
	hostB, portB, _ := net.SplitHostPort(b)
	return portA == portB && portA != "0" && (hostA == hostB || isWildcard(hostA) || isWildcard(hostB))
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// Warnings returns what is likely to be a mistake, though serve would start.
func (s *Settings) Warnings(flags *pflag.FlagSet, opts *proxy.Options, now time.Time) []string {
	return slices.Concat(s.doubts, unknownVariables(flags), s.certificateWarnings(now), s.sizeWarnings(opts), diskWarnings(opts.Disks), s.ignored(flags), s.placeWarnings(opts),
		connectionWarnings(opts, descriptors.Limit()), tokenWarnings(opts), RuleWarnings(opts))
}

// RuleWarnings are those of Warnings that concern rules.
func RuleWarnings(opts *proxy.Options) (warnings []string) {
	var served []string
	for _, o := range opts.Origins {
		if !o.OnlyByRule {
			served = append(append(served, cmp.Or(o.Host, "*")), o.OtherHosts...)
		} else if !isChosen(&o, opts.Rules) {
			warnings = append(warnings, "the origin "+o.URL+" is only-by-rule, and no rule chooses it")
		}
	}
	return append(warnings, rules.Warnings(opts.Rules, served)...)
}

// unknownVariables leaves out those that the file refers to, and those that Kubernetes sets for a service named mproxy.
func unknownVariables(flags *pflag.FlagSet) (warnings []string) {
	file, _ := os.ReadFile(flags.Lookup("config").Value.String()) // there may be none
	for _, pair := range os.Environ() {
		variable, _, _ := strings.Cut(pair, "=")
		rest, ours := strings.CutPrefix(strings.ToUpper(variable), "MPROXY_")
		name := strings.ToLower(strings.ReplaceAll(rest, "_", "-"))
		known := flags.Lookup(name) != nil && variable == Variable(name)
		if !ours || known || strings.Contains(string(file), "${"+variable) || name == "port" || strings.HasPrefix(name, "port-") || strings.HasPrefix(name, "service-") {
			continue
		}
		warning := variable + " is not a setting, and is ignored"
		if best := nearest(name, settingNames(flags)); best != "" {
			warning += "; did you mean " + Variable(best) + "?"
		}
		warnings = append(warnings, warning)
	}
	return warnings
}

func (s *Settings) certificateWarnings(now time.Time) (warnings []string) {
	certificates, _ := s.TLS.Certificates() // Proxy has reported any error
	for i, c := range certificates {
		file, until := "tls-cert: "+s.TLS.Certs[i], c.Leaf.NotAfter.Format(time.DateOnly)
		switch {
		case now.After(c.Leaf.NotAfter):
			warnings = append(warnings, file+" expired on "+until+", so players will refuse it")
		case now.Before(c.Leaf.NotBefore):
			warnings = append(warnings, file+" is not valid until "+c.Leaf.NotBefore.Format(time.DateTime))
		case c.Leaf.NotAfter.Sub(now) < ExpiryNotice:
			warnings = append(warnings, file+" expires on "+until)
		}
	}
	return warnings
}

func (s *Settings) sizeWarnings(opts *proxy.Options) (warnings []string) {
	tiny := func(setting string, bytes float64, unit string) {
		if 0 < bytes && bytes < leastUseful {
			warnings = append(warnings, fmt.Sprintf("%s is only %s%s, which is less than a segment; is its unit missing?", setting, units.Size(int64(bytes)), unit))
		}
	}
	tiny("memory-size", float64(s.MemorySize), "")
	tiny("disk-bandwidth", 10*s.Bandwidth, " in ten seconds")
	tiny("disk-write-bandwidth", 60*s.WriteBandwidth, " a minute")
	if machine := MachineMemory(); machine > 0 && s.MemorySize > machine {
		warnings = append(warnings, fmt.Sprintf("memory-size is %s, but the machine has %s", units.Size(s.MemorySize), units.Size(machine)))
	} else if limit := ContainerMemory(); limit > 0 && s.MemorySize+BesideBodies > limit {
		warnings = append(warnings, fmt.Sprintf("under a heavy load, mproxy may need %s of memory, and its container has %s; lower memory-size, or raise the limit",
			units.Size(s.MemorySize+BesideBodies), units.Size(limit)))
	}
	for _, d := range opts.Disks {
		tiny("the disk-size of "+d.Path, float64(d.Size), "")
		tiny("the bandwidth of "+d.Path, 10*d.Bandwidth, " in ten seconds")
		tiny("the write-bandwidth of "+d.Path, 60*d.WriteBandwidth, " a minute")
		if whole := FileSystemSize(d.Path); whole > 0 && d.Size > whole {
			warnings = append(warnings, fmt.Sprintf("the disk-size of %s is %s, but its whole file system has %s", d.Path, units.Size(d.Size), units.Size(whole)))
		}
	}
	return warnings
}

// connectionWarnings says when the limit on open files lowers max-connections. The default is only a generous
// ceiling, so lowering it is worth a warning only if few connections are left.
func connectionWarnings(opts *proxy.Options, limit int) []string {
	const plenty = 10_000
	fit := descriptors.ForViewers(limit, len(opts.Disks))
	if fit >= opts.MaxConnections || opts.MaxConnections == proxy.DefaultMaxConnections && fit >= plenty {
		return nil
	}
	return []string{fmt.Sprintf("max-connections is lowered from %d to %d to fit the limit of %d open files; raise that with ulimit -n or LimitNOFILE=",
		opts.MaxConnections, fit, limit)}
}

// ignored names the settings that others make idle.
func (s *Settings) ignored(flags *pflag.FlagSet) (warnings []string) {
	isSet := func(name string) bool { return flags.Lookup(name).Value.String() != flags.Lookup(name).DefValue }
	if len(s.Disks) > 0 && (isSet("cache-dir") || isSet("disk-size")) {
		warnings = append(warnings, "cache-dir and disk-size are ignored, since disk is set; list that folder as a disk to keep it")
	}
	if !s.TLS.On() && isSet("tls-listen") {
		warnings = append(warnings, "tls-listen is ignored without tls-cert or acme-hosts")
	}
	return warnings
}

// diskWarnings are for folders that may not be on the drives that were meant.
func diskWarnings(disks []proxy.Disk) (warnings []string) {
	first, root := map[uint64]string{}, deviceOf("/")
	for _, d := range disks {
		device := deviceOf(d.Path)
		if other, shared := first[device]; shared {
			warnings = append(warnings, fmt.Sprintf("%s and %s are on one file system; is a drive not mounted?", other, d.Path))
		} else if first[device] = d.Path; device == root && (strings.HasPrefix(d.Path, "/mnt/") || strings.HasPrefix(d.Path, "/media/")) {
			warnings = append(warnings, d.Path+" is on the root file system; is its drive not mounted?")
		}
	}
	return warnings
}

// deviceOf returns the device that a folder is on, or would be.
func deviceOf(folder string) uint64 {
	var info unix.Stat_t
	folder, _ = filepath.Abs(folder) // or it stays as it is
	for unix.Stat(folder, &info) != nil && folder != filepath.Dir(folder) {
		folder = filepath.Dir(folder)
	}
	return uint64(info.Dev) //nolint:unconvert // its type varies by system
}

// placeWarnings are for what this user on this machine cannot do, though serve may run as another or elsewhere.
func (s *Settings) placeWarnings(opts *proxy.Options) (warnings []string) {
	if errs := unusableFolders(opts); len(errs) < len(opts.Disks) {
		for _, err := range errs {
			warnings = append(warnings, "a disk cannot be used: "+err.Error())
		}
	}
	var paths []string
	for _, d := range opts.Disks {
		paths = append(paths, d.Path)
	}
	if len(s.TLS.ACME.Hosts) > 0 {
		paths = append(paths, s.TLS.ACME.Storage)
	}
	if s.AccessLog != "" && s.AccessLog != "-" {
		paths = append(paths, s.AccessLog)
	}
	for _, path := range paths {
		existing := path
		for errors.Is(unix.Access(existing, unix.W_OK), os.ErrNotExist) && existing != filepath.Dir(existing) {
			existing = filepath.Dir(existing)
		}
		if err := unix.Access(existing, unix.W_OK); err != nil {
			warnings = append(warnings, fmt.Sprintf("this user cannot write to %s: %v", path, err))
		}
	}
	for _, l := range s.Listeners() {
		if host, _, _ := net.SplitHostPort(l.Address); !isLocal(net.ParseIP(host)) {
			warnings = append(warnings, fmt.Sprintf("%s: %s is not an address of this machine", l.Setting, host))
		}
	}
	return warnings
}

func isLocal(ip net.IP) bool {
	if ip == nil || ip.IsUnspecified() || ip.IsLoopback() {
		return true
	}
	own, err := net.InterfaceAddrs()
	return err != nil || slices.ContainsFunc(own, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(ip)
	})
}
