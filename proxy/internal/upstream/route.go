package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/internal/rules"
	"mproxy/internal/sigv4"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/access"
	"mproxy/segments"
)

// Origin describes a server and the requests that go to it. The public type proxy.Origin documents the fields.
type Origin struct {
	Host, Prefix            string
	OtherHosts              []string
	StripPrefix, OnlyByRule bool
	URL                     string
	Pool, Backups           []string
	MaxRequests             int
	Name                    string
	HostHeader              string
	Header                  http.Header
	TLS                     *tls.Config
	S3Region                string
	S3Credentials           sigv4.Credentials
	RedirectHosts           []string
	// Timeout bounds the wait for a response's header, and each wait for more of its body.
	Timeout, ConnectionAge time.Duration
	Treatment
}

// Treatment is how the rest of the proxy deals with an origin's requests and responses.
type Treatment struct {
	// Settings are those that hold before any rule.
	Settings *rules.Resolved
	// Guard is nil if everyone is admitted. Guards has its narrower forms, by the joined names that rules give.
	Guard  *access.Guard
	Guards map[string]*access.Guard
}

// Options apply to all routes.
type Options struct {
	Now     func() time.Time
	Windows *Windows
	Logger  *slog.Logger
	// Context ends when the proxy stops.
	Context context.Context
	// Servers, Ways and Totals are kept across reloads. Totals returns the totals of the named origin.
	Servers *Servers
	Ways    *Ways
	Totals  func(name string) *Totals
}

// Route is an Origin, ready for use.
type Route struct {
	Origin
	// Scope keeps this origin's objects apart from every other's.
	Scope  segments.ID
	Totals *Totals
	// Bases are the prefixes with which the origin's own URLs begin.
	Bases []string
	// WarnedOfBypass ensures that the warning about manifest URLs that bypass the proxy is logged only once.
	WarnedOfBypass sync.Once

	client *client
	// latency is a moving average of the wait for a response header, in nanoseconds.
	latency atomic.Int64
}

// Routes are sorted so that the first match is the best.
type Routes []*Route

// NewRoutes validates origins and returns their routes. It makes no network requests.
func NewRoutes(origins []Origin, opts Options) (Routes, error) {
	if len(origins) == 0 {
		return nil, errors.New("no origin is configured")
	}
	var rs Routes
	for _, o := range origins {
		o.Host, o.Prefix = strings.ToLower(o.Host), strings.TrimRight(o.Prefix, "/")
		if o.Prefix != "" && o.Prefix[0] != '/' {
			return nil, fmt.Errorf("origin prefix %q must start with a slash", o.Prefix)
		}
		if o.OnlyByRule {
			o.Host = fmt.Sprint(" ", len(rs)) // No request has such a host.
		}
		client, err := newClient(&o, opts)
		if err != nil {
			return nil, err
		}
		for _, host := range append([]string{o.Host}, o.OtherHosts...) {
			route := &Route{Origin: o, Scope: segments.Hash(o.cacheName()), Totals: opts.Totals(cmp.Or(o.Name, o.URL)), client: client, Bases: client.bases()}
			if route.Host = strings.ToLower(host); slices.ContainsFunc(rs, func(r *Route) bool { return r.Host == route.Host && r.Prefix == o.Prefix }) {
				return nil, fmt.Errorf("two origins have the host %q and the prefix %q; list a second server under backups", route.Host, o.Prefix)
			}
			rs = append(rs, route)
		}
	}
	for _, r := range rs {
		if r.Name == "" && slices.ContainsFunc(rs, r.keysCouldCollide) {
			r.Scope = r.Scope.With(segments.Hash(r.client.origin.Host + r.Prefix))
		}
	}
	slices.SortStableFunc(rs, func(a, b *Route) int {
		return cmp.Or(b.hostRank()-a.hostRank(), len(b.Prefix)-len(a.Prefix))
	})
	return rs, nil
}

func (o *Origin) cacheName() string {
	return cmp.Or(o.Name, strings.TrimRight(o.URL, "/")+o.HostHeader)
}

// keysCouldCollide reports whether two routes to one server could store different bodies under one key, as two tenants' would.
func (r *Route) keysCouldCollide(other *Route) bool {
	overlap := r.Host != other.Host && (hasPathPrefix(r.Prefix, other.Prefix) || hasPathPrefix(other.Prefix, r.Prefix))
	return overlap && r.cacheName() == other.cacheName() && (r.Mount() != other.Mount() || r.S3Region != other.S3Region ||
		r.S3Credentials != other.S3Credentials || !maps.EqualFunc(r.Header, other.Header, slices.Equal) || !reflect.DeepEqual(r.Settings.KeyRules, other.Settings.KeyRules))
}

