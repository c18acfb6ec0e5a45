package decide

import (
	"cmp"
	"fmt"
	"net/http"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// MaxErrorBody is the largest error or redirect that is shared.
const MaxErrorBody = 1 << 20

// Use is what is done with a response.
type Use uint8

// The uses.
const (
	Discard  Use = iota // nobody gets it, and the verdict's Result says what follows
	Renew               // it is a 304, which gives the stored body a new header
	Share               // its body goes into a buffer that every waiting viewer reads
	Stream              // its body goes straight to the viewer who asked
	Verbatim            // the same, and its status and range are passed on uninterpreted
)

// Verdict is what a response proves.
type Verdict struct {
	Use Use
	Description
	Result
	// PieceLength is the length of the first piece that the response brings, or -1.
	PieceLength int64
	// DropsPiece is set if the stored piece must go even if this response is not stored, and DropsBlocks if the body's blocks must.
	DropsPiece, DropsBlocks bool
	// Restarted is set if a segment that was checked for a restart has changed.
	Restarted bool
	Facts     []evidence.Fact
	// Suspicion is a fact to record only if the viewer's own range is then granted. See Confirms.
	Suspicion evidence.Fact
}

// Judge decides what to do with the measured response to a step.
func (s *State) Judge(step Step, r *Response) Verdict {
	switch {
	case r.Status == http.StatusNotModified && s.revalidates(step.Copy):
		return s.judgeNotModified(step, r)
	case IsUnavailable(r.Status) && s.HasFallback():
		return Verdict{Result: Result{Err: fmt.Errorf("the origin answered %d", r.Status)}}
	case !r.Usable:
		return s.judgeOddRange(r)
	}
	v := Verdict{Use: Stream, Description: s.describe(r), PieceLength: r.Length}
	if r.Manifest == nil && r.Status == http.StatusOK && r.Size >= 0 && (r.Size > segments.MaxWholeSize || r.Length != r.Size) {
		v.Block = max(r.Block, 0)
		v.PieceLength = min(segments.BlockSize, r.Size-v.Offset())
	}
	if !v.HasContent() && v.Uncached != object.Cached && s.LinkExpired() {
		v.Uncached = object.ExpiredLink
	}
	if s.mayBuffer(&v, r) {
		v.Use = Share
	}
	head := s.KnownHead()
	changed := head != nil && !s.exactRange() && !head.SameVersion(v.Object)
	v.DropsPiece = s.replacesStored(step, r) && v.Uncached != object.Personal
	v.DropsBlocks = v.DropsPiece && (v.Block == object.Whole && changed || v.Block != object.Whole && head != nil && v.Use != Share)
	v.Restarted = s.isBeingChecked() && v.HasContent() && !s.Stored.SameValidator(v.Object)
	v.Facts = s.lessons(&v.Description, r)
	if changed && v.Block != object.Whole && head.HasValidator() {
		v.Facts = append(v.Facts, s.versionChanged())
	}
	return v
}

// mayBuffer reports whether a response goes through a buffer that other viewers may read.
func (s *State) mayBuffer(v *Verdict, r *Response) bool {
	switch length := v.PieceLength; {
	case r.Manifest != nil:
	case v.Block != object.Whole:
		if length <= 0 || r.Response.Get("Content-Encoding") != "" {
			v.Unstore(object.TooLarge)
		} else if v.Provisional && v.ETag == "" {
			v.Unstore(object.Growing)
		}
		return v.Uncached == object.Cached
	case s.Stage != First && !v.HasContent():
		v.Unshare(object.Status) // The block is about to be asked for again.
	case length > segments.MaxWholeSize, !v.HasContent() && length > MaxErrorBody:
		v.Unstore(object.TooLarge)
		return false
	case length < 0 && s.WhyUncached() == object.Endless && !v.HasValidator():
		v.Unstore(object.Endless)
		return false
	case length < 0 && v.Uncached != object.Cached && !s.Place.InStream() && v.HasContent():
		return false
	}
	return v.Shared
}

// replacesStored reports whether a response shows that the stored copy is no longer what the origin has.
func (s *State) replacesStored(step Step, r *Response) bool {
	if r.Status == http.StatusOK || r.Status == http.StatusPartialContent {
		return s.appliesToAllViewers() && step.Copy != OverBudget
	}
	return isGone(r.Status) && !s.Identified() && !step.Copy.IsForOthers()
}

func isGone(status int) bool {
	return status == http.StatusNotFound || status == http.StatusGone || status/100 == 3
}

// judgeNotModified gives the stored body the header of a 304.
func (s *State) judgeNotModified(step Step, r *Response) Verdict {
	stale := s.Stored
	if stale.HasOtherETag(r.Response.Get("Etag")) { // The origin went by the date alone.
		return Verdict{Result: again, DropsPiece: true, DropsBlocks: s.Head != nil, Restarted: s.isBeingChecked()}
	}
	merged := object.ParseFields(stale.Fields)
	if stale.Site == s.Site {
		httpcache.Freshen(merged, object.ParseFields(stale.CORS))
	}
	httpcache.Freshen(merged, r.Response)
	renewed := Response{Exchange: r.Exchange, Kind: stale.Kind, Size: stale.Size, OwnRange: true}
	renewed.Status, renewed.Response = stale.Status, merged
	if stale.Kind == segments.Playlist {
		renewed.Manifest = &Manifest{Vary: pseudoFields(stale.Vary)}
	}
	v := Verdict{Use: Renew, Description: s.describe(&renewed)}
	v.Block, v.Generation, v.Gzipped, v.Hints = stale.Block, stale.Generation, stale.Gzipped, cmp.Or(v.Hints, stale.Hints)
	v.Manifest = cmp.Or(v.Manifest, stale.Manifest)
	v.Dated = stale.Dated // A date that was too recent to trust proves no more for having aged.
	v.DropsPiece, v.Facts = !v.Shared && s.appliesToAllViewers() && !step.Copy.IsForOthers(), s.lessons(&v.Description, &renewed)
	return v
}

// judgeOddRange deals with a response that is of no use to the cache. The viewer gets what the origin would give it.
func (s *State) judgeOddRange(r *Response) Verdict {
	_, size, sized := httpcache.ParseContentRange(r.Response.Get("Content-Range"))
	var v Verdict
	if head := s.KnownHead(); head != nil && !s.exactRange() {
		v.DropsBlocks = r.Status == http.StatusRequestedRangeNotSatisfiable || sized && size != head.Size
	}
	switch exact := s.fact(evidence.ExactRanges, true); {
	case v.DropsBlocks, s.exactRange():
	case s.Stage != First:
		v.Facts = append(v.Facts, exact)
	case r.Status == http.StatusUnauthorized, r.Status == http.StatusForbidden, r.Status == http.StatusBadRequest:
		v.Suspicion = s.newFact(s.viewerKey(evidence.ExactRanges), usualFactLife) // This viewer's signature may cover the range.
	default:
		v.Suspicion = exact
	}
	switch {
	case r.OwnRange:
		v.Use, v.Uncached, v.Facts = Verbatim, object.OddRange, append(v.Facts, s.UncachedFact(object.OddRange))
	case s.Stage != First:
		v.Err = ErrChanged
	case v.DropsBlocks:
		v.Result = again
	case s.IsExact(Exact):
		v.Mode = Exact
	default:
		v.Mode, v.Why = Relayed, object.OddRange
	}
	return v
}

// Confirms reports whether the origin has granted the viewer's own range. Only then was an earlier
// failure the fault of the widening, and not that of a viewer who is refused or who asks past the end.
func (w *Want) Confirms(o *object.Object) bool {
	pastTheEnd := o.Size == 0 || o.Status == http.StatusOK && o.Size >= 0 && o.Size <= w.Span.First && o.Size != w.Span.Length()
	return o.HasContent() && !pastTheEnd
}
