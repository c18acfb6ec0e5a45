package decide

import (
	"cmp"
	"net/http"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file chooses which bytes to ask the origin for, and works out which bytes it sent.

// Response is an origin's response to a fetch, without its body.
type Response struct {
	httpcache.Exchange
	// Asked is the range that was sent. OwnRange is set if that was just what the viewer asked for.
	Asked    httpcache.Range
	OwnRange bool
	// The body has Length bytes, and starts at Offset in a whole of Size bytes. An unknown length or size is -1.
	Offset, Size, Length int64
	// Unframed is set if only the closing of the connection ends the body.
	Unframed bool
	// Peer is set if it comes from another node's cache.
	Peer *PeerTerms

	// Measure sets these. Block is the piece that the response brings, and Usable is set if it is sure which bytes it has.
	Block  int64
	Kind   segments.Kind
	Usable bool
	// Manifest is what the body says, once it has been read as a manifest.
	Manifest *Manifest
	// Repeated is set if it is the stored playlist again, while a backup catches up. That must stay stored, however short its lifetime.
	Repeated bool
}

// PeerTerms are what a peer knows of a response beyond its header.
type PeerTerms struct {
	FreshFor time.Duration
	Guessed  bool
}

// Prepare adds to a header the range and conditions with which the piece is fetched, in place of the viewer's own.
func (s *State) Prepare(step Step, h http.Header) Response {
	r := Response{Exchange: httpcache.Exchange{Request: h}}
	r.Asked, r.OwnRange = s.rangeToAsk()
	if r.OwnRange && s.Ranged {
		h["Range"] = s.Header.Values("Range")
	}
	if (r.Asked != httpcache.Whole || s.Ranged && s.Place.Kind != segments.Playlist) && len(h["Range"]) == 0 {
		h.Set("Range", r.Asked.String())
	}
	if known := cmp.Or(s.Stored, s.Head); s.Conditional && s.Ranged && s.Stage == First {
		// If the viewer's version is not the one known here, the origin can answer with the whole at once.
		if ifRange := s.Header.Get("If-Range"); known == nil || !httpcache.RangeApplies(ifRange, known.ETag, known.LastModified) {
			httpcache.SetOrDelete(h, "If-Range", ifRange)
		}
	}
	if s.revalidates(step.Copy) {
		httpcache.SetOrDelete(h, "If-None-Match", s.Stored.ETag)
		if s.trustsDate(step.Copy) {
			httpcache.SetOrDelete(h, "If-Modified-Since", s.Stored.LastModified)
		}
	}
	return r
}

// trustsDate reports whether the stored copy may be revalidated by its date. A restarted stream can reuse a name within
// the second that a date tells. And a guessed body may have been chosen for its viewer, so a small one is simply fetched again.
func (s *State) trustsDate(stored Copy) bool {
	class := s.Stored.Guess.Class
	return stored != Doubtful && stored != Disputed && (class == object.NoGuess || class == object.KnownMedia || s.Stored.Size > segments.BlockSize)
}

// rangeToAsk widens the request to whole blocks. Adjacent missing blocks are fetched in one request.
func (s *State) rangeToAsk() (span httpcache.Range, own bool) {
	// If the size is unknown, the search for a cached block goes only so far.
	const unsizedSearch = 256
	wanted, head, first := s.Span, s.KnownHead(), s.Piece.Block
	switch {
	case s.exactRange():
		return s.Span, true
	case first == object.Whole && (!s.Partial() || s.Place.Kind == segments.Playlist):
		return httpcache.Whole, !s.Partial()
	case first == object.Whole: // If a stored body has changed, only some blocks of the new one are wanted.
		if s.Stored != nil && s.Stored.HasContent() {
			head = s.Stored
		}
		first = s.firstBlock(head)
	}
	last := min(wanted.Last/segments.BlockSize, first+unsizedSearch)
	if head != nil {
		wanted, _ = wanted.Within(head.Size)
		last = wanted.Last / segments.BlockSize
	}
	span = httpcache.Range{First: first * segments.BlockSize, Last: httpcache.Open}
	if wanted.Last != httpcache.Open {
		span.Last = (max(wanted.Last/segments.BlockSize, first)+1)*segments.BlockSize - 1
	}
	if cached := s.firstCachedAfter(first, last, head); cached <= last {
		span.Last = cached*segments.BlockSize - 1
	}
	if head != nil {
		span.Last = min(span.Last, head.Size-1)
	}
	if span == wanted && s.Stage == First && s.Span.First >= 0 {
		return s.Span, true
	}
	return span, false
}

// firstCachedAfter returns the cached block before which a fetch may stop, or else last+1.
func (s *State) firstCachedAfter(first, last int64, head *object.Object) int64 {
	if s.Mode >= Exact || !s.MayAlterRange() || head != nil && !head.HasValidator() {
		return last + 1
	}
	cached := object.Piece{Base: s.Piece.Base, Block: first + 1}
	cached.Block = s.BlockMap.FirstCached(cached, last)
	// A link may have expired by the time that the reply gets to a second gap.
	if !s.Link.Expires.IsZero() && (head == nil || s.BlockMap.FirstMissing(cached, last) <= last) {
		return last + 1
	}
	return cached.Block
}

// NeedsOneResponse reports whether a reply must keep to the response that brings o, since it could not get another like it.
func (s *State) NeedsOneResponse(o *object.Object) bool {
	return s.Mode >= Exact || !o.HasValidator() || !s.MayAlterRange() || !s.Link.Expires.IsZero()
}

// Measure works out what a response is, and which bytes it has. A 206 that answers a request
// for blocks becomes the 200 that it is a part of.
func (s *State) Measure(r *Response) {
	r.Block, r.Kind = s.Piece.Block, s.Place.Kind
	if byType := segments.KindOfType(r.Response.Get("Content-Type")); !s.Rules.Kind.IsSet && (r.Kind == segments.Other || byType == segments.Playlist && !s.Place.Listed) {
		r.Kind = byType
	}
	s.Ignore(r.Kind, r.Status, r.Response)
	if r.Status/100 == 2 && !s.exactRange() && r.Asked.First > 0 {
		r.Block = r.Asked.First / segments.BlockSize
	}
	switch r.Status {
	case http.StatusPartialContent:
		r.Usable = s.exactRange() || r.Request.Get("Range") != "" && s.measurePart(r)
	case http.StatusOK:
		if !httpcache.RangeApplies(r.Request.Get("If-Range"), r.Response.Get("Etag"), r.Response.Get("Last-Modified")) {
			r.Asked, r.Block = httpcache.Whole, object.Whole
		}
		r.Usable = !s.exactRange() && s.measureWhole(r)
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusPreconditionFailed,
		http.StatusRequestedRangeNotSatisfiable, http.StatusNotImplemented:
		// The refusal may be of the widened range, and not of the viewer.
		r.Usable = r.OwnRange || s.Stage != First && r.Status != http.StatusRequestedRangeNotSatisfiable
	default:
		r.Usable = true
	}
}

// MaySurprise reports whether a measured response is worth judging by its first bytes, since its name and type may mislead.
func (s *State) MaySurprise(r *Response) bool {
	return !s.Rules.Kind.IsSet && r.Usable && r.Status == http.StatusOK && r.Offset == 0 && r.Length == r.Size && r.Length != 0 && r.Response.Get("Content-Encoding") == "" &&
		(r.Kind == segments.Playlist || !s.Place.Listed && r.Size <= segments.MaxManifestSize)
}

// Recognise lets a response's first bytes overrule its name and type.
func (r *Response) Recognise(start []byte) {
	if kind, _ := segments.Sniff(start); kind == segments.Playlist || kind == segments.Media && r.Kind == segments.Playlist {
		r.Kind = kind
	}
}

// measurePart reports whether a 206 consists of whole blocks.
func (s *State) measurePart(r *Response) bool {
	got, size, ok := httpcache.ParseContentRange(r.Response.Get("Content-Range"))
	// If an origin caps its ranges, the player would ask for the rest. Only a reply that has begun does so itself.
	endsAtBlock := (got.Last == r.Asked.Last || s.Stage == Later) && (got.Last+1)%segments.BlockSize == 0
	if !ok || size < 0 || got.First != max(r.Block, 0)*segments.BlockSize || got.Last != size-1 && !endsAtBlock ||
		r.Length >= 0 && r.Length != got.Length() || r.Kind == segments.Playlist && got.Length() != size {
		return false
	}
	delete(r.Response, "Content-Range")
	r.Status, r.Offset, r.Size, r.Length, r.Unframed = http.StatusOK, got.First, size, got.Length(), false
	return true
}

// measureWhole reports whether a 200 surely has the whole body. Some origins send a part under that status.
func (s *State) measureWhole(r *Response) bool {
	if value := r.Response.Get("Content-Range"); value != "" {
		got, size, ok := httpcache.ParseContentRange(value)
		if !ok || got.Length() != size {
			return !ok && r.Request.Get("Range") == "" // An invalid field that nobody asked for means nothing.
		}
		delete(r.Response, "Content-Range")
		return true
	}
	head := s.KnownHead()
	if head != nil && r.Length < 0 && !r.Unframed && head.SameValidator(object.Validators(r.Response)) && r.Response.Get("Content-Encoding") == "" {
		r.Size, r.Length = head.Size, head.Size
	}
	switch {
	case r.Asked == httpcache.Whole, head != nil && head.Size == r.Length:
		return true
	case r.Asked.First == 0:
		return r.Length != r.Asked.Length()
	}
	return r.Asked.First > 0 && r.Asked.Last != httpcache.Open && r.Length > r.Asked.Length()
}
