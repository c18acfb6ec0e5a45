package proxy

import (
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socket uses a TCP connection with as few system calls as can be. Unlike
// the standard library, it sends a file from any offset without seeking, so that
// one descriptor serves every viewer, and it sets a deadline only when it must wait.
type socket struct {
	conn    *net.TCPConn
	raw     syscall.RawConn
	timeout time.Duration
	// These are s.advance and s.receive, bound once.
	step, fill func(fd uintptr) bool

	// The read under way. It is due by deadline; armed is the one that is set.
	in struct {
		buffer          []byte
		n               int
		err             error
		deadline, armed time.Time
	}

	// What is left to send: the parts, and then the file's range.
	parts        [3][]byte
	vectors      [3]unix.Iovec
	file         int
	offset, left int64
	waited       bool
	err          error
}

func newSocket(c net.Conn, timeout time.Duration) *socket {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	s := &socket{conn: tcp, raw: raw, timeout: timeout}
	s.step, s.fill = s.advance, s.receive
	return s
}

// readBy sets the deadline for reads. The runtime's timer is left alone until a
// read must wait, and even then if it will merely fire early, to be set again.
func (s *socket) readBy(t time.Time) { s.in.deadline = t }

func (s *socket) read(p []byte) (int, error) {
	in := &s.in
	in.buffer, in.n, in.err = p, 0, nil
	for len(p) > 0 {
		err := s.raw.Read(s.fill)
		if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) || !in.deadline.IsZero() && time.Until(in.deadline) <= 0 {
			return in.n, cmp.Or(err, in.err)
		}
		if err := s.arm(); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

func (s *socket) arm() error {
	s.in.armed = s.in.deadline
	return s.conn.SetReadDeadline(s.in.armed)
}

// receive reads what has arrived. It returns false to be called again when something has.
func (s *socket) receive(fd uintptr) bool {
	in := &s.in
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&in.buffer[0])), uintptr(len(in.buffer)), 0, 0, 0)
		switch {
		case errno == unix.EINTR:
			continue
		case errno == unix.EAGAIN:
			if !in.deadline.IsZero() && (in.armed.IsZero() || in.deadline.Before(in.armed)) {
				in.err = s.arm()
			}
			return in.err != nil
		case errno != 0:
			in.err = errno
		case n == 0:
			in.err = io.EOF
		default:
			in.n = int(n)
		}
		return true
	}
}

func (s *socket) write(head, body, tail []byte) error {
	s.parts, s.left = [3][]byte{head, body, tail}, 0
	return s.run()
}

// sendFile sends head and then n bytes of a file, which the caller keeps open.
func (s *socket) sendFile(head []byte, f *os.File, offset, n int64) (int64, error) {
	s.parts, s.file, s.offset, s.left = [3][]byte{head}, int(f.Fd()), offset, n
	err := s.run()
	return n - s.left, err
}

func (s *socket) run() error {
	s.err, s.waited = nil, false
	err := s.raw.Write(s.step)
	s.parts, s.vectors = [3][]byte{}, [3]unix.Iovec{}
	if s.waited && err == nil {
		err = s.conn.SetWriteDeadline(time.Time{})
	}
	return errors.Join(s.err, err)
}

// advance sends what the socket takes. It returns false to be called again when
// the socket takes more.
func (s *socket) advance(fd uintptr) bool {
	for {
		var err error
		switch {
		case len(s.parts[0])+len(s.parts[1])+len(s.parts[2]) > 0:
			err = s.sendParts(fd)
		case s.left > 0:
			var n int
			if n, err = unix.Sendfile(int(fd), s.file, &s.offset, int(s.left)); n == 0 {
				err = io.ErrUnexpectedEOF
			}
			s.left -= int64(max(n, 0))
		default:
			return true
		}
		switch {
		case errors.Is(err, unix.EAGAIN):
			s.waited, s.err = true, s.conn.SetWriteDeadline(time.Now().Add(s.timeout))
			return s.err != nil
		case err != nil && !errors.Is(err, unix.EINTR):
			s.err = err
			return true
		}
	}
}

func (s *socket) sendParts(fd uintptr) error {
	count := 0
	for _, part := range s.parts {
		if len(part) > 0 {
			s.vectors[count].Base = &part[0]
			s.vectors[count].SetLen(len(part))
			count++
		}
	}
	message := unix.Msghdr{Iov: &s.vectors[0]}
	message.SetIovlen(count)
	flags := unix.MSG_NOSIGNAL
	if s.left > 0 {
		flags |= unix.MSG_MORE // the header shares a packet with the start of the file
	}
	// The socket never blocks, so the scheduler need not be told of the call.
	sent, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), uintptr(flags))
	if errno != 0 {
		return errno
	}
	for i, n := 0, int(sent); n > 0; i++ {
		taken := min(n, len(s.parts[i]))
		s.parts[i], n = s.parts[i][taken:], n-taken
	}
	return nil
}
