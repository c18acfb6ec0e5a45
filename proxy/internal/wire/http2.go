package wire

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/rawheader"
)

// ServeTLS is Serve over TLS, with HTTP/2 for the viewers who offer it.
func (s *Server) ServeTLS(ln net.Listener, config *tls.Config) error {
	config = config.Clone()
	config.NextProtos, config.DynamicRecordSizingDisabled = append([]string{"h2", "http/1.1"}, config.NextProtos...), true
	return s.accept(ln, config, s.isBalancer)
}

// maxUnsent bounds what the kernel holds for an HTTP/2 connection, since a playlist would have to queue behind it.
const maxUnsent = largeSlice + framingRoom

// http2Server runs net/http for the connections that speak HTTP/2, which fasthttp does
// not. Their requests become the same exchanges as any other.
type http2Server struct {
	server *http.Server
	start  sync.Once
	// The server accepts its connections from this listener.
	conns  chan net.Conn
	closed chan struct{}
	stop   sync.Once
	// open maps each *tls.Conn to its http2Conn.
	open sync.Map
}

type http2Conn struct {
	*conn
	done chan struct{}
}

type connKey struct{}

func (h *http2Server) init(s *Server) {
	timeout := s.opts.Timeout
	h.conns, h.closed = make(chan net.Conn), make(chan struct{})
	h.server = &http.Server{
		Handler: http.HandlerFunc(s.serveHTTP2), ErrorLog: slog.NewLogLogger(s.opts.Logger.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: headerTimeout, IdleTimeout: timeout, MaxHeaderBytes: maxRequestHeader,
		HTTP2: &http.HTTP2Config{SendPingTimeout: timeout},
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			state, _ := h.open.Load(c)
			return context.WithValue(ctx, connKey{}, state)
		},
		ConnState: func(c net.Conn, state http.ConnState) {
			value, _ := h.open.Load(c)
			switch open, ok := value.(http2Conn); {
			case !ok:
			case state == http.StateActive:
				open.beginWork()
			case state == http.StateIdle:
				open.rest()
			case state == http.StateClosed:
				h.open.Delete(c)
				close(open.done)
			}
		},
	}
}

