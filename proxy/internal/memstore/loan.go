package memstore

import (
	"bytes"
	"sync"

	"github.com/cespare/xxhash/v2"
)

// This file keeps replies from holding whole bodies in the memory that fetches need. A reply that writes straight
// from a body cannot be made to let go of it, so one may start only while Options.Floor is free. However many of them
// pause, they therefore never hold the floor. Any other reply takes a Loan, which can be evicted.

// floorIsFree reports whether the floor is unused, both of all memory and, if asked, of that for buffers.
func (s *Store) floorIsFree(ofBuffers bool) bool {
	return s.Used() <= s.opts.Limit-s.opts.Floor && (!ofBuffers || s.buffered.Load() <= s.opts.BufferLimit-s.opts.Floor)
}

// MayHold reports whether a reply may hold the body for as long as its viewer likes.
func (b *Body) MayHold() bool { return b.store == nil || b.store.floorIsFree(!b.kept) }

// Loan is one reply's use of a body, which ends early if the memory is needed.
type Loan struct {
	store   *Store
	scratch *Scratch

	mu   sync.Mutex
	body *Body // nil once it is evicted or closed
	// given is the end of what Next last returned. The digests are set by eviction.
	given       int64
	sent, whole Digest
}

// Lend takes over the caller's hold on a body that MayHold has refused. The reply has come as far as offset. The
// loan must be closed.
func (b *Body) Lend(offset int64, risk Risk) *Loan {
	l := &Loan{store: b.store, body: b, given: offset, scratch: NewScratch()}
	if b.File == nil && b.Size <= largeScratch { // A copy this small counts as part of the connection.
		l.body = Borrow(bytes.Clone(b.Data), nil)
		b.Release()
		return l
	}
	b.loans.Add(1)
	b.store.stalled.add(l, stall{body: b, risk: max(risk, b.Risk)})
	return l
}

// Next returns a copy of some bytes from an offset on, valid until the next call. It returns none at the end of the
// body, and ErrLeftBehind after eviction.
func (l *Loan) Next(offset int64) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.body == nil {
		return nil, ErrLeftBehind
	}
	data := l.scratch.Data[:min(int64(len(l.scratch.Data)), l.body.Size-offset)]
	l.given = offset + int64(len(data))
	if l.body.File != nil {
		return data, l.body.ReadFile(data, offset, nil)
	}
	return data[:copy(data, l.body.Data[offset:])], nil
}

// Digests describe what an evicted loan had given out, and its whole body.
func (l *Loan) Digests() (sent, whole Digest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sent, l.whole
}

func (l *Loan) evict() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if b := l.body; b != nil {
		sum := xxhash.New()
		_, err := b.CopyRange(sum, 0, l.given)
		l.sent = Digest{err == nil, l.given, sum.Sum64()}
		if b.File == nil {
			l.whole = DigestOf(b.Data)
		}
	}
	l.end()
}

func (l *Loan) end() {
	if l.body != nil {
		l.store.stalled.remove(l)
		l.body.loans.Add(-1)
		l.body.Release()
		l.body = nil
	}
}

// Close lets go of the body.
func (l *Loan) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.end()
	l.scratch.Release()
	l.scratch = nil
}
