package proxy

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"mproxy/admission"
	"mproxy/internal/rules"
	"mproxy/internal/sigv4"
	"mproxy/proxy/internal/access"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// Defaults for the Options that are left at zero.
const (
	DefaultMediaLifetime  = 24 * time.Hour
	DefaultOriginTimeout  = 15 * time.Second
	DefaultConnectionAge  = 5 * time.Minute
	DefaultClientTimeout  = 60 * time.Second
	DefaultMaxConnections = 50_000
)

// Options configure a Proxy.
type Options struct {
	// Origins are where requests go. At least one is needed.
	Origins []Origin
	// Rules overrule the other settings for the requests that they match.
	Rules []Rule
	// Cache gives the policies, sizes and budget. The proxy sets Cost and EdgeFloor.
	Cache admission.Config
	// CacheDir is the disk tier's folder. It is not opened if the tier is off.
	CacheDir string
	// Disks, if set, take the place of CacheDir and Cache.DiskSize.
	Disks []Disk
	// AwaitFolders waits for another process to let go of the folders, where it would otherwise be an error.
	AwaitFolders bool
	// DiskFault is passed to the disk store, for tests.
	DiskFault func(write bool) error

	// KeyRules say which query parameters do not identify a body, and Patterns
	// override the inference of files and positions.
	KeyRules segments.KeyRules
	Patterns []*segments.Pattern

	// MediaLifetime is how long media is fresh if the origin does not say.
	MediaLifetime time.Duration
	// NoLiveCap trusts the lifetime that the origin gives a live manifest.
	NoLiveCap bool
	// RewriteURLs points a manifest's absolute URLs of the origin at the proxy.
	RewriteURLs bool
	// IgnoreClientRefresh disregards no-cache and max-age in requests.
	IgnoreClientRefresh bool
	// Prefetch fetches each viewer's next segments before they are asked for.
	Prefetch bool
	// Savings runs the shadow caches that Proxy.Savings reports on.
	Savings bool
	// CORSOrigins, if set, are the sites that may read replies, or "*". The proxy
	// then answers for CORS, and the origin's CORS fields are dropped.
	CORSOrigins []string
	// SigningKeys, if set, are the keys of which a request must be signed with one.
	SigningKeys []string
	// ProxyProtocol are the peers that must start each connection with the PROXY protocol.
	ProxyProtocol []netip.Prefix
	// Challenge, if set, may answer a request under /.well-known/acme-challenge/.
	Challenge func(host, path string) (answer string, ok bool)
	// Access has the other ways to admit viewers.
	Access Access
	// TrustedProxies are the peers whose X-Forwarded-For is believed.
	TrustedProxies []netip.Prefix

	// OriginTimeout bounds each wait for the origin, and ClientTimeout each wait
	// for a viewer. Neither bounds a transfer that keeps moving.
	OriginTimeout, ClientTimeout time.Duration
	// OriginMaxRequests caps the requests under way at each server of an origin. Without it there is no limit until a server shows that it needs one.
	OriginMaxRequests int
	// MaxConnections bounds viewers' connections. It is lowered to fit the limit on open files. Past it, the
	// longest idle one is closed, and if none is idle a new one gets a 503.
	MaxConnections int

	// NodeName, if set, is given in Cache-Status. Fleet, if set, lets a miss go to a peer.
	NodeName string
	Fleet    *Fleet

	// AccessLog, if set, gets a line of JSON for each request.
	AccessLog io.Writer
	Logger    *slog.Logger
	// Now is the clock by which responses age, time.Now by default. Timeouts use the real one.
	Now func() time.Time
}

// Disk is one of several folders, each on a drive of its own, with its size and budget.
type Disk struct {
	Path string
	admission.Volume
	// Fault is this disk's Options.DiskFault.
	Fault func(write bool) error
}

// disks returns the folders, and sets the volumes that go with them.
func (o *Options) disks() (folders []store.Disk) {
	disks := o.Disks
	if len(disks) == 0 && o.Cache.DiskSize > 0 {
		disks = []Disk{{o.CacheDir, admission.Volume{Size: o.Cache.DiskSize}, o.DiskFault}}
	}
	o.Cache.DiskSize, o.Cache.Volumes = 0, nil
	for _, d := range disks {
		o.Cache.DiskSize += d.Size
		o.Cache.Volumes, folders = append(o.Cache.Volumes, d.Volume), append(folders, store.Disk{Path: d.Path, Fault: d.Fault})
	}
	return folders
}

