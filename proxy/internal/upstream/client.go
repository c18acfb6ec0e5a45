// Package upstream sends requests to the configured origins, and nowhere else.
//
// It uses net/http rather than fasthttp's client, which cannot cancel a request,
// time out on headers alone, or speak HTTP/2.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"mproxy/internal/descriptors"
	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/internal/sigv4"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/overload"
	"mproxy/proxy/internal/socket"
)

const (
	connectTimeout = 5 * time.Second
	// maxResponseHeader bounds the header of a response.
	maxResponseHeader = 64 << 10
	// heldTimeoutFactor multiplies the timeout of a request that the origin may hold.
	heldTimeoutFactor = 4
)

// ErrTimeout means that the origin was too slow to send the header or the next part of the body.
var ErrTimeout = errors.New("origin timed out")

// client talks to one origin and its backups. It is safe for concurrent use.
type client struct {
	origin  *Origin
	servers []*Server
	opts    Options
	bucket  *bucket // nil unless the origin is an S3 bucket
	current atomic.Pointer[transports]
}

// transports holds an origin's connections. They are all replaced at retireAt, so that changes in DNS take effect.
type transports struct {
	// pooled reuses connections, and speaks HTTP/2 where it can. http1 speaks only HTTP/1.1. unpooled makes a new
	// connection for each request. otherHosts is for the hosts that redirects lead to, and upgrades for WebSockets.
	pooled, http1, unpooled, otherHosts, upgrades *http.Transport
	retireAt                                      time.Time
}

func newClient(origin *Origin, opts Options) (*client, error) {
	c := &client{origin: origin, opts: opts}
	for _, text := range slices.Concat([]string{origin.URL}, origin.Pool, origin.Backups) {
		s, err := opts.Servers.get(text, origin.HostHeader, opts.Logger)
		if err != nil {
			return nil, err
		}
		c.servers = append(c.servers, s)
	}
	c.current.Store(c.newTransports())
	if origin.S3Region == "" && origin.S3Credentials == (sigv4.Credentials{}) {
		return c, nil
	}
	signer, err := sigv4.New(origin.S3Region, origin.S3Credentials)
	if err != nil {
		return nil, fmt.Errorf("the origin %s: %w", origin.URL, err)
	}
	c.bucket = &bucket{signer: signer}
	return c, nil
}

func (c *client) newTransports() *transports {
	t := &transports{c.newTransport(), c.newTransport(), c.newTransport(), c.newTransport(), c.newTransport(), c.opts.Now().Add(c.origin.ConnectionAge)}
	t.pooled.ForceAttemptHTTP2, t.unpooled.ForceAttemptHTTP2, t.unpooled.DisableKeepAlives = true, true, true
	t.otherHosts.TLSClientConfig.ServerName, t.otherHosts.TLSClientConfig.Certificates = "", nil
	// A tunnel may start to write while net/http is still returning from its own write, which socket.Quiet does not allow.
	t.upgrades.DialContext, t.upgrades.DisableKeepAlives = (&net.Dialer{Timeout: connectTimeout}).DialContext, true
	return t
}

func (c *client) transports() *transports {
	if t := c.current.Load(); c.opts.Now().Before(t.retireAt) {
		return t
	} else if c.current.CompareAndSwap(t, c.newTransports()) {
		t.close()
	}
	return c.current.Load()
}

func (c *client) newTransport() *http.Transport {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.origin.TLS != nil {
		config = c.origin.TLS.Clone()
	}
	if c.origin.HostHeader != "" {
		config.ServerName = (&url.URL{Host: c.origin.HostHeader}).Hostname()
	}
	return &http.Transport{
		Proxy:                  refuseRetry,
		DialContext:            dial,
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    connectTimeout,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: c.origin.Timeout, MaxReceiveBufferPerStream: streamWindow},
		DisableCompression:     true,
		MaxIdleConnsPerHost:    256,
		IdleConnTimeout:        50 * time.Second,
		MaxResponseHeaderBytes: maxResponseHeader,
	}
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	return descriptors.Origins.Dial(ctx, func() (net.Conn, error) {
		c, err := (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, network, address)
		return socket.Quiet(c), err
	})
}

// close drops idle connections. Requests under way go on.
func (t *transports) close() {
	t.pooled.CloseIdleConnections()
	t.http1.CloseIdleConnections()
	t.otherHosts.CloseIdleConnections()
}

// bases returns the prefixes with which the origin's own URLs begin.
func (c *client) bases() []string {
	var bases []string
	for _, s := range c.servers {
		hosts := []string{s.url.Host}
		if c.origin.HostHeader != "" {
			hosts = append(hosts, c.origin.HostHeader)
		}
		for _, host := range hosts { // an origin behind TLS termination may name either scheme
			path := strings.TrimRight(s.url.EscapedPath(), "/")
			bases = append(bases, "http://"+host+path, "https://"+host+path)
		}
	}
	return bases
}

