package wire

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/valyala/fasthttp"

	"mproxy/proxy/internal/rawheader"
	"mproxy/segments"
)

const (
	// usualHeaderSize is the size of a new connection's read buffer. fasthttp needs a whole header
	// to fit, but a buffer of maxRequestHeader would be most of the memory that a viewer takes.
	usualHeaderSize = 4 << 10
	// maxRequestHeader bounds a request's line and fields together.
	maxRequestHeader = 32 << 10
	// headerTimeout bounds the time from a request's first byte to its header's last.
	headerTimeout = 10 * time.Second
)

func (s *Server) newHTTP1(headerSize int) *fasthttp.Server {
	opts := &s.opts
	return &fasthttp.Server{
		Handler: s.serveHTTP1, ErrorHandler: s.refuseHTTP1, ExpectHandler: s.expectHTTP1,
		ReadBufferSize: headerSize, WriteBufferSize: 256,
		ReadTimeout: min(headerTimeout, opts.Timeout), IdleTimeout: opts.Timeout,
		Concurrency: 2 * opts.MaxConnections, // the proxy's own limit comes first
		// A body over this size is streamed, not refused.
		StreamRequestBody: true, MaxRequestBodySize: 8 << 10, DisablePreParseMultipartForm: true,
		NoDefaultServerHeader: true, NoDefaultDate: true, NoDefaultContentType: true,
		SecureErrorLogMessage: true, Logger: silentLogger{}, LazyRequestTime: true, KeepHijackedConns: true,
	}
}

type silentLogger struct{}

func (silentLogger) Printf(string, ...any) {}

// beginExchange prepares a connection for the reply to a new request.
func beginExchange(ctx *fasthttp.RequestCtx) *conn {
	c, _ := ctx.Conn().(readOnly)
	h := &ctx.Request.Header
	c.http10, c.isHead, c.closeAfterReply = !h.IsHTTP11(), h.IsHead(), h.ConnectionClose()
	c.header = headerNotWritten
	return c.conn
}

func (s *Server) serveHTTP1(ctx *fasthttp.RequestCtx) {
	c, h := beginExchange(ctx), &ctx.Request.Header
	if !c.beginWork() {
		ctx.SetConnectionClose()
		return
	}
	c.busy.Store(true)
	defer func() {
		if c.hijacked == nil {
			c.busy.Store(false)
			c.rest()
		}
	}()
	r := &c.request
	*r = Request{Method: http.MethodGet, Peer: c.peer, Secure: c.secure, Header: rawheader.New(h.RawHeaders())}
	if !h.IsGet() {
		r.Method = string(h.Method())
	}
	// fasthttp normalises every copy of the target except the header's.
	r.Host, r.Target = segments.SplitURL(string(h.RequestURI()))
	if r.Host == "" {
		if string(h.Host()) != c.lastHost {
			c.lastHost = string(h.Host())
		}
		r.Host = c.lastHost
	}
	if length := int64(h.ContentLength()); length > 0 || length == -1 {
		body := &upload{stream: &sizedBody{ctx.RequestBodyStream(), length}, setDeadline: c.SetReadDeadline, timeout: c.timeout}
		r.Body, r.Length = body, length
		defer func() {
			if !body.end() { // The unread rest of the body must not be taken for another request.
				ctx.SetConnectionClose()
			}
		}()
	}
	if asksForWebSocket(r, h) {
		c.hijack(ctx)
		return
	}
	c.onlyReads = r.onlyReads()
	defer c.endWatch()
	s.handle(r, c)
	if c.closeAfterReply || c.err != nil {
		ctx.SetConnectionClose()
	}
}

// refuseHTTP1 answers a request that could not be read.
func (*Server) refuseHTTP1(ctx *fasthttp.RequestCtx, err error) {
	c := beginExchange(ctx)
	c.closeAfterReply = true
	switch _, tooLarge := errors.AsType[*fasthttp.ErrSmallBuffer](err); {
	case tooLarge && !c.largeHeaders:
		c.rewind()
	case tooLarge:
		Refuse(c, http.MethodGet, http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the request's header is larger than the limit of %d KiB", maxRequestHeader>>10), nil)
		// Closing on unread bytes would reset the connection, and lose the reply.
		_ = c.SetReadDeadline(time.Now().Add(5 * acceptBackoff))
		_, _ = io.CopyN(io.Discard, c, 32*maxRequestHeader)
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, fasthttp.ErrTimeout):
		Refuse(c, http.MethodGet, http.StatusRequestTimeout, "the request did not arrive in time", nil)
	default:
		Refuse(c, http.MethodGet, http.StatusBadRequest, "the request is not valid HTTP", nil)
	}
}

func (*Server) expectHTTP1(ctx *fasthttp.RequestCtx) int {
	beginExchange(ctx).Interim(http.StatusContinue, nil)
	return http.StatusContinue
}
