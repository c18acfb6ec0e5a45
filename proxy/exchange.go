package proxy

import (
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/access"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
	"mproxy/segments"
)

// exchange is one request from a viewer, and the state of its reply.
type exchange struct {
	fill.Request
	start       time.Time
	corsOrigins []string
	grant       access.Grant
	// challenges are the WWW-Authenticate fields of a refusal.
	challenges []string
	// hasToken is set if the viewer's token has been written into the reply's body.
	hasToken bool
	// spanErr is why the request does not ask for exactly one range.
	spanErr error
	// upgrade is nil unless the request is a WebSocket handshake.
	upgrade wire.Upgrader

	// fields is where the reply's header lines are gathered.
	fields []byte
	result result
}

// result is what became of a request, for the log and the counters.
type result struct {
	status int
	sent   int64
	size   int64 // of the whole object, or -1
	span   httpcache.Range
	tier   Tier
	// wait is the time until the reply began.
	wait time.Duration
	// private is set if the reply could not have been cached.
	private bool
	// broken is set if the reply was cut short through no fault of its viewer.
	broken bool
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

// scanned are the fields of a request that only accept needs.
type scanned struct {
	cmcd, forwardedFor, via string
	userAgent               []byte
}

// scan reads the fields that every request is checked for, in one pass.
func (x *exchange) scan() (s scanned) {
	x.Span, x.spanErr, x.Directives = httpcache.Whole, httpcache.ErrNoRange, decide.NoDirectives
	var directives string
	for name, value := range x.Header.All() {
		switch string(name) {
		case "User-Agent":
			s.userAgent = value
		case "Range":
			x.Span, x.spanErr = httpcache.ParseRange(string(value))
		case "Origin":
			x.Site = string(value)
		case "Cache-Control":
			directives += string(value) + ","
		case "If-None-Match", "If-Modified-Since", "If-Range", "If-Match", "If-Unmodified-Since":
			x.Conditional = true
		case "X-Forwarded-For":
			s.forwardedFor += "," + string(value)
		case "Via":
			s.via += string(value) + ","
		case "Cmcd-Session", "Cmcd-Request", "Cmcd-Object", "Cmcd-Status":
			s.cmcd += string(value) + ","
		}
	}
	x.Ranged = x.spanErr == nil
	if directives != "" {
		x.Directives = httpcache.ParseDirectives(directives)
	}
	return s
}

// accept reads a request and routes it, or returns the status that refuses it.
func (p *Proxy) accept(x *exchange) (status int, problem string) {
	fields, live := x.scan(), p.live.Load()
	sendable := isSendable(x.Target) || x.resolveDots()
	x.Address, x.Route = x.Peer, live.route(x.Host, x.Target)
	if x.Route != nil {
		x.corsOrigins = x.Route.CORSOrigins
	}
	if fields.forwardedFor != "" {
		x.Address = upstream.Trusted(p.opts.TrustedProxies).Viewer(x.Peer, fields.forwardedFor)
	}
	switch {
	case !strings.HasPrefix(x.Target, "/") || x.Method == http.MethodConnect:
		return http.StatusBadRequest, "the request target must be a path"
	case !sendable:
		return http.StatusBadRequest, `the path may not have a fragment, a control character, or "." or ".." next to a backslash, an encoded slash or ";"`
	case x.Method != http.MethodGet && !httpguts.ValidHeaderFieldName(x.Method): // both are tokens
		return http.StatusBadRequest, "the method is not valid"
	case errors.Is(x.spanErr, httpcache.ErrTooManyRanges):
		return http.StatusRequestedRangeNotSatisfiable, x.spanErr.Error()
	case strings.Contains(fields.via, p.via):
		return http.StatusLoopDetected, "the origin leads back to this proxy"
	case x.Route == nil:
		return http.StatusNotFound, "no origin is configured for this host and path"
	case live.evades(x):
		return http.StatusForbidden, "the path is another spelling of one that needs a token"
	}
	if x.Route.Guard != nil {
		if status, problem := p.admit(x); status != 0 {
			return status, problem
		}
	}
	if x.Route.S3Region != "" {
		x.Header = x.Header.Edit(anonymous)
	}
	x.SetKey()
	x.Bypass = x.bypass()
	x.CMCD = segments.ParseCMCD(fields.cmcd, x.CMCDQuery)
	address := x.Address.As16()
	x.Client = segments.ClientOf(x.CMCD.Session, string(address[:]), string(fields.userAgent))
	if p.opts.IgnoreClientRefresh {
		x.Directives.NoCache, x.Directives.MaxAge, x.Directives.MinFresh = false, httpcache.Absent, httpcache.Absent
	} else if x.Directives.NoCache || x.Directives.MaxAge == 0 {
		p.count.refreshes.Add(1)
	}
	return 0, ""
}

// isSendable reports whether a target can go to an origin as it is, and stays within its route there.
func isSendable(target string) bool {
	return hasSoundCharacters(target) && !upstream.HasDotSegment(target)
}

func hasSoundCharacters(target string) bool {
	for i := range len(target) {
		if c := target[i]; c <= ' ' || c == 0x7f || c == '#' {
			return false
		}
	}
	return true
}

// resolveDots takes the dot segments out of the target, and reports whether it is then sendable.
// Routing, access checks, the key and the origin all see only the result, so they cannot disagree about it.
func (x *exchange) resolveDots() bool {
	if !strings.HasPrefix(x.Target, "/") || !hasSoundCharacters(x.Target) {
		return false
	}
	x.Target = upstream.ResolveDots(x.Target)
	return !upstream.HasDotSegment(x.Target)
}

// bypass returns why a request's method, upgrade, body or ranges rule out the cache, or else object.Cached.
func (x *exchange) bypass() object.Reason {
	switch {
	case x.Method != http.MethodGet && x.Method != http.MethodHead:
		return object.Method
	case x.upgrade != nil:
		return object.WebSocket
	case x.Body != nil:
		return object.RequestBody
	case errors.Is(x.spanErr, httpcache.ErrSeveralRanges):
		return object.SeveralRanges
	}
	return object.Cached
}
