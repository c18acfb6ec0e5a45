package socket

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// reading is the read under way.
type reading struct {
	step   func(fd uintptr) bool // receive, bound once
	buffer []byte
	n      int
	err    error
	// It is due by deadline. The runtime's timer is set to armed.
	deadline, armed time.Time
	noWait          bool
}

// ReadBy is a cheaper SetReadDeadline, for the reader to call between reads. The runtime's
// timer is left alone until a read must wait, and even then if it will merely fire early.
func (c *Conn) ReadBy(t time.Time) { c.in.deadline = t }

// ClearReadDeadline removes the deadline from the runtime's timer too. Until the next ReadBy,
// another goroutine can then interrupt a read with SetReadDeadline. The reader must call
// ClearReadDeadline again after such an interruption.
func (c *Conn) ClearReadDeadline() error {
	c.in.deadline = time.Time{}
	return c.arm()
}

// ReadWithoutWaiting sets whether a read that finds nothing fails at once, with os.ErrDeadlineExceeded.
func (c *Conn) ReadWithoutWaiting(on bool) { c.in.noWait = on }

// Read implements io.Reader.
func (c *Conn) Read(p []byte) (int, error) {
	in := &c.in
	in.buffer, in.n, in.err = p, 0, nil
	for len(p) > 0 {
		err := c.raw.Read(in.step)
		if early := err != nil && !in.armed.Equal(in.deadline) && errors.Is(err, os.ErrDeadlineExceeded); !early {
			return in.n, cmp.Or(err, in.err)
		}
		if err := c.arm(); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

func (c *Conn) arm() error {
	c.in.armed = c.in.deadline
	return c.SetReadDeadline(c.in.armed)
}

// receive reads what has arrived. It returns false to be called again when something has.
func (c *Conn) receive(fd uintptr) bool {
	in := &c.in
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&in.buffer[0])), uintptr(len(in.buffer)), 0, 0, 0)
		switch {
		case errno == unix.EINTR:
			continue
		case errno == unix.EAGAIN && in.noWait:
			in.err = os.ErrDeadlineExceeded
		case errno == unix.EAGAIN:
			if !in.deadline.IsZero() && (in.armed.IsZero() || in.deadline.Before(in.armed)) {
				in.err = c.arm()
			}
			return in.err != nil
		case errno != 0:
			in.err = os.NewSyscallError("read", errno)
		case n == 0:
			in.err = io.EOF
		default:
			in.n = int(n)
		}
		return true
	}
}
