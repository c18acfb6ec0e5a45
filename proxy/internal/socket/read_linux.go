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

// reading is the state of the read in progress.
type reading struct {
	step   func(fd uintptr) bool // This is Conn.receive, kept so that a read allocates nothing.
	buffer []byte
	n      int
	err    error
	// deadline is when the read must give up. timerDeadline is what the runtime's timer is set to, which may be out of date.
	deadline, timerDeadline time.Time
	noWait                  bool
}

// ReadBy is a cheaper SetReadDeadline, for the reader to call between reads. The runtime's timer is
// changed only when a read must wait and the timer would fire too late. If it fires too early, Read sets it again.
func (c *Conn) ReadBy(t time.Time) { c.in.deadline = t }

// ClearReadDeadline removes the deadline from the runtime's timer too. Until the next ReadBy,
// another goroutine can then interrupt a read with SetReadDeadline. The reader must call
// ClearReadDeadline again after such an interruption.
func (c *Conn) ClearReadDeadline() error {
	c.in.deadline = time.Time{}
	return c.updateTimer()
}

// ReadWithoutWaiting sets whether a read that finds nothing fails at once, with os.ErrDeadlineExceeded.
func (c *Conn) ReadWithoutWaiting(on bool) { c.in.noWait = on }

// Read implements io.Reader.
func (c *Conn) Read(p []byte) (int, error) {
	in := &c.in
	in.buffer, in.n, in.err = p, 0, nil
	for len(p) > 0 {
		err := c.raw.Read(in.step)
		if firedEarly := err != nil && !in.timerDeadline.Equal(in.deadline) && errors.Is(err, os.ErrDeadlineExceeded); !firedEarly {
			return in.n, cmp.Or(err, in.err)
		}
		if err := c.updateTimer(); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

func (c *Conn) updateTimer() error {
	c.in.timerDeadline = c.in.deadline
	return c.SetReadDeadline(c.in.timerDeadline)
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
			if !in.deadline.IsZero() && (in.timerDeadline.IsZero() || in.deadline.Before(in.timerDeadline)) {
				in.err = c.updateTimer()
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
