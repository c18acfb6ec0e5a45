package replay

import (
	"slices"
	"strings"

	"mproxy/segments"
)

// numbering gives each ID the next number, on first sight. IDs are hashes already, so it
// is a bare open-addressed table, which unlike a map can be asked to fetch slots ahead.
type numbering struct {
	slots   []numbered // a power of two, at most half full
	count   uint32
	touched segments.ID // keeps touch from being optimised away
}

type numbered struct {
	id     segments.ID
	number uint32 // plus one; zero in an empty slot
}

// touch brings the slots of some IDs into the processor's cache, and makes room for them.
func (n *numbering) touch(ids []segments.ID) {
	if 2*(int(n.count)+len(ids)) > len(n.slots) {
		old := n.slots
		n.slots = make([]numbered, max(4*len(old), 4*lookAhead))
		for _, slot := range old {
			if slot.number != 0 {
				*n.find(slot.id) = slot
			}
		}
	}
	for _, id := range ids {
		n.touched ^= n.slots[int(id)&(len(n.slots)-1)].id
	}
}

func (n *numbering) find(id segments.ID) *numbered {
	for i := int(id); ; i++ {
		if slot := &n.slots[i&(len(n.slots)-1)]; slot.number == 0 || slot.id == id {
			return slot
		}
	}
}

// number returns the number of an ID that has been touched.
func (n *numbering) number(id segments.ID) (number uint32, isNew bool) {
	slot := n.find(id)
	if isNew = slot.number == 0; isNew {
		n.count++
		*slot = numbered{id, n.count}
	}
	return slot.number - 1, isNew
}

// textArena copies many short strings into few allocations.
type textArena struct{ block strings.Builder }

func (a *textArena) clone(s string) string {
	const blockSize = 1 << 16
	if a.block.Cap()-a.block.Len() < len(s) {
		a.block = strings.Builder{}
		a.block.Grow(max(blockSize, len(s)))
	}
	a.block.WriteString(s)
	return a.block.String()[a.block.Len()-len(s):]
}

// appendDoubling is append without its many small steps, each of which copies everything.
func appendDoubling[T any](list []T, item T) []T {
	if len(list) == cap(list) {
		list = slices.Grow(list, len(list))
	}
	return append(list, item)
}
