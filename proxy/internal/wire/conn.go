package wire

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/socket"
)

// conn is a viewer's HTTP/1 connection. fasthttp reads requests from it, and the
// proxy writes the replies.
//
// fasthttp's own writer cannot pass on the origin's Date, holds back the pieces of
// a fixed-length stream, loses sendfile behind a wrapper, and has one deadline for
// a whole reply. So what fasthttp writes is discarded.
type conn struct {
	net.Conn
	server *Server
	// tcp is the accepted connection, below TLS if there is any.
	tcp  net.Conn
	peer netip.Addr
	// secure is set if the viewer uses TLS, here or with the process that relays for it.
	secure      bool
	socket      *socket.Conn // nil if there is no fast path
	gather      *gatherer    // nil without TLS
	timeout     time.Duration
	untrackOnce sync.Once
	// busy is set while a request is being handled, and always for HTTP/2.
	busy atomic.Bool
	// idleSince is when Shutdown first saw it idle.
	idleSince time.Time
	// restingSince is the uptime at which it was accepted or its last request ended, unless it is working or evicted.
	restingSince atomic.Int64
	acceptedAt   int64
	// cut is set once a reply has been broken because its disk hangs.
	cut atomic.Bool
	// lastHost is the previous request's host. Reusing it saves an allocation.
	lastHost string

	// recent holds the last bytes read, in case they start a header that rewind must put back.
	recent []byte
	// unread holds bytes that were taken from the connection early. Read returns them first.
	unread []byte
	// largeHeaders is set once the connection belongs to Server.http1Large.
	// While changingServer is set, the server that it leaves must not close it.
	largeHeaders, changingServer bool
	// hijacked is set once the connection is being taken from fasthttp, and yields what that had left in its buffer.
	hijacked chan []byte

	request Request
	// These describe the reply under way.
	pending         []byte // framing that has not been sent yet
	http10          bool
	isHead          bool
	chunked         bool
	closeAfterReply bool
	err             error
	header          headerState
	// onlyReads is set if the request may be dropped when the viewer hangs up.
	onlyReads bool
	// watch is nil until the handler calls Context.
	watch *watch

	// sending keeps a watch's probe apart from other writes.
	sending struct {
		sync.Mutex
		// prefixSent is set while the viewer has statusPrefix, but not the rest of that line.
		prefixSent bool
	}
}

// headerState says how far the header of the final reply has got. A 1xx response does not change it.
type headerState uint8

const (
	headerNotWritten headerState = iota
	headerPending
	headerSent
)

// statusPrefix is how every response starts, whatever its status.
const statusPrefix = "HTTP/1.1 "

func (c *conn) Read(p []byte) (n int, err error) {
	if c.hijacked != nil {
		return 0, io.EOF
	}
	n, err = c.readNext(p)
	if c.largeHeaders || bytes.HasSuffix(p[:n], endOfHeader) {
		c.recent = nil
	} else {
		c.recent = append(lastBufferful(c.recent), lastBufferful(p[:n])...)
	}
	return n, err
}

// readNext returns the bytes that were taken early, and after them new ones.
func (c *conn) readNext(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.receive(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// receive reads new bytes from the viewer, through TLS if there is any.
func (c *conn) receive(p []byte) (int, error) {
	if c.socket == nil || c.gather != nil {
		return c.Conn.Read(p)
	}
	return c.socket.Read(p)
}

var endOfHeader = []byte("\r\n\r\n")

// lastBufferful returns as much of the end of b as fasthttp's buffer holds.
func lastBufferful(b []byte) []byte { return b[max(len(b)-usualHeaderSize, 0):] }

// rewind takes back the start of a header that has filled fasthttp's buffer, so
// that a server with a larger one can read it again.
func (c *conn) rewind() {
	c.unread, c.largeHeaders, c.changingServer = append(lastBufferful(c.recent), c.unread...), true, true
}

func (c *conn) SetReadDeadline(t time.Time) error {
	if c.socket == nil {
		return c.Conn.SetReadDeadline(t)
	}
	c.socket.ReadBy(t)
	return nil
}

// readOnly is the conn that fasthttp is given, which it can read but not write.
type readOnly struct{ *conn }

// Write discards fasthttp's replies.
func (readOnly) Write(p []byte) (int, error) { return len(p), nil }

func (c *conn) Close() error {
	if c.changingServer {
		return nil
	}
	c.untrackOnce.Do(func() { c.server.untrack(c) })
	return c.Conn.Close()
}

func (c *conn) Interim(status int, fields []byte) {
	if !c.http10 {
		c.pending = append(append(appendStatus(c.pending[:0], status), fields...), crlf...)
		c.Flush()
	}
}

func appendStatus(b []byte, status int) []byte {
	b = strconv.AppendInt(append(b, statusPrefix...), int64(status), 10)
	return append(append(append(b, ' '), http.StatusText(status)...), "\r\n"...)
}

func (c *conn) Head(status int, fields []byte, length int64) {
	b := append(appendStatus(c.pending[:0], status), fields...)
	c.chunked = false
	switch {
	case !HasBody(status):
	case length >= 0:
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), length, 10), "\r\n"...)
	case c.isHead:
	case c.http10:
		c.closeAfterReply = true
	default:
		b, c.chunked = append(b, "Transfer-Encoding: chunked\r\n"...), true
	}
	c.closeAfterReply = c.closeAfterReply || c.server.closing.Load()
	if c.closeAfterReply {
		b = append(b, "Connection: close\r\n"...)
	} else if c.http10 {
		b = append(b, "Connection: keep-alive\r\n"...)
	}
	c.pending, c.header = append(b, "\r\n"...), headerPending
}

