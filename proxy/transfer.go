package proxy

import (
	"fmt"
	"io"
	"net/http"
	"time"

	"mproxy/segments"
)

// runPatience is how long a response is held open for its next block to be wanted.
const runPatience = 10 * time.Second

// transfer moves a response's body into the flights of its pieces.
type transfer struct {
	*Proxy
	request
	base   segments.ID
	viewer segments.ID
	store  bool
	body   io.ReadCloser
	// offset and end bound what is left of the response, within the whole.
	offset, end int64
}

// run fills a flight. If the response goes on into further blocks, each gets a
// flight in turn, which waits to be wanted: a film is fetched at its viewer's pace.
func (t *transfer) run(f *flight, o *object) {
	defer func() {
		_ = t.body.Close() // all that is wanted has been read
		if f != nil {      // a panic
			t.cache.land(f, errAborted, nil)
		}
	}()
	err := t.skipTo(f, o)
	for f != nil {
		if err != nil {
			t.cache.land(f, err, nil)
			f = nil
			return
		}
		if f, o = t.fill(f, o); f != nil && !t.await(f) {
			err = errAborted
		}
	}
}

// skipTo reads up to an object's block, for an origin that ignores Range. The
// blocks on the way are paid for, so they are offered to the cache too.
func (t *transfer) skipTo(target *flight, o *object) error {
	for t.offset < o.offset() {
		passed := *o
		passed.block = t.offset / segments.BlockSize
		t.cache.mu.Lock()
		id := piece{t.base, passed.block}.id()
		var f *flight
		if !t.cache.has(id) && !target.doomed {
			f = t.cache.launch(id, o.key, false)
		}
		t.cache.unlock()
		if f != nil && f.buffer.Reserve(segments.BlockSize) {
			if _, err := t.fillOne(f, &passed, false); err != nil {
				return err
			}
			continue
		}
		if f != nil {
			t.cache.land(f, errAborted, nil)
		}
		if _, err := io.CopyN(io.Discard, t.body, segments.BlockSize); err != nil {
			return fmt.Errorf("skipping to the range: %w", io.ErrUnexpectedEOF)
		}
		t.offset += segments.BlockSize
	}
	return nil
}

// fill completes one flight, and returns that of the next block if there is one.
func (t *transfer) fill(f *flight, o *object) (*flight, *object) {
	next, _ := t.fillOne(f, o, o.block != whole) // the flight's readers hear of any error
	if next == nil {
		return nil, nil
	}
	return next, next.outcome.object
}

func (t *transfer) fillOne(f *flight, o *object, goOn bool) (next *flight, err error) {
	c := t.cache
	body, err := f.buffer.Fill(t.body, segments.MaxWholeSize, func() {
		c.mu.Lock()
		defer c.unlock()
		c.shut(f)
	})
	if body == nil {
		c.land(f, err, nil)
		return nil, err
	}
	defer body.Release()
	if t.offset += body.Size; t.offset == t.end {
		_, _ = t.body.Read(make([]byte, 1)) // seeing the end lets the connection be reused
	}
	if o.size < 0 {
		sized := *o
		sized.size, o = body.Size, &sized
	}
	c.land(f, nil, func() {
		pc := piece{t.base, o.block}
		*c.stamp(f.id)++ // whoever has just missed it looks again, even if it is kept under another ID
		outdated := o.block != whole && c.latestVersion(t.base, o).outdates(o)
		if t.store && !outdated {
			wish := t.wishFor(pc, o, t.viewer)
			if wish.Partial = wish.Partial && goOn; o.block == whole && o.status != http.StatusOK && o.status != http.StatusPartialContent {
				wish.ID = f.id // an error stands for the piece that was asked for
			}
			if wish.Prefetched = t.purpose == toPrefetch && f.joined == 0; t.purpose == toPrefetch && !wish.Prefetched {
				t.count.prefetchJoined.Add(body.Size)
			}
			if t.purpose == toPin {
				c.apply(c.controller.Pin(wish.ID, true), 0, entry{})
			}
			c.store(&wish, entry{o, body})
		}
		if pc.block++; goOn && t.offset < t.end && !c.has(pc.id()) {
			next = t.prepare(pc, *o)
		}
	})
	return next, nil
}

// prepare launches the flight of a block that the response goes on to. The cache is locked.
func (t *transfer) prepare(pc piece, o object) *flight {
	buffer := t.cache.memory.NewBuffer()
	if !buffer.Reserve(min(segments.BlockSize, t.end-t.offset)) {
		return nil
	}
	f := t.cache.launch(pc.id(), o.key, true)
	f.buffer, o.block = buffer, pc.block
	f.announce(outcome{entry: entry{object: &o}, originStatus: http.StatusPartialContent})
	return f
}

// await reports whether someone joins a flight in time.
func (t *transfer) await(f *flight) bool {
	select {
	case <-f.wanted:
		return true
	case <-time.After(runPatience):
	case <-t.ctx.Done():
	}
	t.cache.mu.Lock()
	defer t.cache.unlock()
	t.cache.shut(f)
	return f.joined > 0
}
