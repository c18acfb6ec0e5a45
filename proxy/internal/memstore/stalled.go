package memstore

import (
	"cmp"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
)

// This file keeps slow viewers from holding the memory that new fetches need. A buffer that only waits for its
// readers is stalled, and so is a loan. When memory is short it is evicted, and its readers go on from somewhere else.

// stalledGrace is how long readers have to finish before their buffer may be evicted. Those whose replies would
// break have breakingGrace.
const stalledGrace, breakingGrace = 100 * time.Millisecond, 2 * time.Second

// Digest identifies the first bytes of a body.
type Digest struct {
	Known  bool
	Length int64
	Sum    uint64
}

// DigestOf returns the digest of all of data.
func DigestOf(data []byte) Digest { return Digest{true, int64(len(data)), xxhash.Sum64(data)} }

// Risk is how likely a reply is to break if it loses its memory. The least is evicted first.
type Risk uint8

// The risks.
const (
	Resumable Risk = iota
	MayBreak
	Breaks
)

// evictable is a Buffer or a Loan.
type evictable interface{ evict() }

// stalledHolders is the set of what may be evicted. Its lock is taken after a member's, and never before.
type stalledHolders struct {
	mu      sync.Mutex
	holders map[evictable]stall
}

type stall struct {
	since   time.Time
	risk    Risk
	readers int
	body    *Body // set for a loan
}

func (s *stalledHolders) add(e evictable, how stall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.holders[e]; !known {
		how.since = time.Now()
		s.holders[e] = how
	}
}

func (s *stalledHolders) remove(e evictable) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.holders, e)
}

// evictOne evicts the holder at the least risk, then with the fewest readers, then the oldest. It reports false if
// there is none.
func (s *stalledHolders) evictOne() bool {
	s.mu.Lock()
	var victim evictable
	var least stall
	now := time.Now()
	for e, c := range s.holders {
		if age := now.Sub(c.since); age < stalledGrace || c.risk == Breaks && age < breakingGrace {
			continue
		}
		if c.body != nil {
			if c.readers = int(c.body.loans.Load()); int(c.body.holders.Load()) > c.readers {
				continue // Something else holds the body, so nothing would be freed.
			}
		}
		if victim == nil || cmp.Or(cmp.Compare(c.risk, least.risk), cmp.Compare(c.readers, least.readers), c.since.Compare(least.since)) < 0 {
			victim, least = e, c
		}
	}
	s.mu.Unlock()
	if victim != nil {
		victim.evict()
	}
	return victim != nil
}

// Digest describes the bytes that readers can see. It is zero once the buffer has let go of its start.
func (b *Buffer) Digest() Digest {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.mu.chunks) == 0 || b.mu.chunks[0].start != 0 || b.mu.end != nil {
		return Digest{}
	}
	first := b.mu.chunks[0].visible
	return Digest{true, int64(len(first)), xxhash.Sum64(first)}
}

// AllowEviction says that the buffer's readers can go on without it.
func (b *Buffer) AllowEviction(risk Risk) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mu.evictable, b.mu.risk = true, risk
}

// markStalled offers the buffer for eviction. That would free nothing while its memory is lent to a reader.
func (b *Buffer) markStalled() {
	if b.mu.evictable && !b.mu.evicted && b.mu.lent == 0 && len(b.mu.chunks) > 0 && b.mu.chunks[0].start == 0 {
		b.store.stalled.add(b, stall{risk: b.mu.risk, readers: len(b.mu.readers)})
	}
}

// evict frees a buffer that is still stalled. Each reader keeps a digest of what it has been given.
func (b *Buffer) evict() {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := &b.store.stalled
	s.mu.Lock()
	_, stalled := s.holders[b]
	delete(s.holders, b)
	s.mu.Unlock()
	if !stalled {
		return
	}
	first := b.mu.chunks[0].visible
	for r := range b.mu.readers {
		if r.given <= int64(len(first)) {
			r.digest = DigestOf(first[:r.given])
		}
	}
	b.dropChunks(len(b.mu.chunks))
	b.mu.evicted = true
	b.mu.changed.Broadcast()
}

// relend changes what one buffer lends to its readers, and returns the new amount. That is zero if
// lent buffers would take more than a quarter of the limit on buffers, or any of the floor.
func (s *Store) relend(before, wanted int64) int64 {
	if s.lent.Add(wanted-before) > s.opts.BufferLimit/4 || wanted > 0 && !s.floorIsFree(true) {
		s.lent.Add(-wanted)
		return 0
	}
	return wanted
}
