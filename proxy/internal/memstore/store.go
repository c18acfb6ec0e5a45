// Package memstore holds bodies in memory and counts every byte of them. It does not decide what to keep or evict.
package memstore

import (
	"bytes"
	"sync"
	"sync/atomic"
)

const (
	// minArenaBody is the smallest body kept behind a file descriptor. From about
	// here sendfile costs less than a write from the heap.
	minArenaBody = 64 << 10
	pageSize     = 4096
)

// Options configure a Store.
type Options struct {
	// Buffers may grow until Limit bytes are in use, or until they alone take BufferLimit.
	Limit, BufferLimit int64
	// Floor is the part of each limit that replies cannot keep from fetches.
	Floor int64
	// Reclaim, if set, is asked to free some bodies when a buffer would pass Limit.
	Reclaim func()
}

// Store allocates memory for bodies, up to a limit. It is safe for concurrent use.
type Store struct {
	opts           Options
	used, buffered atomic.Int64
	// lent is the bytes of the buffers whose readers write straight from them.
	lent    atomic.Int64
	stalled stalledHolders
	arena   *arena // nil where the system has none
	spares  pool
	// reclaiming serialises calls of Reclaim, so that each caller waits until what the previous one evicted is
	// freed.
	reclaiming sync.Mutex
}

// New returns an empty store.
func New(opts Options) *Store {
	return &Store{opts: opts, arena: newArena(), stalled: stalledHolders{holders: map[evictable]stall{}}}
}

// Close frees the store. Bodies that are still being read may fail.
func (s *Store) Close() error { return s.arena.close() }

// Used returns the bytes in buffers and bodies that someone still holds.
func (s *Store) Used() int64 { return s.used.Load() }

// Cost returns the memory that Keep takes for a body of the given size.
func Cost(size int64) int64 {
	if size < minArenaBody {
		return size
	}
	return (size + pageSize - 1) / pageSize * pageSize
}

// Adopt makes a body of data, which must not change afterwards.
func (s *Store) Adopt(data []byte) *Body {
	size := int64(len(data))
	s.used.Add(size)
	return newBody(&Body{Data: data, Size: size, store: s, kept: true}, func() { s.used.Add(-size) })
}

// Keep returns a copy of a body in the form that is cheapest to hold and to send.
func (s *Store) Keep(b *Body) (*Body, error) {
	if b.kept {
		return b.Retain(), nil
	}
	if b.Size >= minArenaBody && s.arena != nil {
		if kept, err := s.copyToArena(b); err == nil {
			return kept, nil
		}
	}
	data := bytes.NewBuffer(make([]byte, 0, b.Size))
	if _, err := b.WriteTo(data); err != nil {
		return nil, err
	}
	return s.Adopt(data.Bytes()), nil
}

func (s *Store) copyToArena(b *Body) (*Body, error) {
	offset, err := s.arena.write(b)
	if err != nil {
		return nil, err
	}
	size := b.Size
	s.used.Add(Cost(size))
	return newBody(&Body{File: s.arena.file, Offset: offset, Size: size, store: s, kept: true}, func() {
		s.arena.drop(offset, size)
		s.used.Add(-Cost(size))
	}), nil
}

// Charge counts memory that is held elsewhere for bodies in transit, or uncounts it if bytes is negative.
func (s *Store) Charge(bytes int64) {
	s.used.Add(bytes)
	if bytes > 0 {
		s.makeRoom()
	}
}

// Reserve is Charge for memory that is not yet taken. It counts nothing and reports false if that would pass the
// limit even without the stalled holders.
func (s *Store) Reserve(bytes int64) bool {
	s.used.Add(bytes)
	for !s.makeRoom() {
		if !s.stalled.evictOne() {
			s.used.Add(-bytes)
			return false
		}
	}
	return true
}

func (s *Store) chargeBuffer(capacity int) {
	s.used.Add(int64(capacity))
	s.buffered.Add(int64(capacity))
}

// makeRoom reports whether what is in use is within the limit, after evicting if need be.
func (s *Store) makeRoom() bool {
	if s.Used() <= s.opts.Limit {
		return true
	}
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	if s.Used() > s.opts.Limit && s.opts.Reclaim != nil {
		s.opts.Reclaim()
	}
	return s.Used() <= s.opts.Limit
}

// allocate returns a body whose Data is empty, with room for exactly size bytes. It
// returns nil if that would pass a limit even without the stalled holders.
func (s *Store) allocate(size int) *Body {
	_, capacity := class(size)
	s.chargeBuffer(capacity)
	for s.buffered.Load() > s.opts.BufferLimit || !s.makeRoom() {
		if !s.stalled.evictOne() {
			s.chargeBuffer(-capacity)
			return nil
		}
	}
	return s.take(size, capacity)
}

// allocateAnyway is like allocate, but ignores the limits. It is for a stream in progress, which frees as much as
// it allocates.
func (s *Store) allocateAnyway(size int) *Body {
	_, capacity := class(size)
	s.chargeBuffer(capacity)
	return s.take(size, capacity)
}

// take returns a buffer whose capacity the caller has already counted with chargeBuffer.
func (s *Store) take(size, capacity int) *Body {
	buffer := s.spares.get(capacity, min(s.opts.Limit-s.Used(), s.opts.BufferLimit-s.buffered.Load()))
	return Borrow(buffer[:0:size], func() {
		s.chargeBuffer(-capacity)
		s.spares.put(buffer)
	})
}

// Trim frees the spare buffers that have not been needed since it was last called.
func (s *Store) Trim() { s.spares.trim() }
