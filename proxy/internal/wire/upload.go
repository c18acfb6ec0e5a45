package wire

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"
)

// upload lends a request's body to the origin client, which may still be reading when
// the exchange ends. Each read has a deadline of its own.
type upload struct {
	setDeadline func(time.Time) error
	timeout     time.Duration

	mu         sync.Mutex
	stream     io.Reader // nil once the exchange has ended
	reachedEOF bool
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	n, err := u.read(p)
	if errors.Is(err, io.EOF) {
		u.reachedEOF = true
	} else if err != nil {
		err = fmt.Errorf("%w: %w", ErrViewer, err)
	}
	return n, err
}

func (u *upload) read(p []byte) (int, error) {
	if u.stream == nil {
		return 0, os.ErrClosed
	}
	if err := u.setDeadline(time.Now().Add(u.timeout)); err != nil {
		return 0, err
	}
	n, err := u.stream.Read(p)
	_ = u.setDeadline(time.Time{}) // Time spent waiting for the origin must not count against the viewer.
	return n, err
}

// end takes the body back, and reports whether all of it was read.
func (u *upload) end() (whole bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.stream = nil
	return u.reachedEOF
}

// sizedBody reads a body of a stated length, for which an early end is an error.
type sizedBody struct {
	io.Reader
	left int64
}

func (s *sizedBody) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	s.left -= int64(n)
	if err == io.EOF && s.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