// Request is a request for the origin.
type Request struct {
	Method string
	// Target is the raw path and query. It is sent byte for byte.
	Target string
	Header http.Header
	// Body, if set, has Length bytes, or -1 if that is unknown.
	Body   io.Reader
	Length int64
	// Fields are set last, or with an empty value removed. Timeout, if set, takes the place of the origin's.
	Fields  []rules.Field
	Timeout time.Duration
	// Trace, if set, is told how the request went.
	Trace *Trace
	// Choice says which servers may be asked, and Need how soon.
	Choice
	Need overload.Need
	// Answered, if set, is told which server's response is returned.
	Answered   func(*Server)
	answeredBy *Server
	// hurry, if set, is how long the server that is being asked has for its header.
	hurry time.Duration
	// server is the host of the last server that was asked.
	server string
	// Held marks a request that the origin may hold until it has something new.
	Held bool
	// Growing marks a request for a segment that comes at the pace of its encoder.
	Growing bool
	// Redirected, if set, is called with the URL that the response came from, if that is not the requested one.
	Redirected func(*url.URL)
	// Interim, if set, is given each 1xx response, until the final one has come.
	Interim func(status int, h http.Header)
}

func (r *Request) safe() bool {
	return r.Body == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead)
}

// do sends a request, and follows redirects to the allowed hosts.
func (c *client) do(ctx context.Context, r *Request) (resp *http.Response, err error) {
	if c.bucket != nil && c.bucket.refusalStatus(r) != 0 {
		return emptyResponse(c.bucket.refusalStatus(r), http.Header{"Allow": {"GET, HEAD"}}), nil
	}
	switch u := c.viaURL(r.Target); {
	case u == nil || !r.safe():
		resp, err = c.tryServers(ctx, r)
	case c.listedInManifest(syntax.Path(r.Target)):
		resp, err = c.sendVia(ctx, u, r)
	default: // the path is unknown, as after a restart, so redirect the viewer to where it would go without a cache
		return emptyResponse(http.StatusTemporaryRedirect, http.Header{"Location": {u.String()}, "Cache-Control": {"no-store"}}), nil
	}
	if err == nil && len(c.origin.RedirectHosts) > 0 && r.safe() {
		resp, err = c.follow(ctx, resp, r)
	}
	if err == nil && c.bucket != nil {
		c.bucket.receive(r.Method, resp)
	}
	return resp, err
}

func (c *client) send(ctx context.Context, transport *http.Transport, s *Server, r *Request) (*http.Response, error) {
	if c.bucket == nil {
		return c.roundTrip(ctx, transport, c.originRequest(s.urlFor(r.Target), r), r, nil)
	}
	harmless := Request{Method: r.Method, Header: onlyFields(r.Header, Harmless...), Fields: r.Fields}
	return c.roundTrip(ctx, transport, c.originRequest(c.bucket.objectURL(s.url, r.Target), &harmless), r, c.bucket)
}

// originRequest returns a request for one of the origin's own URLs, with the configured Host and header fields.
func (c *client) originRequest(u *url.URL, r *Request) *http.Request {
	req := &http.Request{Method: r.Method, URL: u, Host: c.origin.HostHeader, Header: r.Header.Clone()}
	maps.Copy(req.Header, c.origin.Header)
	for _, f := range r.Fields {
		if f.Name == "Host" {
			req.Host = f.Value
		} else {
			httpcache.SetOrDelete(req.Header, f.Name, f.Value)
		}
	}
	return req
}

// roundTrip sends req, which was built from r. If signer is set, it signs req first.
func (c *client) roundTrip(parent context.Context, transport *http.Transport, req *http.Request, r *Request, signer *bucket) (*http.Response, error) {
	if namesWebSocket(req.Header) {
		transport = c.transports().upgrades
	}
	r.server = req.URL.Host
	timeout := cmp.Or(r.Timeout, c.origin.Timeout)
	if r.Held {
		timeout *= heldTimeoutFactor
	}
	ctx, cancel := context.WithCancelCause(parent)
	w := &watchdog{ctx: ctx, cancel: cancel, timeout: timeout}
	w.timer = time.AfterFunc(min(timeout, cmp.Or(r.hurry, timeout)), func() { cancel(ErrTimeout) })
	if _, ok := req.Header["User-Agent"]; !ok {
		req.Header["User-Agent"] = []string{""} // or net/http adds its own
	}
	if r.Body != nil {
		req.Body, req.ContentLength = io.NopCloser(&upload{r.Body, w}), r.Length
	}
	trace := &trace{request: r}
	var resp *http.Response
	var err error
	if signer != nil {
		err = signer.sign(ctx, req, time.Now())
	}
	if err == nil {
		resp, err = transport.RoundTrip(req.WithContext(trace.attach(ctx)))
	}
	trace.end()
	w.answered.Store(true)
	w.timer.Stop()
	if err != nil {
		err = w.classifyError(err)
		cancel(nil)
		return nil, err
	}
	if resp.StatusCode == http.StatusSwitchingProtocols { // The connection is now the caller's, and has no timeout here.
		cancel(nil)
		return checkUpgrade(req, resp)
	}
	resp.Body = &download{body: resp.Body, w: w, windows: c.opts.Windows, window: c.opts.Windows.open(resp)}
	return resp, nil
}

// urlFor builds a URL that net/http sends without re-encoding.
func (s *Server) urlFor(target string) *url.URL {
	path, query, hasQuery := strings.Cut(target, "?")
	path = strings.TrimRight(s.url.EscapedPath(), "/") + path
	u := &url.URL{Scheme: s.url.Scheme, Host: s.url.Host, Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") { // as Opaque, this would be sent as another host
		u.Opaque, u.RawPath, u.Path = "", path, path
		if decoded, err := url.PathUnescape(path); err == nil {
			u.Path = decoded
		}
	}
	return u
}
