package store

import (
	"strings"

	"mproxy/segments"
)

// rangeIndex finds the exact ranges of a URL, and its bodies in the parts of the cache that rules make, so that they can be
// dropped when the URL changes.
type rangeIndex struct {
	byURL map[segments.ID]map[segments.ID]struct{}
	urlOf map[segments.ID]segments.ID
}

func newRangeIndex() rangeIndex {
	return rangeIndex{map[segments.ID]map[segments.ID]struct{}{}, map[segments.ID]segments.ID{}}
}

// add records a piece, if its key has more than a URL.
func (x rangeIndex) add(key string, id segments.ID) {
	url, _, ranged := strings.Cut(key, " ")
	if !ranged {
		return
	}
	name := segments.Hash(url)
	if x.byURL[name] == nil {
		x.byURL[name] = map[segments.ID]struct{}{}
	}
	x.byURL[name][id], x.urlOf[id] = struct{}{}, name
}

func (x rangeIndex) has(id segments.ID) bool { return x.urlOf[id] != 0 }

func (x rangeIndex) remove(id segments.ID) {
	name := x.urlOf[id]
	delete(x.urlOf, id)
	delete(x.byURL[name], id)
	if len(x.byURL[name]) == 0 {
		delete(x.byURL, name)
	}
}

func (x rangeIndex) of(url string) map[segments.ID]struct{} { return x.byURL[segments.Hash(url)] }
