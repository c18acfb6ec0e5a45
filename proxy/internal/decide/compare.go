package decide

import (
	"fmt"
	"mime"
	"net/http"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file says whether the origin's answer to a test is the same as a copy.

// SampleSize is the most bytes that a test by sample compares.
const SampleSize = 4 << 10

// Outcome is how a test ended.
type Outcome uint8

// The outcomes.
const (
	// Inconclusive means that the answer says nothing of the guess, and Failed that the origin gave none.
	Inconclusive Outcome = iota
	Failed
	Differs
	// Replaced means that this one URL has moved on: it has new validators, or has come or gone. The copy goes, and the guess stays.
	Replaced
	// Alike means that the headers agree, and Same that the bodies do too.
	Alike
	Same
)

// Finding is the outcome of a test, with any difference in words.
type Finding struct {
	Outcome    Outcome
	Difference string
}

func differs(format string, values ...any) Finding {
	return Finding{Differs, fmt.Sprintf(format, values...)}
}

// OtherBytes is the finding for two bodies that differ.
var OtherBytes = differs("the body had other bytes")

// PrepareSample adds to a header what makes a test of o cheap: its ETag as a condition, and a small range.
func (w *Want) PrepareSample(o *object.Object, h http.Header) {
	if o.Kind == segments.Playlist || !o.HasContent() {
		return
	}
	httpcache.SetOrDelete(h, "If-None-Match", o.ETag)
	if !w.MayAlterRange() || o.Encoded() {
		h["Range"] = w.Header.Values("Range")
		return
	}
	start, size := o.Extent()
	sample := httpcache.Range{First: start, Last: start + SampleSize - 1}
	if size >= 0 {
		sample.Last = min(sample.Last, size-1)
	}
	if sample.Length() > 0 {
		h.Set("Range", sample.String())
	}
}

// RefusesSample reports whether a status may be the origin's objection to the sample's range.
func RefusesSample(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusRequestedRangeNotSatisfiable || status == http.StatusNotImplemented
}

// CompareHeader compares an answer of some length with a copy. If the finding is Alike, the bodies are compared next.
func (w *Want) CompareHeader(o *object.Object, status int, h http.Header, length int64) Finding {
	succeeded, gone := status == http.StatusOK || status == http.StatusPartialContent, status == http.StatusNotFound || status == http.StatusGone
	own := object.ParseFields(o.Fields)
	_, size := o.Extent()
	switch otherSize := object.WholeSize(h, length); {
	case httpcache.IsFailure(status), status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return Finding{Outcome: Failed}
	case status == http.StatusNotModified && !o.HasOtherETag(h.Get("Etag")), status == o.Status && !succeeded && h.Get("Location") == own.Get("Location"):
		return Finding{Outcome: Same}
	case status/100 == 4 && (w.Ignored != "" || o.Guess.Asker.HasToken || w.Link.Expired(w.Now)), gone && o.Live && o.Kind.IsMedia():
		return Finding{} // The operator has said that hits skip the check of this token, or a live segment has gone in its time.
	case status == http.StatusNotModified, succeeded && (o.Status == http.StatusNotFound || o.Status == http.StatusGone):
		return Finding{Outcome: Replaced}
	case gone && o.HasContent():
		return Finding{Replaced, fmt.Sprintf("some viewers were given %d", status)}
	case !succeeded || !o.HasContent():
		return differs("the status was %d, and then %d", o.Status, status)
	case o.Kind == segments.Playlist, o.Provisional:
	case h.Get("Content-Encoding") != own.Get("Content-Encoding"):
		return Finding{}
	case mediaType(h) != mediaType(own):
		return differs("the type had changed")
	case size >= 0 && otherSize >= 0 && size != otherSize:
		return differs("the size was %d, and then %d", size, otherSize)
	}
	return Finding{Outcome: Alike}
}

// WithValidators amends the finding of a sample. A few equal bytes do not outweigh a new ETag or date.
func WithValidators(found Finding, o *object.Object, h http.Header) Finding {
	if other := object.Validators(h); found.Outcome == Same && o.HasValidator() && other.ETag+other.LastModified != "" && !o.SameValidator(other) {
		return Finding{Outcome: Replaced}
	}
	return found
}

func mediaType(h http.Header) string {
	name, _, _ := mime.ParseMediaType(h.Get("Content-Type")) // It is empty if it is malformed.
	return name
}
