package store

import (
	"mproxy/admission"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file keeps the blocks of a large body to one version. Its head is the latest header
// seen. When a head gives way to another version, the old blocks go.

const (
	// maxBlocks bounds the work for one URL. Blocks past 64 GiB are dropped when
	// they are found not to match the head.
	maxBlocks = 1 << 16
	// blocksPerHold bounds the blocks looked at while the lock is held once.
	blocksPerHold = 256
)

// head returns the head of a body, having been shown one of its stored blocks or nil.
func (s *Store) head(base segments.ID, seen *object.Object) *object.Object {
	head, _ := s.heads.Get(base)
	if seen == nil || seen.Block == object.Whole || seen.Size < 0 || head != nil && head.Requested >= seen.Requested {
		return head
	}
	s.heads.Add(base, seen)
	return seen
}

// Head returns the latest header known of a body in blocks, or nil.
func (s *Store) Head(base segments.ID) *object.Object {
	s.mu.Lock()
	defer s.unlock()
	return s.head(base, nil)
}

// SetHead records the header of a response that will be cut into blocks, which make up file. Its
// flight becomes that of its block. It reports false if a later response has shown other bytes, or
// the flight is invalidated.
func (s *Store) SetHead(f *Flight, base, file segments.ID, o *object.Object) bool {
	s.mu.Lock()
	defer s.unlock()
	head, _ := s.heads.Peek(base)
	switch {
	case !f.admits(o), head.Outdates(o):
		return false
	case head != nil && !head.SameVersion(o), head == nil && !o.HasValidator():
		s.forgetBlocks(base, file)
	}
	s.forget(base) // any copy that was kept whole, which would hide the blocks
	s.head(base, o)
	s.rename(f, object.Piece{Base: base, Block: o.Block}.ID())
	return true
}

// Resize completes the headers of blocks that were stored before the body's size was known.
func (s *Store) Resize(w *Watch, base segments.ID, o *object.Object) {
	for first := int64(0); first*segments.BlockSize < o.Size; first += blocksPerHold {
		s.resize(w, base, o, first)
	}
}

func (s *Store) resize(w *Watch, base segments.ID, o *object.Object, first int64) {
	s.mu.Lock()
	defer s.unlock()
	if !w.admits(o) {
		return
	}
	for block := first; block < first+blocksPerHold && block*segments.BlockSize < o.Size; block++ {
		s.refresh(object.Piece{Base: base, Block: block}.ID(), o.At(block))
	}
	s.head(base, o)
}

// Supersede records that the origin no longer has a version, and has nothing in blocks instead.
func (s *Store) Supersede(base, file segments.ID, old *object.Object) {
	s.mu.Lock()
	defer s.unlock()
	if head, _ := s.heads.Peek(base); head.Outdates(old) {
		return
	}
	for w := range s.watches {
		if w.key == old.Key {
			w.invalidated.Store(true)
		}
	}
	s.forgetBlocks(base, file)
}

func (s *Store) forgetBlocks(base, file segments.ID) { s.eachBlock(base, file, s.forget) }

// eachBlock visits a body's stored blocks, and forgets its head. It goes by what the controller
// holds of their file, since a restart loses the head.
func (s *Store) eachBlock(base, file segments.ID, visit func(segments.ID)) {
	last := s.controller.Extent(file)
	if head, ok := s.heads.Peek(base); ok {
		last = max(last, head.Size/segments.BlockSize)
		s.heads.Remove(base)
	}
	for block := range min(max(last, 0)+1, maxBlocks) {
		id := object.Piece{Base: base, Block: block}.ID()
		if s.controller.Where(id) != admission.Origin || s.unmanaged.Contains(id) {
			visit(id)
		}
	}
}

// FirstCached returns the first block from piece to last that is cached or on its way, or else last+1.
func (s *Store) FirstCached(piece object.Piece, last int64) int64 { return s.search(piece, last, true) }

// FirstMissing returns the first block from piece to last that is not cached, or else last+1.
func (s *Store) FirstMissing(piece object.Piece, last int64) int64 {
	return s.search(piece, last, false)
}

func (s *Store) search(piece object.Piece, last int64, cached bool) int64 {
	for end := min(last, piece.Block+maxBlocks); piece.Block <= end; piece.Block += blocksPerHold {
		if block, found := s.searchSome(piece, min(end, piece.Block+blocksPerHold-1), cached); found {
			return block
		}
	}
	return last + 1
}

func (s *Store) searchSome(piece object.Piece, last int64, cached bool) (block int64, found bool) {
	s.mu.Lock()
	defer s.unlock()
	for ; piece.Block <= last; piece.Block++ {
		id := piece.ID()
		stored := s.controller.Where(id) != admission.Origin
		if stored == cached || cached && s.flights[id] != nil {
			return piece.Block, true
		}
	}
	return 0, false
}
