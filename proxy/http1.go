package proxy

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"mproxy/segments"
)

const (
	// usualHeader is the read buffer that a connection starts with. fasthttp's must
	// hold a whole header, and one of the largest size would be most of a viewer's cost.
	usualHeader = 4 << 10
	// maxRequestHeader bounds a request's line and fields together.
	maxRequestHeader = 32 << 10
	// headerTimeout bounds the time from a request's first byte to its header's last.
	headerTimeout = 10 * time.Second
)

func (s *server) newHTTP1(headerSize int) *fasthttp.Server {
	opts := &s.proxy.opts
	return &fasthttp.Server{
		Handler: s.serveHTTP1, ErrorHandler: s.refuseHTTP1, ExpectHandler: s.expectHTTP1,
		ReadBufferSize: headerSize, WriteBufferSize: 256,
		ReadTimeout: min(headerTimeout, opts.ClientTimeout), IdleTimeout: opts.ClientTimeout,
		Concurrency: 2 * opts.MaxConnections, // the proxy's own limit comes first
		// A body over this size is streamed, not refused.
		StreamRequestBody: true, MaxRequestBodySize: 8 << 10, DisablePreParseMultipartForm: true,
		NoDefaultServerHeader: true, NoDefaultDate: true, NoDefaultContentType: true,
		SecureErrorLogMessage: true, Logger: silence{}, LazyRequestTime: true,
	}
}

type silence struct{}

func (silence) Printf(string, ...any) {}

// begin readies a connection for one exchange.
func begin(ctx *fasthttp.RequestCtx) (*conn, *exchange) {
	c, _ := ctx.Conn().(*conn)
	h := &ctx.Request.Header
	c.http10, c.bodyless, c.closing = !h.IsHTTP11(), h.IsHead(), h.ConnectionClose()
	fields := c.x.fields
	c.x = exchange{} // in place: a literal would be built aside and copied
	c.x.out, c.x.fields, c.x.header, c.x.peer = c, fields, h, c.peer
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
	switch _, tooLarge := errors.AsType[*fasthttp.ErrSmallBuffer](err); {
	case tooLarge && !c.large:
		c.rewind()
	case tooLarge:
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
