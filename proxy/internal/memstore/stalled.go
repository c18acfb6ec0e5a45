package memstore

import (
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
)

// This file keeps slow viewers from holding the memory that new fetches need. A buffer that only waits for its
// readers is stalled. When memory is short it is evicted, and its readers go on from somewhere else.

// stalledGrace is how long readers have to finish before their buffer may be evicted.
const stalledGrace = 100 * time.Millisecond

// Digest identifies the first bytes of a body.
type Digest struct {
	Known  bool
	Length int64
	Sum    uint64
}

// stalledBuffers is the set of buffers that may be evicted. Its lock is taken after a buffer's, and never before.
type stalledBuffers struct {
	mu      sync.Mutex
	buffers map[*Buffer]stall
}

type stall struct {
	since   time.Time
	readers int
}

func (s *stalledBuffers) add(b *Buffer, readers int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.buffers[b]; !known {
		s.buffers[b] = stall{time.Now(), readers}
	}
}

func (s *stalledBuffers) remove(b *Buffer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.buffers, b)
}

// evictOne evicts the buffer with the fewest readers, and of those the oldest. It reports false if there is none.
func (s *stalledBuffers) evictOne() bool {
	s.mu.Lock()
	var victim *Buffer
	var least stall
	latest := time.Now().Add(-stalledGrace)
	for b, stall := range s.buffers {
		if stall.since.Before(latest) && (victim == nil || stall.readers < least.readers || stall.readers == least.readers && stall.since.Before(least.since)) {
			victim, least = b, stall
		}
	}
	s.mu.Unlock()
	if victim != nil {
		victim.evict()
	}
	return victim != nil
}

// AllowEviction says that the buffer's readers can go on without it.
func (b *Buffer) AllowEviction() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mu.evictable = true
}

// markStalled offers the buffer for eviction. That would free nothing while its memory is lent to a reader.
func (b *Buffer) markStalled() {
	if b.mu.evictable && !b.mu.evicted && b.mu.lent == 0 && len(b.mu.chunks) > 0 && b.mu.chunks[0].start == 0 {
		b.store.stalled.add(b, len(b.mu.readers))
	}
}

// evict frees a buffer that is still stalled. Each reader keeps a digest of what it has been given.
func (b *Buffer) evict() {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := &b.store.stalled
	s.mu.Lock()
	_, stalled := s.buffers[b]
	delete(s.buffers, b)
	s.mu.Unlock()
	if !stalled {
		return
	}
	first := b.mu.chunks[0].visible
	for r := range b.mu.readers {
		if r.given <= int64(len(first)) {
			r.digest = Digest{true, r.given, xxhash.Sum64(first[:r.given])}
		}
	}
	b.dropChunks(len(b.mu.chunks))
	b.mu.evicted = true
	b.mu.changed.Broadcast()
}

// relend changes what one buffer lends to its readers, and returns the new amount. That is zero if
// lent buffers would take more than a quarter of the limit on buffers.
func (s *Store) relend(before, wanted int64) int64 {
	if s.lent.Add(wanted-before) > s.opts.BufferLimit/4 {
		s.lent.Add(-wanted)
		return 0
	}
	return wanted
}
