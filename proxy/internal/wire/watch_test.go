package wire

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

const getRequest = "GET / HTTP/1.1\r\nHost: h\r\n\r\n"

// transport is one way for a viewer's requests to reach a handler.
type transport struct{ secure, noFastPath, relayed bool }

var transports = map[string]transport{
	"plain": {}, "TLS": {secure: true}, "relayed": {relayed: true},
	"no fast path": {noFastPath: true}, "TLS with no fast path": {secure: true, noFastPath: true},
}

func forEachTransport(t *testing.T, test func(*testing.T, transport)) {
	for name, via := range transports {
		t.Run(name, func(t *testing.T) { t.Parallel(); test(t, via) })
	}
}

// hidingListener hides that its connections are TCP, which denies them the fast path.
type hidingListener struct{ net.Listener }

func (l hidingListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return struct{ net.Conn }{c}, err
}

var testTLS = sync.OnceValues(func() (server, client *tls.Config) {
	s := httptest.NewTLSServer(nil)
	defer s.Close()
	client = s.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	client.ServerName = "example.com"
	return &tls.Config{Certificates: s.TLS.Certificates}, client
})

// call is a request whose handler waits while the test uses its Writer.
type call struct {
	Writer
	request *Request
	// release lets the handler return.
	release func()
}

func (c call) reply(text string) {
	c.Head(http.StatusOK, nil, int64(len(text)))
	_, _ = io.WriteString(c, text) // The test checks what the viewer gets.
	c.Finish()
	c.release()
}

type testServer struct {
	*Server
	t       *testing.T
	address string
	calls   chan call
}

func newTestServer(t *testing.T, timeout time.Duration) *testServer {
	s := &testServer{t: t, calls: make(chan call, 1)}
	s.Server = NewServer(Options{Timeout: timeout, MaxConnections: 10, Logger: slog.Default(), Handle: func(r *Request, w Writer) {
		ctx, release := context.WithCancel(t.Context())
		s.calls <- call{w, r, release}
		<-ctx.Done()
	}})
	t.Cleanup(func() { s.Shutdown(t.Context(), func() {}) })
	return s
}

func (s *testServer) listen(via transport) *testServer {
	ln := fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	s.address = ln.Addr().String()
	if via.noFastPath {
		ln = hidingListener{ln}
	}
	if config, _ := testTLS(); via.secure {
		go func() { _ = s.ServeTLS(ln, config) }()
	} else {
		go func() { _ = s.Serve(ln) }()
	}
	return s
}

func (s *testServer) nextCall() call {
	s.t.Helper()
	fixture.Eventually(s.t, "a request is handled", func() bool { return len(s.calls) > 0 })
	return <-s.calls
}

type viewer struct {
	net.Conn
	tcp *net.TCPConn
	in  *bufio.Reader
}

// connect returns a viewer who has sent some text, and the server that handles its requests.
func connect(t *testing.T, via transport, text string) (*viewer, *testServer) {
	s := newTestServer(t, time.Minute).listen(via)
	v := s.dial(via)
	if via.relayed {
		fixture.Eventually(t, "it is accepted", func() bool { open, _ := s.Connections(); return open == 1 })
		path := filepath.Join(t.TempDir(), "s")
		ln, next := fixture.Must(net.Listen("unix", path)), newTestServer(t, time.Minute)
		go func() { _ = next.ServeRelayed(ln) }()
		s.HandOver(func() (net.Conn, error) { return net.Dial("unix", path) })
		s = next
	}
	v.send(text)
	return v, s
}

func (s *testServer) dial(via transport) *viewer {
	c := fixture.Must(net.Dial("tcp", s.address))
	fixture.Check(s.t, c.SetDeadline(time.Now().Add(30*time.Second)))
	v := &viewer{Conn: c, tcp: c.(*net.TCPConn)}
	if _, config := testTLS(); via.secure {
		v.Conn = tls.Client(c, config)
	}
	v.in = bufio.NewReader(v.Conn)
	s.t.Cleanup(func() { _ = c.Close() })
	return v
}

func (v *viewer) send(text string) { fixture.Must(io.WriteString(v, text)) }

// halfClose sends FIN, or over TLS only close_notify.
func (v *viewer) halfClose() error { return v.Conn.(interface{ CloseWrite() error }).CloseWrite() }

func (v *viewer) reset() error {
	_ = v.tcp.SetLinger(0)
	return v.tcp.Close()
}

