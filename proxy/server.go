package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"mproxy/segments"
)

const (
	// maxRequestHeader bounds a request's line and fields together.
	maxRequestHeader = 32 << 10
	// headerTimeout bounds the time from a request's first byte to its header's last.
	headerTimeout = 10 * time.Second
	acceptBackoff = 20 * time.Millisecond
)

// server accepts viewers' connections and turns their requests into exchanges.
type server struct {
	proxy   *Proxy
	http1   *fasthttp.Server
	http2   http2Server
	closing atomic.Bool
	serving sync.WaitGroup // connections

	mu struct {
		sync.Mutex
		listeners []net.Listener
		conns     map[*conn]struct{}
	}
}

func (s *server) init(p *Proxy) {
	s.proxy, s.mu.conns = p, map[*conn]struct{}{}
	s.http1 = &fasthttp.Server{
		Handler: s.serveHTTP1, ErrorHandler: s.refuseHTTP1, ExpectHandler: s.expectHTTP1,
		ReadBufferSize: maxRequestHeader, WriteBufferSize: 256,
		ReadTimeout: min(headerTimeout, p.opts.ClientTimeout), IdleTimeout: p.opts.ClientTimeout,
		Concurrency: 2 * p.opts.MaxConnections, // the proxy's own limit comes first
		// A body over this size is streamed, not refused.
		StreamRequestBody: true, MaxRequestBodySize: 8 << 10, DisablePreParseMultipartForm: true,
		NoDefaultServerHeader: true, NoDefaultDate: true, NoDefaultContentType: true,
		SecureErrorLogMessage: true, Logger: silence{}, LazyRequestTime: true,
	}
	s.http2.init(s)
}

type silence struct{}

func (silence) Printf(string, ...any) {}

// Serve accepts viewers from ln until Shutdown, and then returns nil. It outlasts
// a shortage of file descriptors.
func (p *Proxy) Serve(ln net.Listener) error {
	return p.server.accept(ln, func(c net.Conn) net.Conn { return c })
}

// accept serves each connection from ln, as wrapped by wrap.
func (s *server) accept(ln net.Listener, wrap func(net.Conn) net.Conn) error {
	s.mu.Lock()
	s.mu.listeners = append(s.mu.listeners, ln)
	s.mu.Unlock()
	for !s.closing.Load() {
		raw, err := ln.Accept()
		switch {
		case s.closing.Load() && errors.Is(err, net.ErrClosed):
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		case err != nil:
			s.proxy.cache.warn("cannot accept a connection; raise the limit on open files", err)
			s.proxy.cache.closeOpened()
			time.Sleep(acceptBackoff)
			continue
		}
		c := s.newConn(wrap(raw))
		if !s.track(c) {
			s.proxy.count.refusedConnections.Add(1)
			_ = raw.SetWriteDeadline(time.Now().Add(acceptBackoff))
			if c.tcp == c.Conn { // there is no telling a TLS client before a handshake
				_, _ = io.WriteString(raw, "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
			}
			_ = raw.Close()
			continue
		}
		go s.serveConn(c)
	}
	_ = ln.Close() // Shutdown may have closed it
	return nil
}

func (s *server) serveConn(c *conn) {
	defer s.serving.Done()
	defer func() {
		if r := recover(); r != nil {
			s.proxy.reportPanic(r)
		}
		_ = c.Close() // it may be closed already
	}()
	if secure, ok := c.Conn.(*tls.Conn); ok && s.http2.takes(c, secure) {
		return
	}
	_ = s.http1.ServeConn(c) // a broken connection is the viewer's affair
}

func (s *server) track(c *conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.mu.conns) >= s.proxy.opts.MaxConnections || s.closing.Load() {
		return false
	}
	s.mu.conns[c] = struct{}{}
	s.serving.Add(1)
	return true
}

func (s *server) untrack(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.mu.conns, c)
}

func (s *server) connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.mu.conns)
}

