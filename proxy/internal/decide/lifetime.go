package decide

import (
	"net/http"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Lifetimes where the origin gives none.
const (
	// A segment that is missing now may be published in a moment, so an error is
	// kept only long enough to absorb a crowd.
	mediaErrorLifetime    = 100 * time.Millisecond
	manifestErrorLifetime = 500 * time.Millisecond
	// finishedLifetime is for multivariant playlists and finished manifests.
	finishedLifetime = time.Minute
	// changingLifetime is for a manifest's side files, for files beside a live playlist, and for media that
	// nothing lists and that was modified within stillRecording.
	changingLifetime, stillRecording = time.Second, time.Minute
	// justModified is the time within which a file may change again under the same date.
	justModified = 2 * time.Second
	// fallbackLifetime is how long after it expires a response may stand in for a
	// failing origin, unless it says otherwise (RFC 9111, section 4.2.4).
	fallbackLifetime = 24 * time.Hour
)

const (
	// blockingLifetimes is the most target durations for which the answer to a
	// blocking playlist request is kept, as the HLS specification recommends.
	blockingLifetimes = 6
	// longestLive bounds a live manifest's lifetime, whatever it says of itself.
	longestLive = 5 * time.Minute
	// heldFor is the least time that shows an origin to have waited for its encoder.
	heldFor = 100 * time.Millisecond
)

func (s *State) setLifetime(d *Description, r *Response, verdict httpcache.Verdict, ruled *rules.Response) {
	d.Expires = d.Born + int64(verdict.Lifetime)
	switch missing := r.Status == http.StatusNotFound || r.Status == http.StatusGone || httpcache.IsFailure(r.Status); {
	case missing && d.Kind.IsMedia():
		d.guess(r, mediaErrorLifetime)
	case missing && d.Kind == segments.Playlist:
		d.guess(r, manifestErrorLifetime)
	case !d.HasContent():
		if !verdict.Storable || d.Guessed && d.Kind != segments.Other || r.Status == http.StatusRequestedRangeNotSatisfiable {
			d.Unstore(object.Status)
		}
	case d.Kind.IsMedia():
		s.setMediaLifetime(d, r, verdict)
	case r.Manifest != nil && r.Manifest.Refresh > 0:
		d.Live = true
		if own := d.Expires; ruled.Lifetime.IsSet { // Only what viewers are told is capped.
			d.limitLive(r, s.MayBeHeld(s.Mode))
			d.Expires = own
		} else if !s.Rules.NoLiveCap.Value || d.Guessed {
			d.limitLive(r, s.MayBeHeld(s.Mode))
		}
	case r.Manifest != nil:
		d.guess(r, finishedLifetime)
	case s.Place.Side, s.Place.BesideLive:
		d.guess(r, min(verdict.Lifetime, changingLifetime))
	}
	if r.Peer != nil { // A hop does not make it any younger.
		d.Expires = min(d.Expires, r.Received.Add(r.Peer.FreshFor).UnixNano())
	}
	if r.Status == http.StatusPartialContent {
		s.checkRange(d, r)
	}
	d.NeverStale = d.NeverStale || !d.HasContent()
	if !d.NeverStale {
		d.StaleUntil = d.Expires + int64(max(verdict.StaleWhileRevalidate, 0))
		d.FallbackUntil = d.Expires + int64(fallbackLifetime)
		if verdict.StaleIfError != httpcache.Absent {
			d.FallbackUntil = d.Expires + int64(verdict.StaleIfError)
		}
	}
	if stale := ruled.StaleWhileRevalidate; stale.IsSet && d.HasContent() {
		d.StaleUntil, d.NeverStale = d.Expires+int64(stale.Value), d.NeverStale && stale.Value == 0
	}
	if stale := ruled.StaleIfError; stale.IsSet && d.HasContent() {
		d.FallbackUntil, d.NeverStale = d.Expires+int64(stale.Value), d.NeverStale && stale.Value == 0
	}
	// What is never fresh, never served stale and cannot be revalidated is of no use.
	if d.Expires <= r.Received.UnixNano() && d.ETag == "" && d.LastModified == "" && (d.NeverStale || d.Guessed) && !r.Repeated {
		d.Unstore(map[bool]object.Reason{true: object.NoLifetime, false: object.NoCache}[d.Guessed])
	}
}

// guess sets the lifetime, unless the origin has.
func (d *Description) guess(r *Response, lifetime time.Duration) {
	if d.Guessed {
		d.Expires = r.Received.Add(lifetime).UnixNano()
	}
}

// setMediaLifetime gives the default lifetime only to a piece of a stream, or to a file that has a validator.
func (s *State) setMediaLifetime(d *Description, r *Response, verdict httpcache.Verdict) {
	d.Provisional = s.Place.Growing
	// A low-latency origin holds the request for a part until it is whole.
	d.Settled = d.Kind == segments.Part && (!d.Guessed || r.Received.Sub(r.Requested) >= heldFor)
	switch {
	case !d.Guessed:
	case strings.Contains(strings.ToLower(r.Response.Get("Content-Type")), "html") && !s.Place.Listed:
		d.guess(r, 0)
		d.Unstore(object.NotMedia)
	case s.Place.InStream():
		d.guess(r, s.Rules.MediaLifetime.Value)
	case justWritten(d.Object, verdict):
		d.guess(r, min(changingLifetime, s.Rules.MediaLifetime.Value))
	case d.HasValidator():
		d.guess(r, s.Rules.MediaLifetime.Value)
	}
}

// justWritten reports whether a file was modified so lately that it may still be changing.
func justWritten(o *object.Object, verdict httpcache.Verdict) bool {
	return o.LastModified != "" && verdict.Unchanged < stillRecording
}

// checkRange lets a 206 be stored only if it is what the origin would send again for that range.
func (s *State) checkRange(d *Description, r *Response) {
	got, size, ok := httpcache.ParseContentRange(r.Response.Get("Content-Range"))
	if !s.exactRange() || !ok || d.Kind == segments.Playlist {
		d.Unshare(object.OddRange)
		return
	}
	fitted, _ := s.Span.Within(size)
	switch {
	case got == s.Span:
		d.Settled = true // These bytes stay as they are, however the file grows.
	case s.Place.Growing || s.Place.Live:
		d.Unstore(object.Growing)
	case got.First != fitted.First:
		d.Unstore(object.OddRange)
	}
}

// limitLive keeps a live manifest from being served older than half its target duration,
// here or by any cache further on. It never lengthens a lifetime.
func (d *Description) limitLive(r *Response, held bool) {
	limit := min(r.Manifest.Refresh/2, longestLive)
	// The origin wrote it no earlier than it was asked, unless it held the request.
	since := r.Requested
	if held {
		since = r.Received
		if !d.Guessed {
			limit = min(blockingLifetimes*r.Manifest.Refresh, longestLive)
		}
	}
	end := since.Add(limit).UnixNano()
	if d.Guessed { // Time spent in a cache upstream counts too.
		d.Expires = min(end, d.Born+int64(limit))
	}
	d.Expires, d.NeverStale = min(d.Expires, end), true
	if d.Shared {
		httpcache.Shorten(r.Response, limit, r.Received)
	}
}
