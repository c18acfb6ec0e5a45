package proxy_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mproxy/internal/signing"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const webSocketFields = "Connection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n"

// echoTunnel is an origin that greets and then echoes over any upgrade, and says goodbye when its input ends.
// The path /slow takes a while to agree, /h2c switches to that whatever was asked, and /refused refuses.
func echoTunnel(w http.ResponseWriter, req *http.Request) {
	protocol := req.Header.Get("Upgrade")
	switch {
	case req.URL.Path == "/h2c":
		protocol = "h2c"
	case req.URL.Path == "/slow":
		time.Sleep(80 * time.Millisecond)
	case req.URL.Path == "/refused" || protocol == "":
		http.Error(w, "no", http.StatusUpgradeRequired)
		return
	}
	c, in, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer c.Close()
	_, _ = io.WriteString(c, "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: "+protocol+"\r\nSec-WebSocket-Accept: a\r\n\r\nhello ")
	_, _ = io.Copy(c, in.Reader)
	_, _ = io.WriteString(c, "bye")
}

// handshake sends a request with some bytes right after it, and checks the reply's status.
func handshake(t *testing.T, c net.Conn, target, fields, early string, status int) (*http.Response, *bufio.Reader) {
	t.Helper()
	fixture.Must(io.WriteString(c, "GET "+target+" HTTP/1.1\r\nHost: h\r\n"+fields+"\r\n"+early))
	in := bufio.NewReader(c)
	resp := fixture.Must(http.ReadResponse(in, nil))
	t.Cleanup(func() { _ = resp.Body.Close() })
	fixture.Equal(t, target+" status", resp.StatusCode, status)
	return resp, in
}

func TestAWebSocketCarriesEveryByteBothWays(t *testing.T) {
	secureOrigin := httptest.NewUnstartedServer(http.HandlerFunc(echoTunnel))
	secureOrigin.EnableHTTP2, secureOrigin.TLS = true, &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	secureOrigin.StartTLS()
	defer secureOrigin.Close()
	trust := &tls.Config{RootCAs: secureOrigin.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, ServerName: "example.com"}
	for _, secure := range []bool{false, true} {
		var log lockedBuffer
		r := newRig(t, echoTunnel, func(o *proxy.Options) {
			if o.AccessLog = &log; secure {
				o.Origins[0] = proxy.Origin{URL: secureOrigin.URL, TLS: trust}
			}
		})
		r.get("/plain").is(426) // It leaves an idle connection to the origin, in HTTP/2 if that is secure.
		dial := r.dial
		if secure {
			r.overTLS(false)
			r.url = strings.TrimPrefix(r.url, "https://")
			dial = func() net.Conn { return tls.Client(r.dial(), trust) }
		}
		for _, c := range []struct{ target, fields, early string }{
			{"/ws", "", ""},
			{"/ws", "", "early\r\n\r\n"},
			{"/slow", "", string(fixture.Body("early", 40_000))},
			{"/ws", "Cookie: " + strings.Repeat("x", 6000) + "\r\n", "early"},
		} {
			viewer := dial()
			resp, in := handshake(t, viewer, c.target, webSocketFields+c.fields, c.early, 101)
			fixture.Equal(t, "fields", resp.Header.Get("Upgrade")+" "+resp.Header.Get("Sec-WebSocket-Accept"), "websocket a")
			expectNext(t, in, "hello "+c.early)
			fixture.Must(io.WriteString(viewer, "late "))
			fixture.Check(t, viewer.(interface{ CloseWrite() error }).CloseWrite())
			fixture.Equal(t, "the rest", string(fixture.Must(io.ReadAll(in))), "late bye")
		}
		r.stop()
		fixture.Equal(t, "lines logged", strings.Count(log.String(), `"status":101`), 4)
	}
}

func TestOnlyAnAdmittedWebSocketIsTunnelled(t *testing.T) {
	const key = "0123456789abcdef"
	r := newRig(t, echoTunnel, func(o *proxy.Options) { o.SigningKeys = []string{key} })
	token := "?token=" + signing.Token(key, "/", time.Now().Add(time.Hour))
	handshake(t, r.dial(), "/ws", webSocketFields, "", 403)
	r.expectRequests(0)
	resp, in := handshake(t, r.dial(), "/refused"+token, webSocketFields, "GET /next HTTP/1.1\r\nHost: h\r\n\r\n", 426)
	fixture.Equal(t, "the refusal", string(fixture.Must(io.ReadAll(resp.Body))), "no\n")
	fixture.Equal(t, "what follows it", string(fixture.Must(io.ReadAll(in))), "")
	handshake(t, r.dial(), "/ws"+token, "Connection: Upgrade\r\nUpgrade: h2c\r\n", "", 426)
	handshake(t, r.dial(), "/h2c"+token, webSocketFields, "", 502)
	handshake(t, r.dial(), "/h2c"+token, "", "", 502)
	viewer := r.dial()
	handshake(t, viewer, "/ws"+token, "Connection: Upgrade\r\nUpgrade: h2c, websocket\r\n", "", 101)
	fixture.Equal(t, "the origin is offered", r.lastHeader().Get("Upgrade"), "websocket")
	fixture.Check(t, viewer.Close())
}

func TestAWebSocketCountsAsAConnectionAndIsDrainedLikeAReply(t *testing.T) {
	r := newRig(t, echoTunnel, func(o *proxy.Options) { o.MaxConnections, o.ClientTimeout = 1, 200*time.Millisecond })
	viewer := r.dial()
	_, in := handshake(t, viewer, "/ws", webSocketFields, "", 101)
	fixture.Equal(t, "a second connection", r.raw("")[:12], "HTTP/1.1 503")
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- r.proxy.Shutdown(ctx) }()
	time.Sleep(300 * time.Millisecond) // The client timeout does not apply to a silent tunnel.
	fixture.Must(io.WriteString(viewer, "still"))
	expectNext(t, in, "hello still")
	cancel()
	fixture.Check(t, <-stopped)
	r.proxy = nil
	_, err := in.ReadByte()
	fixture.Equal(t, "the tunnel's end", err, io.EOF)
}

func TestAWebSocketIsPassedToTheSuccessor(t *testing.T) {
	old, next := newRig(t, echoTunnel), newRig(t, echoTunnel)
	path := filepath.Join(t.TempDir(), "s")
	ln, p := fixture.Must(net.Listen("unix", path)), next.proxy
	go func() { _ = p.ServeRelayed(ln) }()
	before, after := old.dial(), old.dial()
	_, inBefore := handshake(t, before, "/ws", webSocketFields, "", 101)
	refusal, _ := handshake(t, after, "/plain", "", "", 426)
	fixture.Must(io.ReadAll(refusal.Body))
	old.proxy.HandOver(func() (net.Conn, error) { return net.Dial("unix", path) })
	_, inAfter := handshake(t, after, "/slow", webSocketFields, "", 101)
	for viewer, in := range map[net.Conn]io.Reader{before: inBefore, after: inAfter} {
		fixture.Must(io.WriteString(viewer, "on"))
		expectNext(t, in, "hello on")
		fixture.Check(t, viewer.Close())
	}
	next.expectRequests(1)
}
