// Package config reads the settings of the proxy. Each has one name as a flag, as
// an MPROXY_* variable and as a YAML key, in that order of precedence.
package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"mproxy/admission"
	"mproxy/internal/policies"
	"mproxy/internal/rules"
	"mproxy/internal/service/fleet"
	"mproxy/proxy"
	"mproxy/segments"
)

const (
	// DefaultAdmin is where the admin listener is, unless it is set.
	DefaultAdmin = "127.0.0.1:9090"
	// Off turns a listener off.
	Off = "off"
)

// Settings are all that serve and check take.
type Settings struct {
	File   string
	Listen []string

	TLS                     TLS
	AdminListen, AdminToken string
	Pprof                   bool

	// Origin takes every request that none of Origins does.
	Origin  Origin
	Origins []Origin
	// Rules come only from the file.
	Rules []rules.Rule

	Fleet fleet.Options

	CacheDir                  string
	Policy                    string
	DiskSize                  Space
	Disks                     []Disk
	MemorySize                int64
	Bandwidth, WriteBandwidth float64
	Engine                    Engine

	AccessLog, LogLevel, LogFormat                 string
	ShutdownDelay, ShutdownTimeout, UpgradeTimeout time.Duration

	// proxy holds the settings that need no conversion.
	proxy proxy.Options
	// doubts are the warnings that came up in reading them.
	doubts []string
}

var (
	pattern    = Kind[*segments.Pattern]{Name: "REGEXP", Parse: segments.CompilePattern, Format: (*segments.Pattern).String}
	expression = Kind[*regexp.Regexp]{Name: "REGEXP", Parse: regexp.Compile, Format: (*regexp.Regexp).String}
	estimator  = Kind[admission.Estimator]{Name: "NAME", Parse: admission.ParseEstimator, Format: admission.Estimator.String}
	network    = Kind[netip.Prefix]{Name: "CIDR", Parse: func(text string) (netip.Prefix, error) {
		if address, err := netip.ParseAddr(text); err == nil {
			return netip.PrefixFrom(address, address.BitLen()), nil
		}
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return prefix, fmt.Errorf("%q is not an address or a network, such as 10.0.0.5 or 10.0.0.0/8", text)
		}
		return prefix, nil
	}, Format: netip.Prefix.String}
	timeout = Kind[time.Duration]{Name: Duration.Name, Parse: func(text string) (time.Duration, error) {
		d, err := Duration.Parse(text)
		if err == nil && d == 0 {
			err = errors.New("it must be longer than zero")
		}
		return d, err
	}, Format: Duration.Format}

	// Address is the kind of an address to listen on.
	Address      = Text("[HOST]:PORT", checkAddress)
	addressOrOff = Text(Address.Name, func(text string) error {
		if text == Off {
			return nil
		}
		return checkAddress(text)
	})
	site = Text("SITE", func(text string) error {
		if u, err := url.Parse(text); text != "*" && (err != nil || u.Host == "" || u.Scheme+"://"+u.Host != text) {
			return fmt.Errorf("%q is not a site; use * or SCHEME://HOST[:PORT], with no path", text)
		}
		return nil
	})
)

func checkAddress(text string) error {
	host, port, err := net.SplitHostPort(text)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || strings.ContainsAny(host, "!/*, ") {
		return fmt.Errorf("%q is not an address; use :PORT or HOST:PORT, such as :8080 or 127.0.0.1:8080", text)
	}
	return nil
}

func defaultCacheDir() string {
	if dir, err := os.UserCacheDir(); err == nil {
		return filepath.Join(dir, "mproxy")
	}
	return "mproxy-cache"
}

