package daemon

import (
	"net"
	"os"

	"mproxy/internal/descriptors"
)

// spareDescriptors is how many descriptors the admin listener keeps for itself.
const spareDescriptors = 8

// reservedListener holds some descriptors, and gives them up to accept connections when the process has no others.
type reservedListener struct {
	net.Listener
	spares chan *os.File
}

func withReserve(ln net.Listener) net.Listener {
	l := &reservedListener{ln, make(chan *os.File, spareDescriptors)}
	l.refill()
	return l
}

func (l *reservedListener) refill() {
	for len(l.spares) < cap(l.spares) {
		f, err := os.Open(os.DevNull)
		if err != nil {
			return
		}
		select {
		case l.spares <- f:
		default:
			_ = f.Close() // Another goroutine has filled the reserve.
		}
	}
}

// spend frees one descriptor, and reports whether there was one.
func (l *reservedListener) spend() bool {
	select {
	case f := <-l.spares:
		return f.Close() == nil
	default:
		return false
	}
}

func (l *reservedListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	for descriptors.IsShortage(err) && l.spend() {
		c, err = l.Listener.Accept()
	}
	if err != nil {
		return nil, err
	}
	l.refill()
	return reservedConn{c, l}, nil
}

// reservedConn gives its descriptor back to the reserve.
type reservedConn struct {
	net.Conn
	listener *reservedListener
}

func (c reservedConn) Close() error {
	defer c.listener.refill()
	return c.Conn.Close()
}
