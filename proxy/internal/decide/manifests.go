package decide

import (
	"bytes"
	"regexp"
	"slices"
	"strings"

	"mproxy/segments"
)

// This file says whether two versions of a manifest could have been made for any viewer.

// ManifestVersion is a manifest's text, with what it says. Parsed is nil if it cannot be read.
type ManifestVersion struct {
	Text   []byte
	Parsed *segments.Manifest
}

var (
	numbers = regexp.MustCompile(`[0-9.]+`)
	// writingTime matches what a packager may put in to say when it wrote a manifest.
	writingTime = regexp.MustCompile(`(?s)<!--.*?-->|publishTime=(?:"[^"]*"|[^&<"\s]*)`)
)

// CompareManifests finds two manifests the same if they are equal or, if live is set, are states of one stream.
func CompareManifests(a, b ManifestVersion, live bool) Finding {
	a.Text, b.Text = writingTime.ReplaceAll(a.Text, nil), writingTime.ReplaceAll(b.Text, nil)
	switch {
	case bytes.Equal(a.Text, b.Text):
		return Finding{Outcome: Same}
	case !live || a.Parsed == nil || b.Parsed == nil:
		return differs("the manifest had other text")
	case !slices.Equal(a.Parsed.Variants, b.Parsed.Variants), !slices.Equal(a.Parsed.Clocks, b.Parsed.Clocks), !slices.Equal(standingLinks(a.Text), standingLinks(b.Text)):
		return differs("the manifest had other links")
	}
	moved, common := len(a.Parsed.Renditions) != len(b.Parsed.Renditions) || a.Parsed.Live != b.Parsed.Live, 0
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
		// Segments that both list must have a key and an init segment in common.
		if intersect(urls(x.Segments), urls(y.Segments)) && (disjoint(a.Parsed.Keys, b.Parsed.Keys) || disjoint(urls(x.Init), urls(y.Init))) {
			return differs("the manifest gave its segments other keys or init segments")
		}
		moved, common = moved || !slices.EqualFunc(x.Segments, y.Segments, sameSegment) || !slices.EqualFunc(x.Parts, y.Parts, sameSegment), common+1
	}
	switch {
	case common == 0 && len(a.Parsed.Renditions) > 0:
		return differs("the manifest listed other renditions")
	case !moved && (conflict(references(a.Text), references(b.Text)) || conflict(statements(a.Text), statements(b.Text))):
		// While a stream stands still, its times and counters may change and a cue may come or go, but nothing is replaced.
		return differs("the manifest listed the same segments in other text")
	}
	return Finding{Outcome: Same}
}

func urls(listed []segments.Segment) []string {
	all := make([]string, len(listed))
	for i := range listed {
		all[i] = listed[i].URL
	}
	return all
}

// references returns the URLs in a manifest, as they are written.
func references(text []byte) (all []string) {
	segments.EditURLs(text, func(reference string) string {
		all = append(all, reference)
		return reference
	})
	return all
}

// statements returns a manifest's lines or tags, without their numbers.
func statements(text []byte) []string {
	return strings.FieldsFunc(string(numbers.ReplaceAll(text, nil)), func(c rune) bool { return c == '\n' || c == '<' })
}

// shared counts the items of a that b has too.
func shared(a, b []string) (n int) {
	b = slices.Sorted(slices.Values(b))
	for _, item := range a {
		if _, found := slices.BinarySearch(b, item); found {
			n++
		}
	}
	return n
}

func intersect(a, b []string) bool { return shared(a, b) > 0 }

// disjoint reports whether two lists both have items, and none in common.
func disjoint(a, b []string) bool { return len(a) > 0 && len(b) > 0 && !intersect(a, b) }

// conflict reports whether each of two lists has an item that the other lacks.
func conflict(a, b []string) bool { return shared(a, b) < len(a) && shared(b, a) < len(b) }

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