func (v *viewer) readReply() string {
	resp := fixture.Must(http.ReadResponse(v.in, nil))
	return fmt.Sprintf("%d %s", resp.StatusCode, fixture.Must(io.ReadAll(resp.Body)))
}

func expectEnd(ctx context.Context, t *testing.T) {
	t.Helper()
	fixture.Eventually(t, "the context ends", func() bool { return ctx.Err() != nil })
}

// expectNoEnd gives a watch the time to start, and to end the context by mistake.
func expectNoEnd(ctx context.Context, t *testing.T) {
	t.Helper()
	select {
	case <-ctx.Done():
		t.Fatal("the context ended")
	case <-time.After(2 * (watchDelay + resetCheckInterval)):
	}
}

var waysToLeave = map[string]func(*viewer) error{"close": (*viewer).Close, "reset": (*viewer).reset}

func TestAHangUpBeforeTheHeaderEndsTheContext(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		for _, leave := range waysToLeave {
			for _, pipelined := range []string{"", getRequest} {
				v, s := connect(t, via, getRequest)
				c := s.nextCall()
				ctx := c.Context()
				c.Head(http.StatusOK, nil, 5) // It is not sent yet.
				v.send(pipelined)
				fixture.Check(t, leave(v))
				expectEnd(ctx, t)
				fixture.Equal(t, "a later call's context", c.Context(), ctx)
			}
		}
	})
}

func TestAHangUpAfterTheHeaderEndsTheContext(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		for _, leave := range waysToLeave {
			for _, watchedEarly := range []bool{false, true} {
				v, s := connect(t, via, getRequest)
				c := s.nextCall()
				if watchedEarly {
					c.Context()
				}
				c.Head(http.StatusOK, nil, 5)
				fixture.Must(io.WriteString(c, "ab"))
				ctx := c.Context()
				resp := fixture.Must(http.ReadResponse(v.in, nil))
				fixture.Must(io.ReadFull(resp.Body, make([]byte, 2)))
				fixture.Check(t, leave(v))
				expectEnd(ctx, t)
			}
		}
	})
}

func TestAHalfClosedViewerGetsItsReply(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		v, s := connect(t, via, getRequest)
		fixture.Check(t, v.halfClose())
		c := s.nextCall()
		ctx := c.Context()
		fixture.Equal(t, "the probe", string(fixture.Must(v.in.Peek(9))), "HTTP/1.1 ")
		expectNoEnd(ctx, t)
		c.reply("whole")
		fixture.Equal(t, "the reply", v.readReply(), "200 whole")
	})
}

func TestAHalfCloseFoundAfterTheHeaderIsNoHangUp(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		for _, watchedEarly := range []bool{false, true} {
			v, s := connect(t, via, getRequest)
			fixture.Check(t, v.halfClose())
			c := s.nextCall()
			if watchedEarly {
				c.Context()
			}
			c.Head(http.StatusOK, nil, -1)
			c.Flush()
			expectNoEnd(c.Context(), t)
			fixture.Must(io.WriteString(c, "whole"))
			c.Finish()
			c.release()
			fixture.Equal(t, "the reply", v.readReply(), "200 whole")
		}
	})
}

func TestTheProbeDoesNotGarbleInterimResponses(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		v, s := connect(t, via, getRequest)
		fixture.Check(t, v.halfClose())
		c := s.nextCall()
		const hints = 100
		var origin sync.WaitGroup
		origin.Go(func() {
			for range hints {
				c.Interim(http.StatusEarlyHints, nil)
				time.Sleep(2 * watchDelay / hints) // The probe falls among them.
			}
		})
		ctx := c.Context()
		origin.Wait()
		fixture.Check(t, ctx.Err())
		c.reply("whole")
		for range hints {
			fixture.Equal(t, "a hint", v.readReply(), "103 ")
		}
		fixture.Equal(t, "the reply", v.readReply(), "200 whole")
	})
}

func TestAWatchLosesNoPipelinedBytes(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		if via.relayed {
			t.Skip("a connection is closed after one relayed request")
		}
		v, s := connect(t, via, getRequest)
		first := s.nextCall()
		body, padding := string(fixture.Body("upload", 40_000)), strings.Repeat("p", 6000)
		v.send("GET /second HTTP/1.1\r\nHost: h\r\nPadding: " + padding + "\r\n\r\n")
		v.send("PUT /third HTTP/1.1\r\nHost: h\r\nContent-Length: 40000\r\n\r\n" + body)
		ctx := first.Context()
		expectNoEnd(ctx, t)
		first.reply("first")
		second := s.nextCall()
		expectEnd(ctx, t)
		fixture.Equal(t, "the large header", second.request.Header.Get("Padding"), padding)
		expectNoEnd(second.Context(), t)
		second.reply(second.request.Target)
		third := s.nextCall()
		fixture.Equal(t, "the upload is whole", string(fixture.Must(io.ReadAll(third.request.Body))) == body, true)
		third.reply(third.request.Target)
		for _, want := range []string{"200 first", "200 /second", "200 /third"} {
			fixture.Equal(t, "a reply", v.readReply(), want)
		}
	})
}