func (h *http2Server) Accept() (net.Conn, error) {
	select {
	case c := <-h.conns:
		return c, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *http2Server) Close() error {
	h.stop.Do(func() { close(h.closed) })
	return nil
}

func (*http2Server) Addr() net.Addr { return &net.TCPAddr{} }

// serveIfNegotiated completes the TLS handshake, and serves the connection to its end if the viewer
// chose HTTP/2. It returns false if the connection is left for the caller to serve as HTTP/1.
func (h *http2Server) serveIfNegotiated(c *conn, secure *tls.Conn) (finished bool) {
	ctx, cancel := context.WithTimeout(context.Background(), headerTimeout)
	defer cancel()
	if err := secure.HandshakeContext(ctx); err != nil {
		return true
	}
	if secure.ConnectionState().NegotiatedProtocol != "h2" {
		return false
	}
	h.start.Do(func() { go func() { _ = h.server.Serve(h) }() }) // it ends with shutdown
	if c.socket != nil {
		c.socket.LimitUnsent(maxUnsent)
	}
	state := http2Conn{c, make(chan struct{})}
	c.busy.Store(true) // During Shutdown, net/http closes it once it is idle.
	h.open.Store(secure, state)
	select {
	case h.conns <- secure:
		<-state.done
	case <-h.closed:
		h.open.Delete(secure)
	}
	return true
}

// shutdown asks viewers to open no more streams, and returns a function that waits for that to end.
func (h *http2Server) shutdown(ctx context.Context) (wait func()) {
	var work sync.WaitGroup
	_ = h.Close()                                  // it cannot fail
	work.Go(func() { _ = h.server.Shutdown(ctx) }) // the caller cuts what is left
	return work.Wait
}

func (s *Server) serveHTTP2(w http.ResponseWriter, req *http.Request) {
	// net/http gives each stream a goroutine, which may start or end after its connection has closed.
	if !s.startServing() {
		panic(http.ErrAbortHandler)
	}
	defer s.serving.Done()
	c, _ := req.Context().Value(connKey{}).(http2Conn)
	out := &http2Writer{w: w, control: http.NewResponseController(w), timeout: c.timeout, gather: c.gather, serverEnded: s.ended}
	r := Request{Method: req.Method, Host: req.Host, Target: req.RequestURI, Peer: c.peer, Secure: true, Header: rawheader.Of(req.Header)}
	if req.ContentLength != 0 {
		body := &upload{stream: req.Body, setDeadline: out.control.SetReadDeadline, timeout: c.timeout}
		r.Body, r.Length = body, req.ContentLength
		defer body.end()
		defer req.Body.Close() // This runs before body.end, to wake a read that is waiting.
	}
	if r.onlyReads() {
		out.streamEnded = req.Context()
	}
	s.handle(&r, out)
	if out.aborted {
		panic(http.ErrAbortHandler) // net/http's way to reset a stream
	}
}

type http2Writer struct {
	w       http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
	gather  *gatherer
	// left counts the bytes of the body still to come. It is negative if the length is unknown.
	left    int64
	aborted bool
	// failed is set once a write has failed, and cut once the stream has been reset because its disk hangs.
	failed bool
	cut    atomic.Bool
	// streamEnded is nil for a request that must go on without its viewer.
	serverEnded, streamEnded context.Context
	// eitherEnded is made by the first call to Context.
	eitherEnded context.Context
}

func (r *http2Writer) Context() context.Context {
	if r.streamEnded == nil {
		return r.serverEnded
	}
	if r.eitherEnded == nil {
		ctx, cancel := context.WithCancel(r.serverEnded)
		context.AfterFunc(r.streamEnded, cancel) // net/http ends it when the handler returns, at the latest.
		r.eitherEnded = ctx
	}
	return r.eitherEnded
}

func (r *http2Writer) setFields(fields []byte) http.Header {
	h := r.w.Header()
	text := string(fields) // one allocation for all the names and values
	values := make([]string, 0, strings.Count(text, "\n"))
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		values = append(values, strings.TrimSpace(value))
		if earlier := h[name]; earlier == nil {
			h[name] = values[len(values)-1 : len(values) : len(values)]
		} else {
			h[name] = append(earlier, values[len(values)-1])
		}
	}
	return h
}

func (r *http2Writer) Interim(status int, fields []byte) {
	h := r.setFields(fields)
	r.w.WriteHeader(status)
	clear(h)
}

func (r *http2Writer) Head(status int, fields []byte, length int64) {
	r.w.Header()["Content-Type"] = nil // Otherwise net/http guesses one.
	h := r.setFields(fields)
	if length >= 0 && HasBody(status) {
		h.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	r.left = length
	r.w.WriteHeader(status)
}

// Write gives each slice its own deadline, and leaves none running while the origin is awaited.
func (r *http2Writer) Write(p []byte) (written int, err error) {
	defer func() { r.failed = r.failed || err != nil }()
	// net/http buffers a last piece this small, and sends it together with the end of the stream.
	const buffered = 4 << 10
	if r.left -= int64(len(p)); r.left == 0 && len(p) < buffered {
		// The deadline outlasts the handler, and ends with the stream.
		if err := r.control.SetWriteDeadline(time.Now().Add(r.timeout)); err != nil {
			return 0, err
		}
		r.gather.expect(len(p), true)
		return r.w.Write(p)
	}
	for chunk := range slices.Chunk(p, largeSlice) {
		if err := r.control.SetWriteDeadline(time.Now().Add(r.timeout)); err != nil {
			return written, err
		}
		r.gather.expect(len(chunk), true)
		if _, err := r.w.Write(chunk); err != nil {
			return written, err
		}
		if err := r.control.Flush(); err != nil {
			return written, err
		}
		written += len(chunk)
	}
	return written, r.control.SetWriteDeadline(time.Time{})
}

func (r *http2Writer) Send(body *memstore.Body, offset, n int64) (int64, error) {
	return r.gather.sendSlices(r, body, offset, n)
}

func (r *http2Writer) Flush()  { _ = r.control.Flush() } // the next write reports any error
func (r *http2Writer) Finish() {}
func (r *http2Writer) Abort()  { r.aborted = true }
