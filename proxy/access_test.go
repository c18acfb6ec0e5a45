package proxy_test

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"mproxy/internal/signing"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestSignatureIsCheckedOnHitsAndStaysOutOfTheKeyAndTheLog(t *testing.T) {
	const key = "0123456789abcdef"
	var log lockedBuffer
	r := newRig(t, files, func(o *proxy.Options) { o.SigningKeys, o.AccessLog = []string{key}, &log })
	token := func(lifetime time.Duration) string { return signing.Token(key, "/film/", time.Now().Add(lifetime)) }
	good, expired, want := token(time.Hour), token(-time.Second), contentOf("/film/s1.ts")
	r.get(signing.PathMark + good + "/film/s1.ts").has(want).from("origin")
	r.get("/film/s1.ts?token=" + token(2*time.Hour)).has(want).from("disk")
	for _, target := range []string{"/film/s1.ts", "/film/s1.ts?token=" + expired, "/film/s1.ts?token=" + good + "x", signing.PathMark + good + "/other/s1.ts"} {
		r.get(target).is(403)
		r.do("HEAD", target).is(403)
	}
	fixture.Equal(t, "requests", strings.Join(r.requests(), ", "), "GET /film/s1.ts")
	r.stop()
	fixture.Equal(t, "a token is logged", strings.Contains(log.String(), "token=") || strings.Contains(log.String(), good), false)
}

func TestCORSAtTheProxy(t *testing.T) {
	const site = "https://a.example"
	r := newRig(t, with(files, "Access-Control-Allow-Origin: *"), func(o *proxy.Options) { o.CORSOrigins = []string{site} })
	r.do("OPTIONS", "/s1.ts", "Origin: "+site, "Access-Control-Request-Method: GET").is(204).field("Access-Control-Allow-Origin", site)
	for _, target := range []string{"/s1.ts", "/s1.ts", "/a.key"} {
		r.get(target, "Origin: "+site).field("Access-Control-Allow-Origin", site).field("Vary", "Origin")
		r.get(target, "Origin: https://b.example").field("Access-Control-Allow-Origin", "")
	}
	r.expectRequests(3)
}

// overTLS moves the rig's client to a TLS listener of its proxy.
func (r *rig) overTLS(http2 bool) {
	model := httptest.NewUnstartedServer(nil) // for its certificate, and a client that trusts it
	model.EnableHTTP2 = http2
	model.StartTLS()
	r.t.Cleanup(model.Close)
	ln, p := fixture.Must(net.Listen("tcp", "127.0.0.1:0")), r.proxy
	go func() { _ = p.ServeTLS(ln, &tls.Config{Certificates: model.TLS.Certificates}) }()
	r.client, r.url = model.Client(), "https://"+ln.Addr().String()
}

func TestTLSAndHTTP2TakeTheSamePath(t *testing.T) {
	for proto, http2 := range map[string]bool{"HTTP/2.0": true, "HTTP/1.1": false} {
		t.Run(proto, func(t *testing.T) {
			pieces := make(chan string)
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				if req.URL.Path == "/live.m4s" {
					drip(pieces)(w, req)
					panic(http.ErrAbortHandler)
				}
				files(w, req)
			})
			r.overTLS(http2)
			const target = "/3000000/film.mp4"
			r.get(target).whole()
			r.get(target, "Range: bytes=2000000-2000009").is(206).has(contentOf(target)[2000000:2000010]).from("disk")
			r.do("HEAD", target).field("Content-Length", "3000000")
			r.get(target, `If-None-Match: "1"`).is(304)

			resp := fixture.Must(r.open("GET", "/live.m4s", nil))
			fixture.Equal(t, "protocol", resp.Proto, proto)
			pieces <- "chunk"
			expectNext(t, resp.Body, "chunk")
			close(pieces)
			if _, err := io.ReadAll(resp.Body); err == nil {
				t.Error("a cut body ended cleanly")
			}
		})
	}
}

func TestPolicyAndSizeCanChangeAcrossARestart(t *testing.T) {
	r := newRig(t, files)
	r.play("a", 1)
	r.play("b", 1)
	for _, name := range []string{"lfu", "rbc", "s3fifo", "lfu-intervals+ic", "forecast+forecast"} {
		r.stop()
		policy(name, 1<<30, 0)(&r.opts)
		r.start()
		fixture.Equal(t, "hits under "+name, r.play("a", 1)+r.play("b", 1), 10)
	}
	r.stop()
	r.opts.Cache.DiskSize = 600_000
	r.start()
	r.stop()
	fixture.Equal(t, "bytes left", bytesIn(r.opts.CacheDir+"/bodies"), 500_000)
}
