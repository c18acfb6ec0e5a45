package wire

import (
	"context"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"
)

const (
	// tunnelIdleLimit is how long a tunnel may carry nothing in either direction. It is
	// well above the usual intervals between pings, which range from 20 s to 5 minutes.
	tunnelIdleLimit = 10 * time.Minute
	// tunnelBuffer is the size of the buffer that a tunnel holds for each direction.
	tunnelBuffer = 8 << 10
	// upgradeFields are the header lines that ask for a WebSocket, and that agree to one.
	upgradeFields = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
)

// Upgrader accepts a viewer's request for a WebSocket.
type Upgrader interface {
	// Tunnel replies with 101 and the given fields, in place of a reply through the Writer. It then copies bytes
	// both ways between the viewer and far until the tunnel ends, closes far, and returns the bytes sent to the viewer.
	Tunnel(fields []byte, far Duplex) (sent int64)
}

// Duplex is a connection whose sending side can be closed alone.
type Duplex interface {
	io.ReadWriteCloser
	CloseWrite() error
}

// asksForWebSocket reports whether a request is a WebSocket handshake. No other upgrade is passed on:
// a tunnel for h2c, say, would carry requests that nothing has checked.
func asksForWebSocket(r *Request, h *fasthttp.RequestHeader) bool {
	return h.ConnectionUpgrade() && h.IsHTTP11() && r.Method == http.MethodGet && r.Body == nil &&
		httpguts.HeaderValuesContainsToken(r.Header.Values("Upgrade"), "websocket")
}

// hijack takes the connection from fasthttp, so that serveUpgrade can handle its request. That is the only
// way to get back what fasthttp has read beyond the header, and it happens only once the handler has returned.
func (c *conn) hijack(ctx *fasthttp.RequestCtx) {
	c.request.Header, c.request.Upgrade = slices.Clone(c.request.Header), c
	c.hijacked = make(chan []byte, 1)
	ctx.HijackSetNoResponse(true)
	ctx.Hijack(func(buffered net.Conn) {
		early, _ := io.ReadAll(buffered) // conn.Read now adds nothing, and cannot fail.
		c.hijacked <- early
	})
}

// serveUpgrade handles the request of a hijacked connection, which is its last.
func (s *Server) serveUpgrade(c *conn) {
	early := <-c.hijacked
	c.unread, c.closeAfterReply, c.onlyReads = append(early, c.unread...), true, true
	defer c.endWatch()
	s.handle(&c.request, c)
}

func (c *conn) Tunnel(fields []byte, far Duplex) (sent int64) {
	if w := c.watch; w != nil { // The tunnel does the reading from here on.
		c.watch = nil
		w.stop()
		defer w.cancel()
	}
	c.clearReadDeadline()
	c.pending = append(append(appendStatus(c.pending[:0], http.StatusSwitchingProtocols), fields...), upgradeFields+"\r\n"...)
	c.header = headerSent
	c.Flush()

	cut := sync.OnceFunc(func() {
		_ = c.tcp.Close() // Either may be closed already.
		_ = far.Close()
	})
	defer cut()
	defer context.AfterFunc(c.server.ended, cut)()
	t := &tunnel{idle: time.AfterFunc(c.server.tunnelIdleLimit, cut), afterHalfClose: c.timeout}
	defer t.idle.Stop()
	t.idleLimit.Store(int64(c.server.tunnelIdleLimit))

	var upward sync.WaitGroup
	upward.Go(func() {
		t.copy(far, &tunnelInput{c})
		_ = far.CloseWrite() // If this fails, the idle limit ends the tunnel.
	})
	sent = t.copy(c, far)
	if half, ok := c.Conn.(Duplex); !ok || c.err != nil || half.CloseWrite() != nil {
		cut()
	}
	upward.Wait()
	return sent
}

// tunnel is what the two directions of a tunnel share.
type tunnel struct {
	// idle cuts the tunnel once nothing has passed for idleLimit, which becomes afterHalfClose when one direction ends.
	idle           *time.Timer
	idleLimit      atomic.Int64
	afterHalfClose time.Duration
}

// copy carries one direction until it ends or fails, and returns the bytes written.
func (t *tunnel) copy(to io.Writer, from io.Reader) (written int64) {
	buffer := make([]byte, tunnelBuffer)
	for {
		n, readErr := from.Read(buffer)
		var writeErr error
		if n > 0 {
			n, writeErr = to.Write(buffer[:n])
			written += int64(n)
		}
		if readErr != nil || writeErr != nil {
			t.idleLimit.Store(int64(t.afterHalfClose))
			t.idle.Reset(t.afterHalfClose)
			return written
		}
		t.idle.Reset(time.Duration(t.idleLimit.Load()))
	}
}

// tunnelInput reads what a viewer sends after its handshake, starting with the bytes that came early.
type tunnelInput struct{ conn *conn }

func (in *tunnelInput) Read(p []byte) (int, error) { return in.conn.readNext(p) }
