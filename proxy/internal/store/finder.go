package store

import (
	"cmp"
	"strings"

	"github.com/google/btree"

	"mproxy/diskstore"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// finder is the index of one table of entries in memory, by key and by label.
type finder struct{ tree *btree.BTreeG[posting] }

// posting lists an entry under a label or, if that is zero, under its key.
type posting struct {
	label segments.ID
	key   string
	id    segments.ID
}

func newFinder() finder {
	const degree = 16
	return finder{btree.NewG(degree, func(a, b posting) bool {
		return cmp.Or(cmp.Compare(a.label, b.label), strings.Compare(a.key, b.key), cmp.Compare(a.id, b.id)) < 0
	})}
}

func (f finder) add(id segments.ID, o *object.Object)    { eachPosting(id, o, f.tree.ReplaceOrInsert) }
func (f finder) remove(id segments.ID, o *object.Object) { eachPosting(id, o, f.tree.Delete) }

func eachPosting(id segments.ID, o *object.Object, change func(posting) (posting, bool)) {
	change(posting{key: o.Key, id: id})
	for _, label := range o.Labels() {
		change(posting{label: label, id: id})
	}
}

// find visits the entries that match a query, perhaps more than once.
func (f finder) find(q diskstore.Query, visit func(segments.ID)) {
	from := func(first posting) {
		f.tree.AscendGreaterOrEqual(first, func(p posting) bool {
			matches := p.label == first.label && strings.HasPrefix(p.key, first.key)
			if matches {
				visit(p.id)
			}
			return matches
		})
	}
	if q.Labels == nil {
		from(posting{key: q.Prefix})
	}
	for _, label := range q.Labels {
		from(posting{label: segments.ID(label)})
	}
}

// shelf is a table of entries with its index. An entry's body may be changed in place, but not its object.
type shelf struct {
	entries map[segments.ID]Entry
	finder
}

func newShelf() shelf { return shelf{map[segments.ID]Entry{}, newFinder()} }

func (s shelf) put(id segments.ID, e Entry) {
	s.take(id)
	s.entries[id] = e
	s.add(id, e.Object)
}

func (s shelf) take(id segments.ID) (Entry, bool) {
	e, ok := s.entries[id]
	if ok {
		delete(s.entries, id)
		s.remove(id, e.Object)
	}
	return e, ok
}