// Origin is a server, and the requests that go to it. Of several that match a
// request, one with a Host wins, and then the one with the longest Prefix.
type Origin struct {
	// Host, if set, must be the request's host. "*.example.com" matches subdomains.
	Host string
	// OtherHosts are further hosts, which share its cache. With OnlyByRule it gets only the requests that a rule sends to it.
	OtherHosts []string
	OnlyByRule bool
	// Prefix, if set, must start the request's path, and end there or at a slash.
	// StripPrefix takes it off before the request is sent on.
	Prefix      string
	StripPrefix bool

	// URL is the origin, and Backups are tried in order when it fails.
	URL     string
	Backups []string
	// Pool are servers that are equal to URL. They share its load by title, and stand in for one another before any backup.
	Pool []string
	// MaxRequests, if set, takes the place of Options.OriginMaxRequests.
	MaxRequests int
	// Name identifies the origin in the cache, and is URL by default. With a name,
	// the URL can change and the cache stays.
	Name string

	// HostHeader replaces the host that is sent, Header is added to each request,
	// and TLS can name a private CA.
	HostHeader string
	Header     http.Header
	TLS        *tls.Config

	// S3Region, if set, makes it a private bucket: requests for objects are signed with S3Credentials.
	S3Region      string
	S3Credentials S3Credentials
	// RedirectHosts are those to which its redirects are followed. "*.example.com" matches subdomains.
	RedirectHosts []string
	// ConnectionAge is how long a connection to it is used for new requests.
	ConnectionAge time.Duration
	// OverrideLifetime gives its media MediaLifetime whatever it says, short of private or no-store.
	OverrideLifetime bool
	// ReplyHeader is set in each reply, and the fields in RemoveFromReply are taken out.
	ReplyHeader     http.Header
	RemoveFromReply []string

	// Each of these that is set takes the place of its like in Options.
	Timeout, MediaLifetime time.Duration
	NoLiveCap, Prefetch    *bool
	KeyRules               *segments.KeyRules
	CORSOrigins            []string
	Access                 *Access
}

// S3Credentials are a bucket's AccessKeyID and SecretAccessKey, with a SessionToken if they are temporary, or else the
// name of a Profile in AWS's shared files. The zero value stands for AWS's standard sources.
type S3Credentials = sigv4.Credentials

// settings returns what holds for an origin's requests before any rule.
func (o *Options) settings(own *Origin) (*rules.Resolved, error) {
	var s rules.Settings
	keys := cmp.Or(own.KeyRules, &o.KeyRules)
	s.MediaLifetime, s.NoLiveCap = rules.To(cmp.Or(own.MediaLifetime, o.MediaLifetime)), rules.To(*cmp.Or(own.NoLiveCap, &o.NoLiveCap))
	s.OverrideLifetime, s.Prefetch = rules.To(own.OverrideLifetime), rules.To(*cmp.Or(own.Prefetch, &o.Prefetch))
	s.OriginTimeout, s.IgnoreQuery, s.IgnorePath = rules.To(cmp.Or(own.Timeout, o.OriginTimeout)), rules.To(keys.Ignore), rules.To(keys.IgnorePath)
	if s.CORSOrigins = rules.To(own.CORSOrigins); own.CORSOrigins == nil {
		s.CORSOrigins.Value = o.CORSOrigins
	}
	for _, name := range own.RemoveFromReply {
		s.ResponseHeaders = append(s.ResponseHeaders, rules.Field{Name: name})
	}
	for name, value := range object.EachField(object.FormatFields(own.ReplyHeader)) {
		s.ResponseHeaders = append(s.ResponseHeaders, rules.Field{Name: name, Value: value})
	}
	for _, f := range s.ResponseHeaders {
		if name := http.CanonicalHeaderKey(f.Name); slices.Contains([]string{"Content-Length", "Content-Range", "Content-Encoding", "Transfer-Encoding", "Connection"}, name) {
			return nil, fmt.Errorf("%s frames the reply, and cannot be set or removed", name)
		}
	}
	return rules.NewBase(&s), nil
}

// upstream returns an origin with all its settings filled in.
func (o *Options) upstream(own *Origin, keySets *access.KeySets) (upstream.Origin, error) {
	shared := o.Access
	shared.SigningKeys = slices.Concat(shared.SigningKeys, o.SigningKeys)
	var t upstream.Treatment
	var err error
	if t.Settings, err = o.settings(own); err != nil {
		return upstream.Origin{}, err
	}
	t.Guard, err = access.New(cmp.Or(own.Access, &shared), keySets, func(name string) bool { return t.Settings.KeyRules.Split("/?"+name+"=").Ignored != "" })
	return upstream.Origin{
		Host: own.Host, OtherHosts: own.OtherHosts, OnlyByRule: own.OnlyByRule,
		Prefix: own.Prefix, StripPrefix: own.StripPrefix, URL: own.URL, Backups: own.Backups, Name: own.Name,
		Pool: own.Pool, MaxRequests: cmp.Or(own.MaxRequests, o.OriginMaxRequests),
		HostHeader: own.HostHeader, Header: own.Header, TLS: own.TLS, RedirectHosts: own.RedirectHosts,
		S3Region: own.S3Region, S3Credentials: own.S3Credentials,
		Timeout: cmp.Or(own.Timeout, o.OriginTimeout), ConnectionAge: cmp.Or(own.ConnectionAge, DefaultConnectionAge), Treatment: t,
	}, err
}

func (o *Options) setDefaults() {
	o.MediaLifetime = cmp.Or(o.MediaLifetime, DefaultMediaLifetime)
	o.OriginTimeout = cmp.Or(o.OriginTimeout, DefaultOriginTimeout)
	o.ClientTimeout = cmp.Or(o.ClientTimeout, DefaultClientTimeout)
	o.MaxConnections = cmp.Or(o.MaxConnections, DefaultMaxConnections)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Now == nil {
		o.Now = time.Now
	}
}
