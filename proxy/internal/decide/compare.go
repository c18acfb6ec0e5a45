package decide

import (
	"bytes"
	"fmt"
	"mime"
	"net/http"
	"regexp"
	"slices"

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
	// Replaced means that the sample agrees but the validators do not. The copy goes, and the guess stays.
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
	if !w.MayAlterRange() {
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
// If ignoring is set, the operator has said that hits skip the origin's check of a token.
func (w *Want) CompareHeader(o *object.Object, status int, h http.Header, length int64, ignoring bool) Finding {
	succeeded, gone := status == http.StatusOK || status == http.StatusPartialContent, status == http.StatusNotFound || status == http.StatusGone
	own := object.ParseFields(o.Fields)
	_, size := o.Extent()
	switch otherSize := object.WholeSize(h, length); {
	case httpcache.IsFailure(status), status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return Finding{Outcome: Failed}
	case status == http.StatusNotModified && !o.HasOtherETag(h.Get("Etag")), status == o.Status && !succeeded && h.Get("Location") == own.Get("Location"):
		return Finding{Outcome: Same}
	case status/100 == 4 && (ignoring || w.Link.Expired(w.Now)), gone && o.Live && o.Kind.IsMedia(), succeeded && o.Live && !o.HasContent():
		return Finding{} // One viewer's token is bad, or a live segment has come or gone in its time.
	case succeeded != o.HasContent() || !succeeded && status != http.StatusNotModified:
		return differs("the status was %d, and then %d", o.Status, status)
	case o.Kind == segments.Playlist, o.Provisional:
	case o.HasOtherETag(h.Get("Etag")) && (status == http.StatusNotModified || h.Get("Content-Encoding") != own.Get("Content-Encoding")):
		return differs("the ETag had changed")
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

// ManifestVersion is a manifest's text, with what it says. Parsed is nil if it cannot be read.
type ManifestVersion struct {
	Text   []byte
	Parsed *segments.Manifest
}

var numbers = regexp.MustCompile(`[0-9.]+`)

// CompareManifests finds two manifests the same if they are equal or, if live is set, are states of one stream.
func CompareManifests(a, b ManifestVersion, live bool) Finding {
	switch {
	case bytes.Equal(a.Text, b.Text):
		return Finding{Outcome: Same}
	case !live || a.Parsed == nil || b.Parsed == nil:
		return differs("the manifest had other text")
	case !slices.Equal(a.Parsed.Variants, b.Parsed.Variants), !slices.Equal(a.Parsed.Clocks, b.Parsed.Clocks), !slices.Equal(standingLinks(a.Text), standingLinks(b.Text)):
		return differs("the manifest had other links")
	}
	overlaps, moved := 0, len(a.Parsed.Renditions) != len(b.Parsed.Renditions) || a.Parsed.Live != b.Parsed.Live
	for _, x := range a.Parsed.Renditions {
		i := slices.IndexFunc(b.Parsed.Renditions, func(y segments.Rendition) bool { return y.Name == x.Name })
		if i < 0 { // A period has ended.
			moved = true
			continue
		}
		y := b.Parsed.Renditions[i]
		if !continues(x.Segments, y.Segments) && !continues(y.Segments, x.Segments) {
			return differs("the manifest listed other segments")
		}
		overlaps++
		moved = moved || !slices.EqualFunc(x.Segments, y.Segments, sameSegment) || !slices.EqualFunc(x.Parts, y.Parts, sameSegment)
	}
	switch {
	case overlaps == 0 && len(a.Parsed.Renditions) > 0:
		return differs("the manifest listed other renditions")
	case !moved && !(slices.Equal(a.Parsed.Keys, b.Parsed.Keys) && bytes.Equal(numbers.ReplaceAll(a.Text, nil), numbers.ReplaceAll(b.Text, nil))):
		return differs("the manifest listed the same segments in other text") // Only its times and counters may change while a stream stands still.
	}
	return Finding{Outcome: Same}
}

var standingLink = regexp.MustCompile(`<Location[^>]*>[^<]*|<ContentSteering[^>]*>[^<]*|#EXT-X-(?:CONTENT-STEERING|SESSION-DATA|DEFINE):[^\r\n]*`)

// standingLinks returns the parts of a manifest that may name a session, and that stay as they are while its stream moves on.
func standingLinks(text []byte) []string { return standingLink.FindAllString(string(text), -1) }

func sameSegment(a, b segments.Segment) bool {
	return a.URL == b.URL && a.Offset == b.Offset && a.Length == b.Length
}

// continues reports whether the later list starts within the earlier one and agrees with it from there, or starts right after it.
func continues(earlier, later []segments.Segment) bool {
	const mostStarts = 8 // A slate may be listed many times over, and trying each would take quadratic time.
	if len(earlier) == 0 || len(later) == 0 {
		return true
	}
	if last := earlier[len(earlier)-1]; later[0].Sequence == last.Sequence+1 {
		return bytes.Equal(numbers.ReplaceAll([]byte(last.URL), nil), numbers.ReplaceAll([]byte(later[0].URL), nil))
	}
	for range mostStarts {
		start := slices.IndexFunc(earlier, func(s segments.Segment) bool { return sameSegment(s, later[0]) })
		if start < 0 {
			break
		}
		n := min(len(earlier)-start, len(later))
		if slices.EqualFunc(earlier[start:][:n], later[:n], sameSegment) {
			return true
		}
		earlier = earlier[start+1:]
	}
	return false
}
