package wire

import (
	"bufio"
	"bytes"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"
)

// errSilent is for a connection that said nothing, as a health check may.
var errSilent = errors.New("nothing was sent")

func addressOf(a net.Addr) netip.Addr {
	if tcp, ok := a.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.Addr{}
}

// readProxyHeader takes the viewer's address from the PROXY protocol's header, in version 1 or 2.
// The library's own listener would hide the TCP connection, and sendfile with it.
func (c *conn) readProxyHeader() error {
	_ = c.tcp.SetReadDeadline(time.Now().Add(headerTimeout)) // If this fails, the read fails too.
	in := bufio.NewReader(c.tcp)
	if _, err := in.Peek(1); err != nil {
		return errSilent
	}
	awaitVersion1Line(in)
	header, err := proxyproto.Read(in)
	if err != nil {
		return err
	}
	if source := addressOf(header.SourceAddr); header.Command.IsProxy() && source.IsValid() {
		c.peer = source
	}
	if extras, err := header.TLVs(); err == nil {
		ssl, found := tlvparse.FindSSL(extras)
		c.secure = c.secure || found && ssl.ClientSSL()
	}
	switch rest, _ := in.Peek(in.Buffered()); {
	case len(rest) == 0:
	case c.gather != nil:
		c.gather.Conn = &withUnread{c.gather.Conn, rest}
	default:
		c.unread = rest
	}
	return c.tcp.SetReadDeadline(time.Time{})
}

// awaitVersion1Line buffers the whole of a version 1 header, which the library refuses to wait for. It stops early
// at anything that cannot be one, and leaves errors for the library to find.
func awaitVersion1Line(in *bufio.Reader) {
	const longestLine = 107
	for n := 1; n <= longestLine; n++ {
		line, err := in.Peek(n)
		if err != nil || line[n-1] == '\n' || !bytes.HasPrefix(proxyproto.SIGV1, line[:min(n, len(proxyproto.SIGV1))]) {
			return
		}
	}
}

// withUnread is a connection whose first bytes were read along with the PROXY header. Read returns those first.
type withUnread struct {
	net.Conn
	unread []byte
}

func (r *withUnread) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		r.unread = nil
		return r.Conn.Read(p)
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
