// Package decide chooses a request's next step, and says what a response proves.
//
// It does no I/O, takes no lock and reads no clock. Package fill gathers a State, asks it for
// the Next step, carries that out, and has it Judge what came back.
package decide

import (
	"cmp"
	"net/netip"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/rawheader"
	"mproxy/segments"
)

// Purpose is why a request is made.
type Purpose uint8

// The purposes.
const (
	ForViewer Purpose = iota
	ToPrefetch
	ToWarm
	ToPin
	ToUnpin
)

// Want is what a request asks for, and who asks.
type Want struct {
	// Target is the path and query, exactly as they were sent.
	Method, Host, Target string
	Header               rawheader.Header
	// Peer is the other end of the connection, and Address the viewer's, as far as trusted proxies vouch for it.
	Peer, Address netip.Addr
	Purpose       Purpose
	// Now is the time at the request's start, or after its latest wait.
	Now time.Time

	// Scope is that of the request's origin. Catalogue is too, unless the request's host is a tenant with titles of its own.
	Scope, Catalogue segments.ID
	Rules            *rules.Resolved
	// Part is what the rules add to the key.
	Part string
	// Tags are those that the rules give the response.
	Tags string
	// ID names the request in the log, and is empty if there is no log.
	ID string
	// Key is the part of the target that identifies the body. Ignored and CMCDQuery are what it leaves out.
	Key, Ignored, CMCDQuery string
	Link                    Link
	CMCD                    segments.CMCD
	Place                   segments.Place

	// Span is httpcache.Whole unless Ranged is set.
	Span                httpcache.Range
	Ranged, Conditional bool
	Directives          httpcache.Directives
	Site                string // the Origin field
	// Bypass is set if the request's method, body or ranges rule out the cache.
	Bypass object.Reason
}

// NoDirectives are those of a request without Cache-Control.
var NoDirectives = httpcache.ParseDirectives("")

// NeverCached returns why the request must go to the origin whatever is stored, or else object.Cached.
func (w *Want) NeverCached() object.Reason {
	switch {
	case w.Bypass != object.Cached:
		return w.Bypass
	case w.Place.Kind == segments.Key:
		return object.Key
	case w.Place.Clock:
		return object.Clock
	}
	return object.Cached
}

// Base returns the ID under which the whole body is stored.
func (w *Want) Base() segments.ID { return w.Scope.With(segments.Hash(w.Key + w.Part)) }

// Partial reports whether the request is for less than the whole body.
func (w *Want) Partial() bool { return w.Span != httpcache.Whole }

// IsExact reports whether, in a mode, the request's range is fetched and stored as it is. A manifest's never is.
func (w *Want) IsExact(mode Mode) bool {
	return mode >= Exact && w.Partial() && w.Place.Kind != segments.Playlist
}

// MayBeHeld reports whether the origin may hold the request until it has more to send.
func (w *Want) MayBeHeld(mode Mode) bool {
	return w.Place.Kind == segments.Part || w.Place.Live && w.IsExact(mode) || strings.Contains(w.Key, "_HLS_msn=")
}

// TimeToStall estimates how long the viewer can wait for the answer. A player that does not say is taken to need a
// manifest, a start or the live edge at once, and to have a few segments in hand otherwise.
func (w *Want) TimeToStall() time.Duration {
	const inHand, usualDuration, longest = 3, 4 * time.Second, time.Minute
	switch p := &w.Place; {
	case w.CMCD.Deadline > 0:
		return min(w.CMCD.Deadline, longest)
	case p.Kind == segments.Playlist, p.Kind == segments.Init, p.Kind == segments.Key, p.Live, w.Span.First == 0 && p.Position <= max(p.Step, 1):
		return 0
	default:
		return min(inHand*cmp.Or(p.Duration, usualDuration), longest)
	}
}

// MayAlterRange reports whether the origin can be asked for other bytes than the viewer asked
// for. A signature may cover the range, and a response that may not be stored gains nothing from more bytes.
func (w *Want) MayAlterRange() bool { return !w.Link.CoversRange && w.appliesToAllViewers() }

// appliesToAllViewers reports whether the origin's answer about sharing would be the same for any other request.
func (w *Want) appliesToAllViewers() bool {
	return !w.Directives.NoStore && w.Header.Get("Authorization") == ""
}

// NotModified reports whether the viewer has the object already.
func (w *Want) NotModified(o *object.Object) bool {
	if !w.Conditional || !o.HasContent() {
		return false
	}
	modified := o.LastModified
	if o.Live || o.Provisional { // It may change twice in one second, which a date cannot show.
		modified = ""
	}
	return httpcache.NotModified(w.Header.Get("If-None-Match"), w.Header.Get("If-Modified-Since"), o.ETag, modified)
}

// wantsOtherVersion reports whether If-Match or If-Unmodified-Since rules an object out.
func (w *Want) wantsOtherVersion(o *object.Object) bool {
	return w.Conditional && o.HasContent() && !httpcache.Unchanged(w.Header.Get("If-Match"), w.Header.Get("If-Unmodified-Since"), o.ETag, o.LastModified)
}
