package memstore

import (
	"errors"
	"io"
	"slices"
	"sync"
)

// firstGuess is the room made for a body of unknown length.
const firstGuess = 32 << 10

var (
	// ErrAbandoned means that the last reader of a stream has left.
	ErrAbandoned = errors.New("every reader has left")
	// ErrLeftBehind means that a stream has moved on too far for a reader, or that the buffer has been evicted.
	ErrLeftBehind = errors.New("the viewer fell too far behind the others")
)

// Buffer receives a body from one writer while any number of readers follow it,
// each at its own pace.
//
// It starts as one chunk, which holds the whole body. A body of unknown length may go
// on into further chunks. The earlier ones are then let go, at the fastest reader's pace.
type Buffer struct {
	store *Store
	// data is the writer's view of the last chunk.
	data []byte

	mu struct {
		sync.Mutex
		changed sync.Cond
		chunks  []chunk
		readers map[*Reader]struct{}
		end     error // io.EOF once the body is whole
		sliding bool
		// lent is what the buffer counts against the store's limit on lending. If it is zero, readers get copies.
		lent int64
		// evictable is set if readers could go on without the buffer, and evicted once they must.
		evictable, evicted bool
		risk               Risk
	}
}

// chunk is the part of a body from start on. Its memory lasts while anyone holds room.
type chunk struct {
	room    *Body
	start   int64
	visible []byte
}

func (c *chunk) end() int64 { return c.start + int64(len(c.visible)) }

// NewBuffer returns a buffer that holds no memory yet. Its writer must call Finish.
func (s *Store) NewBuffer() *Buffer {
	b := &Buffer{store: s}
	b.mu.changed.L, b.mu.readers = &b.mu.Mutex, map[*Reader]struct{}{}
	return b
}

// Reserve makes room for a body of the given size, or -1 if that is unknown. It
// reports false if the store is full.
func (b *Buffer) Reserve(size int64) bool {
	if size < 0 {
		size = firstGuess
	}
	return b.Grow(int(size))
}

// Grow moves the only chunk into room for size bytes. It reports false if the store is full.
func (b *Buffer) Grow(size int) bool {
	room := b.store.allocate(size)
	if room == nil {
		return false
	}
	b.data = append(room.Data, b.data...)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dropChunks(len(b.mu.chunks))
	b.mu.chunks = append(b.mu.chunks, chunk{room, 0, b.data})
	b.mu.lent = b.store.relend(b.mu.lent, int64(size))
	return true
}

func (b *Buffer) dropChunks(n int) {
	for _, c := range b.mu.chunks[:n] {
		c.room.Release()
	}
	b.mu.chunks = slices.Delete(b.mu.chunks, 0, n)
}

// Fill reads from r until the last chunk is full, showing readers the bytes as they come.
// The last of them stay hidden until Finish, so that the writer can store the body
// before any reader is done with it.
func (b *Buffer) Fill(r io.Reader) error {
	for !b.Full() {
		err := b.read(r)
		switch {
		case b.Full():
			return nil
		case err == io.EOF: //nolint:errorlint // a Reader returns it bare
			err = io.ErrUnexpectedEOF
		}
		b.show(nil)
		if err != nil {
			return err
		}
	}
	return nil
}

// Step reads from r once, and shows readers what came. The last chunk must not be full.
func (b *Buffer) Step(r io.Reader) error {
	defer b.show(nil)
	return b.read(r)
}

func (b *Buffer) read(r io.Reader) error {
	n, err := r.Read(b.data[len(b.data):cap(b.data)])
	b.data = b.data[:len(b.data)+n]
	return err
}

// Capacity returns the size of the last chunk. Only the writer may call it.
func (b *Buffer) Capacity() int { return cap(b.data) }

// Full reports whether the last chunk has no more room.
func (b *Buffer) Full() bool { return len(b.data) == cap(b.data) }

// Last returns the bytes of the last chunk, as a body that the caller must release.
func (b *Buffer) Last() *Body {
	b.mu.Lock()
	defer b.mu.Unlock()
	return newBody(&Body{Data: b.data, Size: int64(len(b.data)), store: b.store}, b.mu.chunks[len(b.mu.chunks)-1].room.Retain().Release)
}

// Slide adds a chunk of the given size, once some reader has come to the last one. It lets
// go of the chunks that all have passed, or that end more than lag bytes back.
func (b *Buffer) Slide(size int, lag int64) error {
	room := b.store.allocateAnyway(size)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mu.sliding = true
	last := b.mu.chunks[len(b.mu.chunks)-1]
	slowest, fastest := b.readerOffsets()
	for len(b.mu.readers) > 0 && fastest < last.start && !b.mu.evicted {
		b.markStalled()
		b.mu.changed.Wait()
		slowest, fastest = b.readerOffsets()
	}
	if b.store.stalled.remove(b); b.mu.evicted {
		room.Release()
		return ErrAbandoned
	}
	b.data = room.Data
	b.mu.chunks = append(b.mu.chunks, chunk{room, last.end(), nil})
	passed := 0
	for passed < len(b.mu.chunks)-1 && b.mu.chunks[passed].end() <= max(slowest, last.end()-lag) {
		passed++
	}
	b.dropChunks(passed)
	if len(b.mu.readers) == 0 {
		return ErrAbandoned
	}
	return nil
}

func (b *Buffer) readerOffsets() (slowest, fastest int64) {
	slowest = 1 << 62
	for r := range b.mu.readers {
		slowest, fastest = min(slowest, r.offset), max(fastest, r.offset)
	}
	return slowest, fastest
}

// Readers returns how many readers are open.
func (b *Buffer) Readers() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.mu.readers)
}

func (b *Buffer) show(end error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := len(b.mu.chunks); n > 0 {
		b.mu.chunks[n-1].visible = b.data
	}
	b.mu.end = end
	b.mu.changed.Broadcast()
	if end != nil && len(b.mu.readers) > 0 {
		b.markStalled()
	}
	b.freeIfDone()
}

func (b *Buffer) freeIfDone() {
	if b.mu.end != nil && len(b.mu.readers) == 0 {
		b.dropChunks(len(b.mu.chunks))
		b.store.stalled.remove(b)
		b.mu.lent = b.store.relend(b.mu.lent, 0)
	}
}

// Finish shows readers the end of the body, or the error that broke it.
func (b *Buffer) Finish(err error) {
	if err == nil {
		err = io.EOF
	}
	b.show(err)
}
