package socket

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"mproxy/proxy/internal/diskread"
)

// sending is what is left to send: the parts, and then the section.
type sending struct {
	step        func(fd uintptr) bool // This is Conn.advance, kept so that a write allocates nothing.
	timeout     time.Duration
	parts       [3][]byte
	section     Section
	deadlineSet bool
	err         error
}

// Write implements io.Writer.
func (c *Conn) Write(p []byte) (int, error) {
	c.out.parts = [3][]byte{p}
	left, err := c.sendAll()
	return len(p) - int(left), err
}

// Send sends three parts in one call.
func (c *Conn) Send(head, body, tail []byte) error {
	c.out.parts = [3][]byte{head, body, tail}
	_, err := c.sendAll()
	return err
}

// SendFile sends head and then a section of a file, and returns how much of the section was sent.
func (c *Conn) SendFile(head []byte, s Section) (int64, error) {
	c.out.parts, c.out.section = [3][]byte{head}, s
	left, err := c.sendAll()
	return max(s.Length-left, 0), err
}

func (o *sending) bytesInParts() int { return len(o.parts[0]) + len(o.parts[1]) + len(o.parts[2]) }

func (c *Conn) sendAll() (left int64, err error) {
	out := &c.out
	err = c.raw.Write(out.step)
	if out.deadlineSet && err == nil {
		err = c.SetWriteDeadline(time.Time{})
	}
	left, err = int64(out.bytesInParts())+out.section.Length, cmp.Or(out.err, err)
	*out = sending{step: out.step, timeout: out.timeout}
	return left, err
}

// advance sends as much as the socket has room for. It returns false to be called again when there is more room.
func (c *Conn) advance(fd uintptr) bool {
	for out := &c.out; out.err == nil; {
		var errno unix.Errno
		switch {
		case out.bytesInParts() > 0:
			errno = out.sendParts(fd)
		case out.section.Length > 0:
			errno = out.sendSection(fd)
		default:
			return true
		}
		switch errno {
		case 0, unix.EINTR:
		case unix.EAGAIN:
			out.deadlineSet = out.timeout > 0
			if out.deadlineSet {
				out.err = c.SetWriteDeadline(time.Now().Add(out.timeout))
			}
			return out.err != nil
		default:
			out.err = os.NewSyscallError("write", errno)
		}
	}
	return true
}

func (o *sending) sendParts(fd uintptr) (errno unix.Errno) {
	var vectors [len(o.parts)]unix.Iovec
	count := 0
	for _, part := range o.parts {
		if len(part) > 0 {
			vectors[count].Base = &part[0]
			vectors[count].SetLen(len(part))
			count++
		}
	}
	flags := uintptr(unix.MSG_NOSIGNAL)
	if o.section.Length > 0 {
		flags |= unix.MSG_MORE // the header shares a packet with the start of the file
	}
	var sent uintptr
	if count == 1 { // sendto is cheaper, since the kernel need not copy a list of parts.
		sent, _, errno = unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(vectors[0].Base)), uintptr(vectors[0].Len), flags, 0, 0)
	} else {
		message := unix.Msghdr{Iov: &vectors[0]}
		message.SetIovlen(count)
		sent, _, errno = unix.RawSyscall6(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), flags, 0, 0, 0)
	}
	for i, n := 0, int(sent); errno == 0 && n > 0; i++ {
		taken := min(n, len(o.parts[i]))
		o.parts[i], n = o.parts[i][taken:], n-taken
	}
	return errno
}

func (o *sending) sendSection(fd uintptr) (errno unix.Errno) {
	s := &o.section
	var sent uintptr
	if s.Disk == nil {
		sent, _, errno = unix.RawSyscall6(unix.SYS_SENDFILE, fd, s.File.Fd(), uintptr(unsafe.Pointer(&s.Offset)), uintptr(s.Length), 0, 0)
	} else { // The call may wait for the disk, so the runtime must be told of it.
		var turn *diskread.Turn
		if turn, o.err = s.Disk.Enter(s.Reply); o.err != nil {
			return 0
		}
		defer turn.Leave()
		sent, _, errno = unix.Syscall6(unix.SYS_SENDFILE, fd, s.File.Fd(), uintptr(unsafe.Pointer(&s.Offset)), uintptr(s.Length), 0, 0)
	}
	switch errno {
	case 0:
		if s.Length -= int64(sent); sent == 0 {
			o.err = io.ErrUnexpectedEOF
		}
	case unix.EINTR, unix.EAGAIN, unix.EPIPE, unix.ECONNRESET:
		return errno
	default:
		o.err = fmt.Errorf("%w: %w", ErrSendfile, errno)
	}
	return 0
}