// hostRank puts an exact host before a wildcard, and a longer wildcard first.
func (r *Route) hostRank() int {
	if r.Host == "" || r.Host[0] == '*' {
		return len(r.Host)
	}
	return 1 << 16
}

// Find returns the route of a request, or nil.
func (rs Routes) Find(host, target string) *Route {
	for _, r := range rs {
		if r.matchesHost(host) && hasPathPrefix(target, r.Prefix) {
			return r
		}
	}
	return nil
}

// Named returns the route of the origin with a name or a URL, or nil.
func (rs Routes) Named(name string) *Route {
	for _, r := range rs {
		if r.Name == name || strings.TrimRight(r.URL, "/") == strings.TrimRight(name, "/") {
			return r
		}
	}
	return nil
}

// Serves reports whether r may serve any of a host's paths under a prefix.
func (rs Routes) Serves(r *Route, host, prefix string) bool {
	return rs.Find(host, prefix) == r || strings.HasPrefix(r.Prefix, prefix) && rs.Find(host, r.Prefix) == r
}

func (r *Route) matchesHost(host string) bool {
	if r.Host == "" {
		return true
	}
	host = strings.ToLower(host)
	name, _, err := net.SplitHostPort(host)
	if err != nil {
		name = host
	}
	suffix, wild := strings.CutPrefix(r.Host, "*")
	return r.Host == host || r.Host == name || wild && strings.HasSuffix(name, suffix)
}

// hasPathPrefix reports whether s starts with prefix as whole path segments.
func hasPathPrefix(s, prefix string) bool {
	rest, ok := strings.CutPrefix(s, prefix)
	return ok && (rest == "" || rest[0] == '/' || rest[0] == '?')
}

// toOrigin turns a viewer's target into the origin's.
func (r *Route) toOrigin(target string) string {
	if !r.StripPrefix || !hasPathPrefix(target, r.Prefix) { // A rule may choose an origin for any path.
		return target
	}
	target = target[len(r.Prefix):]
	if !strings.HasPrefix(target, "/") {
		return "/" + target
	}
	return target
}

// Mount is the path at which the origin's root appears to viewers.
func (r *Route) Mount() string {
	if r.StripPrefix {
		return r.Prefix
	}
	return ""
}

// FromOrigin turns a URL or an absolute path of the origin into a viewer's
// target. It reports false for one that viewers cannot reach through this route.
func (r *Route) FromOrigin(url string) (string, bool) {
	for _, base := range r.Bases {
		if strings.HasPrefix(url, "/") && !strings.HasPrefix(url, "//") {
			_, base = segments.SplitURL(base)
			base = strings.TrimSuffix(base, "/")
		}
		if hasPathPrefix(url, base) {
			target := r.Mount() + "/" + strings.TrimPrefix(url[len(base):], "/")
			// A browser reads a leading "//" or "/\" as another host.
			return target, hasPathPrefix(target, r.Prefix) && !strings.HasPrefix(target, "//") && !strings.HasPrefix(target, `/\`)
		}
	}
	return "", false
}

// ApplyCaps gives each server the lowest cap on requests among the routes that use it.
func (rs Routes) ApplyCaps() {
	caps := map[*Server]int{}
	for _, r := range rs {
		for _, s := range r.client.servers {
			caps[s] = min(cmp.Or(caps[s], r.MaxRequests), cmp.Or(r.MaxRequests, caps[s]))
		}
	}
	for s, most := range caps {
		s.Gate.SetCap(most)
	}
}

// Close drops idle connections. Requests under way go on.
func (rs Routes) Close() {
	for _, r := range rs {
		r.client.current.Load().close()
	}
}

// ProxyBase stands for this proxy in URLs, under whatever name viewers know it.
const ProxyBase = "http://mproxy.invalid"

// Resolve turns a reference in the response to a viewer's host and target into a target on the route.
func (r *Route) Resolve(host, from, reference string) (string, bool) {
	if target, ok := r.FromOrigin(reference); ok && !strings.HasPrefix(reference, "/") {
		target = ResolveDots(target)
		return target, hasPathPrefix(target, r.Prefix) && !HasDotSegment(target)
	}
	base, err := url.Parse(ProxyBase + syntax.Path(from))
	if err != nil || reference == "" {
		return "", false
	}
	u, err := base.Parse(reference)
	if err != nil || u.Host != base.Host && !strings.EqualFold(u.Host, host) {
		return "", false
	}
	target := u.RequestURI()
	return target, hasPathPrefix(target, r.Prefix) && !HasDotSegment(target)
}
