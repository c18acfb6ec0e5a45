package memstore

import "context"

// Reader follows a Buffer.
type Reader struct {
	buffer *Buffer
	offset int64 // guarded by buffer.mu: all before it has been sent
	// room holds the memory that Next last returned.
	room *Body
	// scratch has a copy of what Next last returned, if the buffer's own memory may not be lent.
	scratch *Scratch
	// These are guarded by buffer.mu too. given is the end of what Next last returned.
	interrupted bool
	given       int64
	digest      Digest
}

// NewReader returns a reader, which must be closed. It may be called only before Finish.
func (b *Buffer) NewReader() *Reader {
	r := &Reader{buffer: b}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mu.readers[r] = struct{}{}
	return r
}

// Next returns the bytes that have arrived from offset on, valid until the next
// call. If there are none it waits, calling idle first. At the end it returns
// io.EOF, or the error that broke the body.
func (r *Reader) Next(offset int64, idle func()) ([]byte, error) {
	data, err := r.next(offset, idle == nil)
	if data == nil && err == nil {
		idle()
		return r.next(offset, true)
	}
	return data, err
}

func (r *Reader) next(offset int64, wait bool) ([]byte, error) {
	mu := &r.buffer.mu
	mu.Lock()
	defer mu.Unlock()
	r.offset = offset
	r.hold(nil)
	if mu.sliding {
		mu.changed.Broadcast()
	}
	for !r.interrupted {
		if mu.evicted {
			return nil, ErrLeftBehind
		}
		for _, c := range mu.chunks {
			if offset < c.start {
				return nil, ErrLeftBehind
			} else if offset < c.end() {
				data := r.take(c, offset)
				r.given = offset + int64(len(data))
				return data, nil
			}
		}
		if mu.end != nil || !wait {
			return nil, mu.end
		}
		mu.changed.Wait()
	}
	return nil, context.Canceled
}

// take returns a chunk's bytes from an offset. A viewer may pause for minutes while they are being
// written, so they are copied unless the buffer is one of the few that can afford to wait.
func (r *Reader) take(c chunk, offset int64) []byte {
	data := c.visible[offset-c.start:]
	if r.buffer.mu.lent > 0 || cap(c.room.Data) <= largeScratch {
		r.hold(c.room.Retain())
		return data
	}
	if r.scratch == nil {
		r.scratch = NewScratch()
	}
	return r.scratch.Data[:copy(r.scratch.Data, data)]
}

// Digest describes what the reader had been given when its buffer was evicted. It is zero if that has not happened.
func (r *Reader) Digest() Digest {
	r.buffer.mu.Lock()
	defer r.buffer.mu.Unlock()
	return r.digest
}

// Interrupt makes Next fail from now on. Unlike the other methods, it may be called from any goroutine.
func (r *Reader) Interrupt() {
	mu := &r.buffer.mu
	mu.Lock()
	defer mu.Unlock()
	r.interrupted = true
	mu.changed.Broadcast()
}

func (r *Reader) hold(room *Body) {
	if r.room != nil {
		r.room.Release()
	}
	r.room = room
}

// Close lets go of the buffer.
func (r *Reader) Close() {
	b := r.buffer
	b.mu.Lock()
	defer b.mu.Unlock()
	r.hold(nil)
	r.scratch.Release()
	r.scratch = nil
	delete(b.mu.readers, r)
	if b.mu.sliding {
		b.mu.changed.Broadcast()
	}
	b.freeIfDone()
}