// Flags sets s to its defaults and adds its settings to flags.
func (s *Settings) Flags(flags *pflag.FlagSet) {
	*s = Settings{
		Listen: []string{":8080"}, AdminListen: DefaultAdmin,
		CacheDir: defaultCacheDir(), Policy: policies.Default, DiskSize: Space{Bytes: 10 << 30, isDefault: true}, MemorySize: defaultMemory(),
		LogLevel: "info", LogFormat: "text", ShutdownTimeout: 30 * time.Second, UpgradeTimeout: 4 * time.Hour,
		proxy: proxy.Options{
			MediaLifetime: proxy.DefaultMediaLifetime, OriginTimeout: proxy.DefaultOriginTimeout,
			ClientTimeout: proxy.DefaultClientTimeout, MaxConnections: proxy.DefaultMaxConnections,
		},
	}
	diskNames, memoryNames := policies.Names(false)
	file, p := Text("FILE", nil), &s.proxy
	flags.SortFlags = false
	flags.Var(file.At(&s.File), "config", "YAML file of settings")
	s.Origin.flags(flags, "origin", "origin-")
	flags.Var(addressOrOff.ListAt(&s.Listen), "listen", "addresses for viewers, or off for TLS alone")
	s.TLS.flags(flags)
	flags.Var(addressOrOff.At(&s.AdminListen), "admin-listen", "address for the dashboard, metrics and API, or off")
	flags.Var(Secret.At(&s.AdminToken), "admin-token", "token for the admin listener; needed unless it is on loopback")
	flags.BoolVar(&s.Pprof, "pprof", false, "serve /debug/pprof/ on the admin listener")

	flags.Var(Text("DIR", nil).At(&s.CacheDir), "cache-dir", "folder for the disk cache")
	flags.Var(PolicyName(false).At(&s.Policy), "policy",
		"disk: "+strings.Join(diskNames, ", ")+"; memory: "+strings.Join(memoryNames, ", "))
	flags.Var(space.At(&s.DiskSize), "disk-size", "most that the disk cache holds, or a percentage of its file system")
	flags.Var(disk.RepeatedAt(&s.Disks), "disk", "one of several folders, in place of --cache-dir and --disk-size; repeatable")
	flags.Var(Size.At(&s.MemorySize), "memory-size", "most that bodies take in memory")
	flags.Var(Rate.At(&s.Bandwidth), "disk-bandwidth", "cap on disk reads plus writes, such as 200MB/s; 0 for none")
	flags.Var(Rate.At(&s.WriteBandwidth), "disk-write-bandwidth", "cap on disk writes alone; 0 for none")
	s.Engine.Flags(flags)

	flags.Var(timeout.At(&p.MediaLifetime), "media-lifetime", "how long media is fresh when the origin does not say")
	flags.BoolVar(&p.NoLiveCap, "no-live-cap", false, "trust the lifetime that the origin gives a live manifest")
	flags.BoolVar(&p.RewriteURLs, "rewrite-urls", false, "point absolute URLs of the origin in manifests at the proxy")
	flags.BoolVar(&p.IgnoreClientRefresh, "ignore-client-refresh", false, "disregard no-cache and max-age in requests")
	flags.BoolVar(&p.Prefetch, "prefetch", false, "fetch each viewer's next segments before they are asked for")
	flags.BoolVar(&p.Savings, "savings", true, "estimate what LRU, and half and twice the disk, would have done")
	flags.Var(site.ListAt(&p.CORSOrigins), "cors-origins", "answer for CORS at the proxy, allowing these sites, or *")
	accessFlags(flags, &p.Access)
	flags.Var(network.ListAt(&p.TrustedProxies), "trusted-proxies", "peers whose X-Forwarded-For is believed")
	flags.Var(network.ListAt(&p.ProxyProtocol), "proxy-protocol", "peers that must start each connection with the PROXY protocol, whose word on the viewer is believed")

	flags.Var(timeout.At(&p.OriginTimeout), "origin-timeout", "longest wait for the origin's header, or for more of its body")
	flags.Var(Count(0, 1_000_000).At(&p.OriginMaxRequests), "origin-max-requests", "most requests at once to each server of an origin; with 0, only as many as it shows that it can take")
	flags.Var(timeout.At(&p.ClientTimeout), "client-timeout", "longest that a viewer may stall or stay idle")
	flags.Var(Duration.At(&s.ShutdownTimeout), "shutdown-timeout", "time that replies get to finish on SIGTERM")
	flags.Var(Duration.At(&s.ShutdownDelay), "shutdown-delay", "time to go on serving after SIGTERM, with /readyz failing, while balancers turn away")
	flags.Var(Duration.At(&s.UpgradeTimeout), "upgrade-timeout", "time that the old process's replies get to finish after SIGUSR2")
	flags.Var(Count(1, 10_000_000).At(&p.MaxConnections), "max-connections", "most viewer connections; past it the longest idle is closed, or else a new one gets 503")

	fleetFlags(flags, &s.Fleet)

	flags.Var(file.At(&s.AccessLog), "access-log", "file for a line of JSON per request; - for standard output")
	flags.Var(Choice("debug", "info", "warn", "error").At(&s.LogLevel), "log-level", "least severe message to log")
	flags.Var(Choice("text", "json").At(&s.LogFormat), "log-format", "format of the messages on standard error")
}

