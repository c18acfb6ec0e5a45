package fill

import (
	"sync"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/segments"
)

const (
	// lingerTime is how long a response that ignored Range stays open for the next range to be asked for.
	lingerTime = 10 * time.Second
	// maxSkipped is the most cached blocks that a transfer is read through. Past that, a new request is cheaper.
	maxSkipped = 16
)

// transfers keeps responses open between blocks. Each stays open while any reply that
// has read from it is running, however long its viewer pauses.
type transfers struct {
	mu sync.Mutex
	// parked has the transfers that anyone may take, by the ID of their next block.
	parked map[segments.ID]*transfer
	// readers counts the replies that depend on each body without validators. No other response may replace its blocks.
	readers map[segments.ID]int
}

// parking is the part of a transfer that the lock of transfers guards.
type parking struct {
	holders int
	// next is the block at which it is parked, or zero while it is in use or closed.
	next int64
}

// hand gives a request a hold that has been taken on a transfer, which may be nil, in place of its earlier one.
func (ts *transfers) hand(r *Request, t *transfer) {
	if r.transfer != nil {
		ts.release(r.transfer)
	}
	r.transfer = t
}

func (ts *transfers) release(t *transfer) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t.holders--
	ts.closeIfIdle(t)
}

func (ts *transfers) park(t *transfer) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t.next = t.offset / segments.BlockSize
	if id := t.nextID(); t.public && ts.parked[id] == nil {
		ts.parked[id] = t
	}
	ts.closeIfIdle(t)
}

func (t *transfer) nextID() segments.ID { return object.Piece{Base: t.base, Block: t.next}.ID() }

func (ts *transfers) unpark(t *transfer) {
	if id := t.nextID(); ts.parked[id] == t {
		delete(ts.parked, id)
	}
	t.next = 0
}

// closeIfIdle closes a parked transfer that no reply holds: at once, or after lingerTime if it may be costly to replace.
func (ts *transfers) closeIfIdle(t *transfer) {
	if t.holders > 0 || t.next == 0 {
		return
	}
	f, block, linger := t.filler, t.next, time.Duration(0)
	if t.ignoredRange && t.public {
		linger = lingerTime
	}
	f.opts.Spawn(func() {
		sleep(f.opts.Context, linger)
		if ts.takeIf(t, func() bool { return t.holders == 0 && t.next == block }) {
			_ = t.Close() // Nobody has come for the rest.
		}
	})
}

// takeIf takes a transfer out of parking if a condition holds, which is tested under the lock.
func (ts *transfers) takeIf(t *transfer, condition func() bool) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if !condition() {
		return false
	}
	ts.unpark(t)
	t.holders++
	return true
}

// claim takes a transfer out of parking for a request, if it can still bring a block.
func (ts *transfers) claim(r *Request, t *transfer, block int64) bool {
	claimed := ts.takeIf(t, func() bool { return t.isParkedBefore(block) })
	if claimed {
		ts.hand(r, t)
	}
	return claimed
}

func (t *transfer) isParkedBefore(block int64) bool {
	return 0 < t.next && t.next <= block && block*segments.BlockSize < t.end && (block-t.next <= maxSkipped || t.ignoredRange || t.irreplaceable)
}

// canBring reports whether a transfer is parked at a block, or near enough before it.
func (ts *transfers) canBring(t *transfer, block int64) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return t.isParkedBefore(block)
}

func (ts *transfers) parkedAt(piece object.Piece) *transfer {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return ts.parked[piece.ID()]
}

// findTransfer returns an open response that can bring an attempt's block, or nil. The reply's own comes first.
func (f *Filler) findTransfer(a *attempt) *transfer {
	if own := a.request.transfer; own != nil && a.Version != nil && own.d.SameVersion(a.Version) && f.transfers.canBring(own, a.Piece.Block) {
		return own
	}
	t := f.transfers.parkedAt(a.Piece)
	if t == nil || a.Mode >= decide.Exact || t.watch.Invalidated() ||
		a.AcceptShared(t.d.Object, f.store.Head(t.base), false).Mode != decide.Blocks || !f.isPermitted(a, store.Entry{Object: t.d.Object}) ||
		a.TestFor(t.d.Object, true) > decide.Audit {
		return nil
	}
	return t
}

// countReaders adds to the number of replies that depend on a body without validators, and returns that number.
func (ts *transfers) countReaders(base segments.ID, add int) int {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	n := ts.readers[base] + add
	if ts.readers[base] = n; n == 0 {
		delete(ts.readers, base)
	}
	return n
}
