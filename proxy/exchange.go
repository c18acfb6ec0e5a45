package proxy

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/proxy/internal/access"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/limit"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/rawheader"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
	"mproxy/segments"
)

// exchange is one request from a viewer, and the state of its reply.
type exchange struct {
	fill.Request
	start       time.Time
	corsOrigins []string
	secure      bool
	// seen is the request as rules see it, with ownHeader, which has all that the viewer sent.
	seen      rules.Request
	ownHeader rawheader.Header
	matches   rules.Matches
	// nodeName is the proxy's, and terms are what it tells a peer of the reply.
	nodeName, terms string
	// counted is set while the request counts against a limit on connections.
	counted *limit.Key
	guard   *access.Guard
	grant   access.Grant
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
	// refusal is why the proxy refused or failed the request, and uncached why its response was not stored.
	refusal  string
	uncached object.Reason
	// broken is set if the reply was cut short through no fault of its viewer.
	broken bool
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

// scanned are the fields of a request that only accept needs.
type scanned struct {
	cmcd, forwardedFor, via, peerMark    string
	userAgent, forwardedProto, requestID []byte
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
		case "X-Forwarded-Proto":
			s.forwardedProto = value
		case peers.Field:
			s.peerMark = string(value)
		case "X-Request-Id":
			s.requestID = value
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

// accept reads a request, routes it, and applies its rules and its guard. It reports false once it has replied.
func (p *Proxy) accept(x *exchange) bool {
	fields, live := x.scan(), p.live.Load()
	p.identify(x, &fields)
	status, problem := p.checkSyntax(x, &fields)
	if status == 0 && fields.peerMark != "" {
		status, problem = p.admitPeer(x, &fields)
	}
	// A peer has already applied the rules that refuse and limit, and has checked the token.
	if live.resolve(x); status == 0 && x.Rules != nil && x.Rules.Names != "" && x.From == nil && !p.enforce(x) {
		return false
	}
	if status == 0 {
		status, problem = p.checkAccess(x, live)
	}
	if status != 0 {
		x.refuse(status, problem)
		return false
	}
	p.describeWant(x, &fields)
	return true
}

// identify finds out who asks and how, as far as trusted proxies vouch for it, and gives the request an id if it is to be logged.
func (p *Proxy) identify(x *exchange, fields *scanned) {
	trusted := upstream.Trusted(p.opts.TrustedProxies)
	if x.Address = x.Peer; fields.forwardedFor != "" {
		x.Address = trusted.Viewer(x.Peer, fields.forwardedFor)
	}
	if len(fields.forwardedProto) > 0 && trusted.Has(x.Peer) {
		x.secure = bytes.HasPrefix(bytes.ToLower(fields.forwardedProto), []byte("https"))
	}
	if x.seen.Scheme = "http"; x.secure {
		x.seen.Scheme = "https"
	}
	if p.log != nil || p.live.Load().rules.UsesRequestID() {
		x.ID = requestID(fields.requestID, trusted.Has(x.Peer))
	}
}

// requestID returns the id that a trusted proxy has given a request, if it is sound, or else a new one.
func requestID(given []byte, trusted bool) string {
	const longest = 128
	if trusted && 0 < len(given) && len(given) <= longest && !bytes.ContainsFunc(given, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return string(given)
	}
	return strconv.FormatUint(rand.Uint64()|1<<63, 16)
}

// checkSyntax returns the status that refuses a malformed request, or zero.
func (p *Proxy) checkSyntax(x *exchange, fields *scanned) (status int, problem string) {
	switch {
	case !strings.HasPrefix(x.Target, "/") || x.Method == http.MethodConnect:
		return http.StatusBadRequest, "the request target must be a path"
	case !isSendable(x.Target) && !x.resolveDots():
		return http.StatusBadRequest, unsendable
	case x.Method != http.MethodGet && !httpguts.ValidHeaderFieldName(x.Method): // both are tokens
		return http.StatusBadRequest, "the method is not valid"
	case errors.Is(x.spanErr, httpcache.ErrTooManyRanges):
		return http.StatusRequestedRangeNotSatisfiable, x.spanErr.Error()
	case strings.Contains(fields.via, p.via):
		return http.StatusLoopDetected, "the origin leads back to this proxy"
	}
	return 0, ""
}

const unsendable = `the path may not have a fragment, a control character, or "." or ".." next to a backslash, an encoded slash or ";"`

// checkRoute returns the status that refuses a request its route whatever its token, or zero. It chooses the guard.
func (r *reloadable) checkRoute(x *exchange) (status int, problem string) {
	switch {
	case x.Route == nil:
		return http.StatusNotFound, "no origin is configured for this host and path"
	case r.evades(x):
		return http.StatusForbidden, "the path is another spelling of one that needs a token"
	case !x.chooseGuard():
		return http.StatusForbidden, "a rule asks for a kind of token that this origin has no keys for"
	}
	return 0, ""
}

// checkAccess returns the status that refuses a request its route, or zero. It takes the tokens out, and rewrites the target.
func (p *Proxy) checkAccess(x *exchange, live *reloadable) (status int, problem string) {
	if status, problem = live.checkRoute(x); status == 0 && x.guard != nil && x.From == nil {
		status, problem = p.admit(x)
	}
	if status == 0 && !x.rewrite() {
		return http.StatusBadRequest, unsendable
	}
	return status, problem
}

// describeWant says what an admitted request asks of the cache.
func (p *Proxy) describeWant(x *exchange, fields *scanned) {
	if x.Route.S3Region != "" {
		x.Header = x.Header.Edit(anonymous)
	}
	p.keepOriginal(x)
	x.SetKey(&x.seen)
	if x.Bypass = x.bypass(); x.Bypass == object.Cached && p.peers != nil && fields.via != "" && p.peers.IsBehind(fields.via) {
		x.Bypass = object.Behind
	}
	x.CMCD = segments.ParseCMCD(fields.cmcd, x.CMCDQuery)
	address := x.Address.As16()
	x.Client = segments.ClientOf(x.CMCD.Session, string(address[:]), string(fields.userAgent))
	if x.From != nil {
		return
	}
	if p.opts.IgnoreClientRefresh {
		x.Directives.NoCache, x.Directives.MaxAge, x.Directives.MinFresh = false, httpcache.Absent, httpcache.Absent
	} else if x.Directives.NoCache || x.Directives.MaxAge == 0 {
		p.count.refreshes.Add(1)
	}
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
	case x.Rules.Bypass.Value:
		return object.ByRule
	case x.Body != nil:
		return object.RequestBody
	case errors.Is(x.spanErr, httpcache.ErrSeveralRanges):
		return object.SeveralRanges
	}
	return object.Cached
}