// shutdown closes connections as they fall idle, and all of them when ctx ends.
// It calls stop before it waits for the last, to release those that wait on a fetch.
func (s *server) shutdown(ctx context.Context, stop func()) {
	s.mu.Lock()
	s.closing.Store(true)
	for _, ln := range s.mu.listeners {
		_ = ln.Close() // Serve may have closed it
	}
	s.mu.Unlock()
	defer s.http2.shutdown(ctx)()
	for s.closeConns(ctx.Err() != nil) > 0 && ctx.Err() == nil {
		time.Sleep(acceptBackoff)
	}
	stop()
	s.closeConns(true)
	s.serving.Wait()
}

// closeConns closes the idle connections, or all, and returns how many were busy.
func (s *server) closeConns(all bool) (busy int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.mu.conns {
		if all || !c.busy.Load() {
			_ = c.tcp.Close() // its goroutine notices, and untracks it
		} else {
			busy++
		}
	}
	return busy
}

// begin readies a connection for one exchange.
func begin(ctx *fasthttp.RequestCtx) (*conn, *exchange) {
	c, _ := ctx.Conn().(*conn)
	h := &ctx.Request.Header
	c.http10, c.bodyless, c.closing = !h.IsHTTP11(), h.IsHead(), h.ConnectionClose()
	c.x = exchange{out: c, fields: c.x.fields, request: request{header: h, peer: c.peer}}
	return c, &c.x
}

func (s *server) serveHTTP1(ctx *fasthttp.RequestCtx) {
	c, x := begin(ctx)
	c.busy.Store(true)
	defer c.busy.Store(false)
	if x.method = http.MethodGet; !x.header.IsGet() {
		x.method = string(x.header.Method())
	}
	// The header's own copy of the target is the only raw one.
	if x.host, x.target = segments.SplitURL(string(x.header.RequestURI())); x.host == "" {
		if string(x.header.Host()) != c.host {
			c.host = string(x.header.Host())
		}
		x.host = c.host
	}
	if length := x.header.ContentLength(); length > 0 || length == -1 {
		body := &requestBody{conn: c, stream: ctx.RequestBodyStream()}
		defer body.end()
		x.body = body
	}
	if s.proxy.handle(x); c.closing || c.err != nil {
		ctx.SetConnectionClose()
	}
}

// refuseHTTP1 answers a request that could not be read.
func (*server) refuseHTTP1(ctx *fasthttp.RequestCtx, err error) {
	c, x := begin(ctx)
	c.closing = true
	var tooLarge *fasthttp.ErrSmallBuffer
	switch {
	case errors.As(err, &tooLarge):
		x.refuse(http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the request's header is larger than the limit of %d KiB", maxRequestHeader>>10))
		// Closing on unread bytes would reset the connection, and lose the reply.
		_ = c.SetReadDeadline(time.Now().Add(5 * acceptBackoff))
		_, _ = io.CopyN(io.Discard, c, 32*maxRequestHeader)
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, fasthttp.ErrTimeout):
		x.refuse(http.StatusRequestTimeout, "the request did not arrive in time")
	default:
		x.refuse(http.StatusBadRequest, "the request is not valid HTTP")
	}
}

func (*server) expectHTTP1(ctx *fasthttp.RequestCtx) int {
	c, _ := begin(ctx)
	c.pending = append(c.pending, "HTTP/1.1 100 Continue\r\n\r\n"...)
	c.flush()
	return http.StatusContinue
}

// requestBody lends fasthttp's stream to the origin client, which may still be
// reading when the exchange ends.
type requestBody struct {
	conn   *conn
	mu     sync.Mutex
	stream io.Reader // nil once the exchange has ended
}

func (b *requestBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stream == nil {
		return 0, os.ErrClosed
	}
	if err := b.conn.SetReadDeadline(time.Now().Add(b.conn.timeout)); err != nil {
		return 0, err
	}
	return b.stream.Read(p)
}

func (b *requestBody) end() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stream = nil
}