var crlf = []byte("\r\n")

func (c *conn) Write(p []byte) (int, error) {
	var tail []byte
	switch {
	case len(p) == 0:
		return 0, c.err
	case c.chunked:
		c.pending, tail = append(strconv.AppendInt(c.pending, int64(len(p)), 16), crlf...), crlf
	}
	if err := c.transmit(p, tail); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (c *conn) Send(body *memstore.Body, offset, n int64) (sent int64, err error) {
	if c.gather != nil {
		return c.gather.sendSlices(c, body, offset, n)
	} else if body.File == nil || c.socket == nil || c.chunked || c.err != nil {
		return body.CopyRange(c, offset, n)
	}
	return c.sendFile(body, offset, n)
}

func (c *conn) Flush() {
	if len(c.pending) > 0 {
		_ = c.transmit(nil, nil) // the error is kept for the next write
	}
}

func (c *conn) Finish() {
	if c.chunked {
		c.pending = append(c.pending, "0\r\n\r\n"...)
	}
	c.Flush()
}

func (c *conn) Abort() {
	c.Flush()
	c.closeAfterReply = true
	if tcp, ok := c.tcp.(*net.TCPConn); ok && c.http10 {
		_ = tcp.SetLinger(0) // only a reset tells HTTP/1.0 that the body is not whole
		_ = tcp.Close()
	}
}

// transmit sends the pending framing, then body, then tail.
func (c *conn) transmit(body, tail []byte) error {
	c.beginSending()
	defer c.endSending()
	const small = 2 << 10
	if len(body) <= small { // one piece is cheaper to send, and makes one TLS record
		c.pending, body, tail = append(append(c.pending, body...), tail...), nil, nil
	}
	switch {
	case c.err != nil:
	case c.socket != nil && c.gather == nil:
		c.err = c.socket.Send(c.pending, body, tail)
	default:
		c.err = c.writeEachPart(body, tail)
	}
	return c.err
}

// beginSending must come before the pending framing is sent, and endSending after.
func (c *conn) beginSending() {
	if c.header == headerPending {
		c.header = headerSent
		if c.watch != nil {
			c.watch.stop()
			c.watch.startAfterHeader()
		}
	}
	c.sending.Lock()
	if c.sending.prefixSent {
		c.pending, c.sending.prefixSent = bytes.TrimPrefix(c.pending, []byte(statusPrefix)), false
	}
}

func (c *conn) endSending() {
	c.pending = c.pending[:0]
	c.sending.Unlock()
}

// writeEachPart sends the parts one by one. It serves TLS, and connections without the fast path.
func (c *conn) writeEachPart(body, tail []byte) error {
	if c.gather != nil && len(body) > 0 {
		c.gather.expect(len(c.pending)+len(body)+len(tail), false)
		defer c.gather.stopExpecting()
	}
	for _, part := range [...][]byte{c.pending, body, tail} {
		for slice := range slices.Chunk(part, largeSlice) {
			if c.socket == nil { // The fast path sets its own deadline.
				_ = c.SetWriteDeadline(time.Now().Add(c.timeout)) // If this fails, the write fails too.
			}
			if _, err := c.Conn.Write(slice); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Server) newConn(raw net.Conn, config *tls.Config) *conn {
	c := &conn{Conn: raw, tcp: raw, server: s, timeout: s.opts.Timeout, socket: socket.New(raw, s.opts.Timeout)}
	if config != nil {
		if c.gather = (&gatherer{Conn: raw}); c.socket != nil {
			c.gather.Conn = c.socket
		}
		c.Conn = tls.Server(c.gather, config)
	}
	c.peer, c.acceptedAt = addressOf(raw.RemoteAddr()), uptime()
	c.restingSince.Store(c.acceptedAt)
	return c
}
