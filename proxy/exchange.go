package proxy

import (
	"io"
	"net/http"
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

// viewerAddress walks X-Forwarded-For from the right while each hop is trusted.
func (r *request) viewerAddress(trusted []netip.Prefix) netip.Addr {
	address := r.peer
	if !r.forwarded {
		return address
	}
	hops := strings.Split(r.get("X-Forwarded-For"), ",")
	for i := len(hops) - 1; i >= 0 && isTrusted(trusted, address); i-- {
		hop := strings.TrimSpace(hops[i])
		next, err := netip.ParseAddr(hop)
		if err != nil {
			withPort, err := netip.ParseAddrPort(hop)
			if err != nil {
				break
			}
			next = withPort.Addr()
		}
		address = next.Unmap().WithZone("")
	}
	return address
}

func isTrusted(trusted []netip.Prefix, address netip.Addr) bool {
	for _, prefix := range trusted {
		if prefix.Contains(address) {
			return true
		}
	}
	return false
}

// hasDotSegment reports whether a path could climb out of its folder at the origin,
// however that decodes it.
func hasDotSegment(target string) bool {
	path, _, _ := strings.Cut(target, "?")
	if !strings.Contains(path, "/.") && !strings.ContainsAny(path, `%\`) {
		return false
	}
	for segment := range strings.SplitSeq(pathDecoder.Replace(strings.ToLower(path)), "/") {
		if segment, _, _ = strings.Cut(segment, ";"); segment == "." || segment == ".." {
			return true
		}
	}
	return false
}

var pathDecoder = strings.NewReplacer("%2e", ".", "%2f", "/", "%5c", "/", `\`, "/")

// originHeader returns the fields to send on. Those with which a stranger could
// steer the origin's answer to everyone are dropped.
func (p *Proxy) originHeader(r *request) http.Header {
	h := http.Header{}
	for name, value := range r.header.All() {
		h[string(name)] = append(h[string(name)], string(value))
	}
	httpcache.StripHopByHop(h)
	for _, name := range [...]string{"Host", "Content-Length", "Expect"} {
		delete(h, name)
	}
	if !isTrusted(p.opts.TrustedProxies, r.peer) {
		for _, name := range [...]string{
			"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "X-Forwarded-Prefix",
			"X-Forwarded-Scheme", "Forwarded", "X-Real-Ip", "X-Original-Url", "X-Rewrite-Url", "X-Http-Method-Override",
		} {
			delete(h, name)
		}
	}
	if r.peer.IsValid() {
		appendMember(h, "X-Forwarded-For", r.peer.String())
	}
	appendMember(h, "Via", p.via)
	delete(h, assistRequest)
	if delete(h, assistEnabled); p.prefetcher != nil {
		h.Set(assistEnabled, "1")
		h.Set(assistRequest, map[bool]string{true: "1", false: "0"}[r.purpose == toPrefetch])
	}
	return h
}

func appendMember(h http.Header, name, member string) {
	h[name] = []string{strings.Join(append(h[name], member), ", ")}
}
