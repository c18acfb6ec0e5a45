package diskread

import (
	"errors"
	"io"
	"os"
	"sync"
)

const (
	// readSize bounds one read into memory, and loadSize one into the page cache.
	readSize, loadSize = 256 << 10, 1 << 20
)

var (
	errNotCached = errors.New("it is not in the page cache")

	buffers = sync.Pool{New: func() any { return new([readSize]byte) }}
)

// ReadAt fills p from a file. A file that ends early gives io.ErrUnexpectedEOF, and any other error is ErrFailed.
func (g *Gate) ReadAt(f *os.File, p []byte, offset int64, reply Cutter) error {
	t, err := g.Enter(reply)
	if err != nil {
		return err
	}
	n, _ := readCached(f, p, offset) // If the error is the disk's, the next read meets it again.
	t.Leave()
	for ; n < len(p) && err == nil; n += readSize {
		err = g.readWaiting(f, p[n:min(n+readSize, len(p))], offset+int64(n))
	}
	return err
}

// readWaiting reads through a buffer of its own, because a read that was left behind may still write to it.
func (g *Gate) readWaiting(f *os.File, p []byte, offset int64) error {
	buffer, _ := buffers.Get().(*[readSize]byte)
	wanted, n := len(p), 0
	err := g.await(func() (err error) {
		if n, err = f.ReadAt(buffer[:wanted], offset); errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	defer buffers.Put(buffer)
	if copy(p, buffer[:n]) < wanted {
		return io.ErrUnexpectedEOF
	}
	return nil
}

// Load brings the start of a section into the page cache, and returns how many bytes sendfile can then be expected
// to send without waiting. Zero means that they must be read with ReadAt.
func (g *Gate) Load(f *os.File, offset, length int64, reply Cutter) (int64, error) {
	t, err := g.Enter(reply)
	if err != nil {
		return 0, err
	}
	var last [1]byte
	_, err = readCached(f, last[:], offset+length-1)
	t.Leave()
	switch {
	case err == nil:
		return length, nil
	case errors.Is(err, errNotCached):
		part := min(length, loadSize)
		return part, g.await(func() error { return load(f, offset, part) })
	}
	return 0, nil
}
