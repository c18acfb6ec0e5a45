package store

import (
	"slices"
	"strings"

	"mproxy/diskstore"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Selection is the objects that have any of Labels or, if there are none, those whose keys start with Prefix.
type Selection struct {
	// In Prefix, "*" stands for any text. If Exact is set, it is instead the whole of one URL.
	Prefix string
	Exact  bool
	Labels []segments.ID
	// Only, if set, must also hold of the URL.
	Only func(url string) bool
	// Scopes limits the selection to some origins. Without them it applies to every origin, including
	// those no longer configured. An exact selection needs them.
	Scopes []segments.ID
}

func (sel *Selection) covers(o *object.Object) bool {
	return sel.has(o.Key) && (sel.Scopes == nil || slices.Contains(sel.Scopes, o.Scope)) && (sel.Labels == nil || o.HasAny(sel.Labels))
}

// coversStored is covers for an entry that a query has found. It reads the header only if it must.
func (sel *Selection) coversStored(e diskstore.Summary, meta func() []byte) bool {
	if sel.Labels != nil && slices.Contains(sel.Labels, segments.ID(e.Title)) { // Earlier releases put no title in the header.
		return true
	} else if sel.Labels == nil && sel.Scopes == nil {
		return sel.has(e.Key)
	}
	o, err := object.Decode(meta())
	return err != nil || sel.covers(o)
}

func (sel *Selection) has(key string) bool {
	url := object.URLOf(key)
	if sel.Exact {
		return url == sel.Prefix
	}
	return startsLike(url, sel.Prefix) && (sel.Only == nil || sel.Only(url))
}

func (sel *Selection) isEverything() bool {
	return strings.Trim(strings.TrimPrefix(sel.Prefix, "/"), "*") == "" && !sel.Exact && sel.Labels == nil && sel.Only == nil && sel.Scopes == nil
}

// query returns what to look up in an index. It finds all that is selected, and perhaps more.
func (sel *Selection) query() diskstore.Query {
	q := diskstore.Query{Prefix: sel.Prefix}
	if !sel.Exact {
		q.Prefix, _, _ = strings.Cut(sel.Prefix, "*")
	}
	if sel.Labels != nil {
		q.Labels = append(numbers(sel.Labels), uint64(object.ManyTags))
	}
	return q
}

func numbers(labels []segments.ID) []uint64 {
	all := make([]uint64, len(labels))
	for i, label := range labels {
		all[i] = uint64(label)
	}
	return all
}

// labelsOf tells a disk what to index an entry by.
func labelsOf(meta []byte) []uint64 {
	o, err := object.Decode(meta)
	if err != nil {
		return nil
	}
	return numbers(o.Labels())
}

// startsLike reports whether a URL starts with a pattern, in which "*" stands for any text.
func startsLike(url, pattern string) bool {
	part, pattern, more := strings.Cut(pattern, "*")
	url, found := strings.CutPrefix(url, part)
	for found && more {
		part, pattern, more = strings.Cut(pattern, "*")
		_, url, found = strings.Cut(url, part)
	}
	return found
}
