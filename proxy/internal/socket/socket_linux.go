package socket

import (
	"math/bits"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Conn is a TCP connection. Unlike the standard library's, it sends a file from any
// offset without seeking, so that one descriptor serves every viewer, and it sets a
// deadline only when it must wait.
type Conn struct {
	net.Conn
	raw syscall.RawConn
	in  reading
	out sending
}

// New returns c's fast path, or nil if it has none. A timeout above zero bounds each wait to send.
func New(c net.Conn, timeout time.Duration) *Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok || bits.UintSize < 64 { // 32-bit systems have another sendfile
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	s := &Conn{Conn: c, raw: raw}
	s.in.step, s.out.step, s.out.timeout = s.receive, s.advance, timeout
	return s
}

// LimitUnsent bounds the bytes that wait in the kernel beyond those in flight.
func (c *Conn) LimitUnsent(bytes int) {
	_ = c.raw.Control(func(fd uintptr) { // The connection still works if the limit cannot be set.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
	})
}
