package proxy

import (
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"mproxy/internal/httpcache"
	"mproxy/segments"
)

// exchange is one request from a viewer, and the state of its reply.
type exchange struct {
	request
	out  replier
	body io.Reader // the request's body, or nil

	// fields is where the reply's header lines are gathered.
	fields []byte
	result result
}

// request is what the proxy needs of a request. Its strings outlive the exchange;
// its header does not, unless it is detached.
type request struct {
	header *fasthttp.RequestHeader
	// now is the clock as of start, or of the latest wait.
	start, now time.Time
	method     string
	host       string
	target     string // raw
	peer       netip.Addr
	// address is the viewer's, as far as trusted proxies vouch for it.
	address netip.Addr
	client  segments.Client
	cmcd    segments.CMCD

	route *route
	segments.Target
	place segments.Place

	span       httpcache.Range
	spanErr    error // nil if the request has one usable range
	directives httpcache.Directives
	site       string // the Origin field
	// exact is set if the range is cached as it is, not as blocks.
	exact bool
	// purpose is set if the request is the proxy's own.
	purpose     purpose
	corsOrigins []string

	conditional, guarded, forwarded, via bool
}

// result is what became of a request, for the log and the counters.
type result struct {
	status int
	sent   int64
	size   int64 // of the whole object, or -1
	span   httpcache.Range
	tier   Tier
	// private is set if the reply could not have been cached.
	private bool
}

var noDirectives = httpcache.ParseDirectives("")

// scan reads the fields that every request is checked for, in one pass.
func (r *request) scan() (cmcd string) {
	r.span, r.spanErr, r.directives = httpcache.Whole, httpcache.ErrNoRange, noDirectives
	var directives string
	for name, value := range r.header.All() {
		switch string(name) {
		case "Range":
			r.span, r.spanErr = httpcache.ParseRange(string(value))
		case "Origin":
			r.site = string(value)
		case "Cache-Control":
			directives += string(value) + ","
		case "If-None-Match", "If-Modified-Since", "If-Range":
			r.conditional = true
		case "If-Match", "If-Unmodified-Since":
			r.guarded = true
		case "X-Forwarded-For":
			r.forwarded = true
		case "Via":
			r.via = true
		case "Cmcd-Session", "Cmcd-Request", "Cmcd-Object", "Cmcd-Status":
			cmcd += string(value) + ","
		}
	}
	if directives != "" {
		r.directives = httpcache.ParseDirectives(directives)
	}
	return cmcd
}

func (r *request) get(name string) string { return strings.Join(r.values(name), ", ") }

// values returns a field's lines. Two pseudo-fields stand for the query parameters
// that are left out of the key, for the manifests that depend on them.
func (r *request) values(name string) []string {
	var lines []string
	switch name {
	case varyIgnoredValues:
		return []string{r.Ignored}
	case varyIgnoredNames:
		for param := range strings.SplitSeq(r.Ignored, "&") {
			name, _, _ := strings.Cut(param, "=")
			lines = append(lines, name)
		}
		return lines
	}
	for _, line := range r.header.PeekAll(name) {
		lines = append(lines, string(line))
	}
	return lines
}

// detach returns a copy that may be used after the exchange has ended.
func (r *request) detach() *request {
	detached := *r
	detached.header = &fasthttp.RequestHeader{}
	r.header.CopyTo(detached.header)
	return &detached
}

func (r *request) ranged() bool { return r.spanErr == nil }

// held reports whether the origin may hold the request until it has more.
func (r *request) held() bool {
	return r.place.Kind == segments.Part || r.exact || strings.Contains(r.Key, "_HLS_msn=")
}