// Level returns the least severe level to log.
func (s *Settings) Level() (level slog.Level) {
	_ = level.UnmarshalText([]byte(s.LogLevel)) // the flag has checked it
	return level
}

// Logger returns a logger to standard error, at a level that may change.
func (s *Settings) Logger(level slog.Leveler) *slog.Logger {
	if s.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

// Proxy checks the settings as a whole and returns the proxy's options, but for its logs.
func (s *Settings) Proxy() (proxy.Options, error) {
	opts, origins := s.proxy, slices.Clone(s.Origins)
	if s.Origin.URL == "" && (s.Origin.S3Region != "" || s.Origin.S3Credentials != proxy.S3Credentials{}) {
		return opts, errors.New("origin-s3-region goes with origin, as do its keys and profile; in origins, give each its own s3-region")
	}
	if s.Origin.URL != "" {
		origins = append([]Origin{s.Origin}, origins...)
	}
	if len(origins) == 0 {
		return opts, errors.New("no origin is set; give --origin URL, MPROXY_ORIGIN, or origin in the --config file")
	}
	if host, _, _ := net.SplitHostPort(s.AdminListen); s.AdminListen != Off && s.AdminToken == "" && !IsLoopback(host) {
		return opts, fmt.Errorf("admin-listen: %s can be reached from other machines, so set admin-token too, or use %s", s.AdminListen, DefaultAdmin)
	}
	if s.Listen, s.TLS.Listen = withoutOverridden(s.Listen), withoutOverridden(s.TLS.Listen); len(s.Listen) == 0 || len(s.TLS.Listen) == 0 {
		return opts, errors.New("listen and tls-listen each need one or more addresses; listen may instead be off")
	} else if s.Listen[0] == Off && !s.TLS.On() {
		return opts, errors.New("listen is off, so set tls-cert and tls-key, or acme-hosts")
	} else if _, err := s.TLS.Certificates(); err != nil {
		return opts, err
	} else if _, err := s.TLS.ACME.Roots(); err != nil {
		return opts, err
	} else if err := checkAccess(&opts.Access); err != nil {
		return opts, err
	} else if err := s.checkFleet(); err != nil {
		return opts, err
	}
	opts.Rules, opts.NodeName = s.Rules, s.Fleet.Name
	onlyByRule(origins, s.Rules)
	for _, o := range origins {
		built, err := o.build(s.Engine.Rules)
		if err != nil {
			return opts, err
		}
		opts.Origins = append(opts.Origins, built)
	}
	cfg, err := s.Engine.Config(s.Policy)
	if err != nil {
		return opts, err
	}
	if opts.Disks, err = s.Folders(); err != nil {
		return opts, err
	}
	for _, d := range opts.Disks {
		cfg.DiskSize += d.Size
	}
	cfg.MemorySize, cfg.Bandwidth, cfg.WriteBandwidth = s.MemorySize, s.Bandwidth, s.WriteBandwidth
	opts.Cache, opts.CacheDir, opts.KeyRules, opts.Patterns = cfg, s.CacheDir, s.Engine.Rules, s.Engine.Patterns
	return opts, proxy.Check(opts)
}

// IsLoopback reports whether a host name or address can only mean this machine.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}