func TestAWatchOutlastsTheReadDeadlineAndLeavesTheIdleTimeout(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		const timeout = 500 * time.Millisecond
		s := newTestServer(t, timeout).listen(via)
		v := s.dial(via)
		for _, wait := range []time.Duration{0, timeout + watchDelay, 2 * watchDelay} {
			v.send(getRequest)
			c := s.nextCall()
			ctx := c.Context()
			time.Sleep(wait)
			fixture.Check(t, ctx.Err())
			c.reply("whole")
			fixture.Equal(t, "the reply", v.readReply(), "200 whole")
		}
		fixture.Equal(t, "what comes before the server closes", string(fixture.Must(io.ReadAll(v.in))), "")
	})
}

func TestAHangUpDoesNotCancelAChange(t *testing.T) {
	forEachTransport(t, func(t *testing.T, via transport) {
		for _, leave := range waysToLeave {
			for request, want := range map[string]string{
				"PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: 3\r\n\r\nabc":                            "abc",
				"PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n": "abc",
				"DELETE / HTTP/1.1\r\nHost: h\r\n\r\n":                                                 "",
			} {
				v, s := connect(t, via, request)
				c := s.nextCall()
				fixture.Check(t, leave(v))
				expectNoEnd(c.Context(), t)
				if want != "" {
					fixture.Equal(t, "the body", string(fixture.Must(io.ReadAll(c.request.Body))), want)
				}
			}
		}
	})
}

// cutShort runs a Shutdown with no grace, and expects it to have ended a call's context before it calls stop.
func cutShort(t *testing.T, s *testServer, c call) {
	ctx := c.Context()
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	s.Shutdown(expired, func() {
		fixture.Equal(t, "the context's error", ctx.Err(), context.Canceled)
		c.release()
	})
}

func TestShutdownEndsTheContext(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodDelete} {
		_, s := connect(t, transport{}, method+" / HTTP/1.1\r\nHost: h\r\n\r\n")
		cutShort(t, s, s.nextCall())
		s, _ = requestOverHTTP2(t, method, "")
		cutShort(t, s, s.nextCall())
	}
}

// requestOverHTTP2 sends a request, and returns the ways for its viewer to leave.
func requestOverHTTP2(t *testing.T, method, body string) (*testServer, map[string]func()) {
	s := newTestServer(t, time.Minute).listen(transport{secure: true})
	_, config := testTLS()
	c := fixture.Must(net.Dial("tcp", s.address))
	client := &http.Transport{TLSClientConfig: config.Clone(), Protocols: new(http.Protocols)}
	client.Protocols.SetHTTP2(true)
	client.DialContext = func(context.Context, string, string) (net.Conn, error) { return c, nil }
	ctx, cancel := context.WithCancel(t.Context())
	req := fixture.Must(http.NewRequestWithContext(ctx, method, "https://"+s.address, strings.NewReader(body)))
	go func() { _, _ = client.RoundTrip(req) }() //nolint:bodyclose // No reply is ever sent.
	return s, map[string]func(){"reset the stream": cancel, "close the connection": func() { _ = c.Close() }}
}

func TestAHangUpOverHTTP2CancelsOnlyReads(t *testing.T) {
	for _, way := range []string{"reset the stream", "close the connection"} {
		for method, body := range map[string]string{"GET": "", "HEAD": "", "DELETE": "", "PUT": "abc"} {
			t.Run(method+" and "+way, func(t *testing.T) {
				s, leave := requestOverHTTP2(t, method, body)
				c := s.nextCall()
				expectNoEnd(c.Context(), t)
				leave[way]()
				if method == "GET" || method == "HEAD" {
					expectEnd(c.Context(), t)
					return
				}
				expectNoEnd(c.Context(), t)
				if body != "" {
					fixture.Equal(t, "the body", string(fixture.Must(io.ReadAll(c.request.Body))), body)
				}
			})
		}
	}
}
