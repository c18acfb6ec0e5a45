package object

import (
	"iter"
	"slices"
	"strings"

	"mproxy/segments"
)

// A label is a hash by which a purge finds an object: that of a tag, a title or a manifest.

const (
	// MaxTagBytes is the length of the longest tag.
	MaxTagBytes = 1024
	// maxLabels bounds an object's share of the indexes. One with more tags gets ManyTags in their place.
	maxLabels = 128
	// ManyTags is the label of the objects that every purge by tag must look at.
	ManyTags segments.ID = 1

	exactTags, caselessTags segments.ID = 2, 3
)

// TagLabels returns the labels that an object with a tag may have.
func TagLabels(tag string) []segments.ID {
	return []segments.ID{exactTags.With(segments.Hash(tag)), caselessTags.With(segments.Hash(strings.ToLower(tag)))}
}

// tags yields the labels of the tags in some header lines.
func tags(fields string) iter.Seq[segments.ID] {
	return func(yield func(segments.ID) bool) {
		for name, value := range EachField(fields) {
			kind, separators := exactTags, " \t"
			switch name {
			case "Surrogate-Key":
			case "Xkey":
				separators = " \t,"
			case "Edge-Cache-Tag":
				separators = ","
			case "Cache-Tag":
				kind, separators, value = caselessTags, ",", strings.ToLower(value)
			default:
				continue
			}
			for tag := range strings.FieldsFuncSeq(value, func(c rune) bool { return strings.ContainsRune(separators, c) }) {
				if tag = strings.TrimSpace(tag); tag != "" && len(tag) <= MaxTagBytes && !yield(kind.With(segments.Hash(tag))) {
					return
				}
			}
		}
	}
}

// HiddenTags returns the value of Object.Tags for the tags that rules give, and the lines that only one viewer gets.
func HiddenTags(ruled, personal string) (lines string) {
	if ruled != "" {
		lines = "Xkey: " + ruled + "\r\n"
	}
	for line := range strings.Lines(personal) {
		if len(slices.Collect(tags(line))) > 0 {
			lines += line
		}
	}
	return lines
}

func (o *Object) allLabels() []segments.ID {
	return slices.AppendSeq(slices.AppendSeq([]segments.ID{o.Title, o.Manifest}, tags(o.Fields)), tags(o.Tags))
}

// Labels returns those under which the object is indexed.
func (o *Object) Labels() []segments.ID {
	labels := o.allLabels()
	if len(labels) > maxLabels {
		labels = append(labels[:2], ManyTags)
	}
	slices.Sort(labels)
	return slices.DeleteFunc(slices.Compact(labels), func(label segments.ID) bool { return label == 0 })
}

// HasAny reports whether the object has one of some labels.
func (o *Object) HasAny(labels []segments.ID) bool {
	return slices.ContainsFunc(o.allLabels(), func(label segments.ID) bool { return slices.Contains(labels, label) })
}

// Expired returns the object as it is after a soft purge. It must be revalidated, and stands in for a failing origin as long as before.
func (o *Object) Expired() *Object {
	if max(o.Expires, o.StaleUntil) <= o.Requested {
		return o
	}
	stale := *o
	if !o.NeverStale {
		stale.FallbackUntil = max(o.FallbackUntil, o.Expires)
	}
	stale.Expires, stale.StaleUntil = min(o.Expires, o.Requested), 0
	return &stale
}
