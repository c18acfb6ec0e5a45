package wire

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/proxy/internal/memstore"
)

const (
	// A quick viewer's records are sent largeSlice at a time. Others get one record at a
	// time, so that what waits for a slow one takes little memory, and delays no other stream.
	smallSlice, largeSlice = 16 << 10, 256 << 10
	// A viewer is quick once it has taken quickAfter bytes with no wait as long as slowWait.
	quickAfter, slowWait = 512 << 10, 100 * time.Millisecond
	// maxLargeBuffers bounds the large buffers in use.
	maxLargeBuffers = 128
	// longestHold is how long records may wait for others that were expected.
	longestHold = 4 * time.Millisecond
	// framingRoom is room for the records' and frames' own bytes.
	framingRoom = 4 << 10
)

var (
	smallBuffers = sync.Pool{New: func() any { return new(make([]byte, 0, smallSlice)) }}
	largeBuffers = sync.Pool{New: func() any { return new(make([]byte, 0, largeSlice+framingRoom)) }}
	largeInUse   atomic.Int32
)

// getBuffer returns an empty buffer, which is large only if that is wanted and the limit allows it.
func getBuffer(large bool) *[]byte {
	pool := &smallBuffers
	if large && largeInUse.Load() < maxLargeBuffers {
		pool = &largeBuffers
		largeInUse.Add(1)
	}
	buffer, _ := pool.Get().(*[]byte)
	return buffer
}

func putBuffer(buffer *[]byte) {
	if *buffer = (*buffer)[:0]; cap(*buffer) == smallSlice {
		smallBuffers.Put(buffer)
		return
	}
	largeInUse.Add(-1)
	largeBuffers.Put(buffer)
}

// gatherer sits below crypto/tls and joins its records, which would each cost a system call, into large writes.
// It holds records back only while more are known to be coming.
type gatherer struct {
	net.Conn
	// sentSinceStall counts the bytes sent since a write last took longer than slowWait.
	sentSinceStall atomic.Int64

	mu       sync.Mutex
	expected int
	buffer   *[]byte
	timer    *time.Timer // It sends the buffer if the expected bytes do not come.
	err      error
}

func (g *gatherer) quick() bool { return g.sentSinceStall.Load() >= quickAfter }

// expect says that some bytes are about to be written. If flow control may hold them up, mayStall must
// be set, so that the records already gathered wait no longer than longestHold.
func (g *gatherer) expect(bytes int, mayStall bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if mayStall && g.timer == nil {
		g.timer = time.AfterFunc(longestHold, g.stopExpecting)
	}
	if g.buffer == nil && (bytes < smallSlice/2 || g.quick()) {
		g.buffer = getBuffer(bytes >= smallSlice/2)
	}
	if g.buffer != nil {
		if bytes < smallSlice { // This is a playlist or a chunk, which must not wait for a segment's bytes
			g.expected = 0
		}
		if g.expected += bytes; mayStall {
			g.timer.Reset(longestHold)
		}
	}
}

// stopExpecting sends what has been gathered, without waiting for more.
func (g *gatherer) stopExpecting() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.expected = 0
	g.flush()
}

func (g *gatherer) Write(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.buffer != nil && len(*g.buffer)+len(p) > cap(*g.buffer) {
		g.send(*g.buffer)
		*g.buffer = (*g.buffer)[:0]
	}
	if g.expected -= len(p); g.buffer == nil || len(p) > cap(*g.buffer) {
		g.send(p)
	} else {
		*g.buffer = append(*g.buffer, p...)
	}
	if g.expected <= 0 {
		g.expected = 0
		g.flush()
	}
	return len(p), g.err
}

func (g *gatherer) flush() {
	if g.buffer != nil {
		g.send(*g.buffer)
		putBuffer(g.buffer)
		g.buffer = nil
	}
}

func (g *gatherer) send(p []byte) {
	switch {
	case g.err != nil || len(p) == 0:
	case len(p) < smallSlice/4:
		_, g.err = g.Conn.Write(p)
	default:
		began := time.Now()
		_, g.err = g.Conn.Write(p)
		if g.sentSinceStall.Add(int64(len(p))); time.Since(began) > slowWait {
			g.sentSinceStall.Store(0)
		}
	}
}

// sendSlices writes part of a body to w in slices that suit the viewer.
func (g *gatherer) sendSlices(w io.Writer, body *memstore.Body, offset, n int64) (sent int64, err error) {
	if body.File == nil {
		return body.CopyRange(w, offset, n)
	}
	for sent < n && err == nil {
		buffer := getBuffer(g.quick())
		slice := (*buffer)[:min(int64(cap(*buffer)), largeSlice, n-sent)]
		if err = body.ReadFile(slice, offset+sent, w); err == nil {
			_, err = w.Write(slice)
			sent += int64(len(slice))
		}
		putBuffer(buffer)
	}
	return sent, err
}
