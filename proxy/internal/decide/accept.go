package decide

import (
	"errors"
	"net/http"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file decides whether a piece that has been obtained may go into a reply.

// These errors break a reply that has begun. Its viewer retries at once, so by then the cache
// must have stopped offering a version that is gone.
var (
	ErrChanged = errors.New("the body changed at the origin during the reply")
	errRefused = errors.New("the origin refused the rest of the reply")
	errBusy    = errors.New("the origin was too busy for the rest of the reply")
)

// nearBlocks is how far into a reply a missing block is fetched before the reply begins, so that
// a changed body is noticed while there is still time. Further on, a player may never get there.
const nearBlocks = 8

// JoinWindow is how long a body of unknown length may be joined from its start.
func JoinWindow(place *segments.Place) time.Duration { return 1500*time.Millisecond + 2*place.Duration }

// AcceptShared decides whether another request's response is as good as one of this request's own. o is nil if the
// response was private, and head is the body's latest header. early is set if the response came after this request did.
func (s *State) AcceptShared(o, head *object.Object, early bool) Result {
	switch {
	case o == nil, s.meansOtherwise(o):
	case s.matches(o), httpcache.IsFailure(o.Status) && s.holds(evidence.Outage):
		if s.isCurrent(o, head, early) {
			return Result{}
		}
	// The viewers of each variant can share a fetch. If a second viewer is failed too, that is an outage, which all share.
	case o.HasContent(), httpcache.IsFailure(o.Status):
		return again
	}
	return Result{Mode: Alone}
}

func (s *State) isCurrent(o, head *object.Object, early bool) bool {
	now := s.Now.UnixNano()
	switch {
	case s.Stage != First:
		return o.SameVersion(s.Version)
	case o.Block != object.Whole && head.Outdates(o):
		return false
	case o.Size < 0:
		// It may be a stream without end, which a late viewer must join where it is now.
		late := !early && !o.HasValidator() && time.Duration(now-o.Born) > JoinWindow(&s.Place)
		if late || s.Partial() && !s.exactRange() && o.HasContent() || o.Predates(s.Place.ValidFrom) {
			return false
		}
	case o.Doubtful(&s.Place) && (!early || !s.Place.Growing):
		return false
	}
	// A stream's viewers share even what must be revalidated, if it was made after they asked or is still being made.
	return o.Expires > now || early && (o.Kind != segments.Other || httpcache.IsFailure(o.Status)) || o.Kind.IsMedia() && o.Size < 0
}

// Start describes the piece with which a reply would begin.
type Start struct {
	*object.Object
	// End is the offset just past the bytes that the piece has, and Reach that of the reply's open response, if it has one.
	End, Reach int64
	// Arriving is set unless all of the piece is at hand, and Streamed if it goes to this viewer alone.
	Arriving, Streamed bool
	// Private is set if it could not be shared, and Verbatim if it is passed on uninterpreted.
	Private, Verbatim bool
}

// AcceptStart decides whether a reply may begin with a piece, and can be finished. If If-Range does not hold, it turns the
// request into one for the whole body. A gap above zero is a missing block to fetch first; see AfterAhead.
func (s *State) AcceptStart(p Start) (result Result, gap int64) {
	if s.wantsOtherVersion(p.Object) { // The order is that of RFC 9110, section 13.2.2.
		return Result{Err: ErrPrecondition}, 0
	}
	if s.Conditional && s.Ranged && p.HasContent() && !httpcache.RangeApplies(s.Header.Get("If-Range"), p.ETag, p.LastModified) {
		s.Ranged, s.Span = false, httpcache.Whole
		if p.Status != http.StatusOK || p.Verbatim {
			return again, 0
		}
	}
	span, satisfiable := s.Span.Within(p.Size)
	switch {
	case p.Block == object.Whole, !satisfiable, s.Method == http.MethodHead, s.NotModified(p.Object):
		return Result{}, 0
	case span.First < p.Offset() || span.First >= p.End: // The piece was chosen before the body's size was known.
		return again, 0
	case span.Last < max(p.End, p.Reach):
		return Result{}, 0
	}
	return s.acceptRest(p, span.Last/segments.BlockSize)
}

// acceptRest looks at the blocks after a reply's first, up to last.
func (s *State) acceptRest(p Start, last int64) (result Result, gap int64) {
	canFillGaps := p.HasValidator() && !p.Private && s.MayAlterRange() && !s.Directives.OnlyIfCached && !s.needsExactRanges()
	if canFillGaps && p.Arriving {
		return Result{}, 0
	}
	if canFillGaps && s.Link.Expires.IsZero() {
		last = min(last, p.Block+nearBlocks)
	}
	switch gap = s.BlockMap.FirstMissing(object.Piece{Base: s.Piece.Base, Block: p.Block + 1}, last); {
	case gap > last && !p.Streamed:
		return Result{}, 0
	case canFillGaps:
		return Result{}, gap
	case s.Directives.OnlyIfCached:
		return Result{Err: ErrNotCached}, 0
	}
	return Result{Mode: Exact}, 0
}

// AfterAhead says how a reply goes on if its first gap could not be filled.
func AfterAhead(err error) Result {
	switch {
	case errors.Is(err, ErrChanged):
		return Result{Mode: Exact}
	case errors.Is(err, errRefused):
		return Result{Mode: Relayed, Why: object.Status}
	}
	return Result{} // A failure is tried again when the reply gets there.
}

// AcceptBlock decides whether o belongs in a reply that has begun with another block. It is nil if the origin could not be reached.
func (s *State) AcceptBlock(o *object.Object) Result {
	mayRetry := s.Stage == Later && s.Mode < Alone
	switch {
	case o == nil, httpcache.IsFailure(o.Status), o.Status == http.StatusTooManyRequests, o.Status == http.StatusRequestTimeout:
		if !mayRetry {
			return Result{Err: errBusy}
		}
		return Result{Mode: BlocksAgain, Pause: [Alone]time.Duration{20 * time.Millisecond, 200 * time.Millisecond, time.Second}[s.Mode]}
	case o.Status == http.StatusOK && o.SameVersion(s.Version):
		return Result{}
	case o.Status == http.StatusOK && mayRetry && o.Size == s.Version.Size && s.Version.HasValidator():
		return Result{Mode: Exact} // Another node of the origin may still have the reply's version.
	case o.Status == http.StatusOK, isGone(o.Status) && !s.Identified():
		return Result{Err: ErrChanged}
	}
	return Result{Err: errRefused}
}
