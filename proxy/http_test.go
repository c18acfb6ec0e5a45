package proxy_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// counter is an origin whose body counts its requests.
func counter(headers ...string) http.HandlerFunc {
	var n atomic.Int32
	return with(func(w http.ResponseWriter, req *http.Request) { text(fmt.Sprint(n.Add(1)))(w, req) }, headers...)
}

func TestVariantsAreKeptApartAndInvalidatedTogether(t *testing.T) {
	r := newRig(t, counter("Vary: X-Lang", "Cache-Control: max-age=999"))
	for range 2 {
		r.get("/a", "X-Lang: en").says("1")
		r.get("/a", "X-Lang: de").says("2")
		r.get("/a").says("3")
		r.restart()
	}
	r.do("DELETE", "/a").says("4")
	r.get("/a", "X-Lang: en").says("5")
	r.get("/a", "X-Lang: de").says("6")
}

func TestAuthorizedRepliesAreSharedOnlyIfPublic(t *testing.T) {
	for directive, second := range map[string]string{"max-age=99": "2", "x": "2", "public, max-age=99": "1"} {
		r := newRig(t, counter("Cache-Control: "+directive))
		r.get("/s1.ts", "Authorization: Basic eA==").says("1")
		r.get("/s1.ts").says(second)
	}
}

func TestStaleWhileRevalidate(t *testing.T) {
	r := newRig(t, counter("Cache-Control: max-age=0, stale-while-revalidate=999"))
	r.get("/a").says("1")
	r.get("/a").says("1").from("disk")
	fixture.Eventually(t, "a newer copy is served", func() bool { return string(r.get("/a").from("disk").body) != "1" })
}

func TestStaleStandsInForAFailingOriginUnlessForbidden(t *testing.T) {
	for directive, status := range map[string]int{
		"max-age=0, stale-if-error=999": 200, "max-age=0": 200, "max-age=0, stale-if-error=0": 503, "max-age=0, must-revalidate": 503,
	} {
		var down atomic.Bool
		r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			if down.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			} else {
				with(files, "Cache-Control: "+directive)(w, req)
			}
		})
		r.get("/a").whole()
		down.Store(true)
		r.get("/a").is(status)
	}
}

func TestForwardingFields(t *testing.T) {
	for trusted, want := range map[string]string{"127.0.0.0/8": "10.9.9.9, 127.0.0.1|evil", "10.0.0.0/8": "127.0.0.1|"} {
		r := newRig(t, with(files, "Connection: X-Hop", "X-Hop: 1", "Via: 1.1 cdn"), func(o *proxy.Options) {
			o.TrustedProxies = []netip.Prefix{netip.MustParsePrefix(trusted)}
		})
		r.get("/a", "X-Forwarded-For: 10.9.9.9", "X-Forwarded-Host: evil", "Connection: X-Mine", "X-Mine: 1", "Proxy-Authorization: x").
			field("X-Hop", "").field("Via", "1.1 cdn, 1.1 mproxy")
		h := r.lastHeader()
		fixture.Equal(t, "forwarded", h.Get("X-Forwarded-For")+"|"+h.Get("X-Forwarded-Host")+h.Get("X-Mine")+h.Get("Proxy-Authorization"), want)
	}
}

func TestLoopIsDetected(t *testing.T) {
	ln := fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	r := newRig(t, nil, func(o *proxy.Options) { o.Origins[0].URL = "http://" + ln.Addr().String() })
	p := r.proxy
	go func() { _ = p.Serve(ln) }()
	r.get("/s1.ts").is(508)
}

func TestBackupTakesOverAndAFailedOriginIsRested(t *testing.T) {
	backup := httptest.NewServer(http.HandlerFunc(files))
	defer backup.Close()
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) },
		func(o *proxy.Options) { o.Origins[0].Backups = []string{backup.URL} })
	r.do("POST", "/unsafe").is(502)
	for n := range 10 {
		r.get(fmt.Sprintf("/s%d.ts", n)).whole()
	}
	r.expectRequests(2)
}

func TestTimeoutsCutOnlyWhatHasStopped(t *testing.T) {
	const timeout = 400 * time.Millisecond
	pieces := make(chan string)
	r := newRig(t, drip(pieces), func(o *proxy.Options) { o.OriginTimeout, o.ClientTimeout = timeout, timeout })
	resp := fixture.Must(r.open("GET", "/s1.ts", nil))
	for range 12 { // three timeouts in all
		time.Sleep(timeout / 4)
		pieces <- "x"
		expectNext(t, resp.Body, "x")
	}
	if _, err := io.ReadAll(resp.Body); err == nil {
		t.Error("a stalled origin's body ended cleanly")
	}

	r = newRig(t, files, func(o *proxy.Options) { o.ClientTimeout = timeout })
	for _, sent := range []string{"", "GET /a HTTP/1.1\r\nHo", "GET /15000000/never-read.ts HTTP/1.1\r\nHost: h\r\n\r\n", "GET /1/idle HTTP/1.1\r\nHost: h\r\n\r\n"} {
		fixture.Must(io.WriteString(r.dial(), sent))
	}
	fixture.Eventually(t, "all four are in", func() bool { return len(r.requests()) == 2 })
	fixture.Eventually(t, "the silent clients are dropped", func() bool { return r.proxy.Stats().Connections == 0 })
}

func TestPipelinedHeadersOfAnySizeAreEachAnswered(t *testing.T) {
	r := newRig(t, files)
	for _, size := range []int{3000, 4050, 4057, 4058, 4059, 4060, 4061, 4062, 4063, 4064, 4096, 9000, 30_000} {
		small, large := "GET /10/a.ts HTTP/1.1\r\nHost: h\r\n\r\n", "GET /20/b.ts HTTP/1.1\r\nHost: h\r\nX: "+strings.Repeat("x", size)+"\r\n\r\n"
		replies := r.raw(small + small + large + small + large + "GET /10/a.ts HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
		if a, b := strings.Count(replies, "Content-Length: 10\r"), strings.Count(replies, "Content-Length: 20\r"); a != 4 || b != 2 {
			t.Errorf("with a field of %d bytes: %d small and %d large requests answered", size, a, b)
		}
	}
}

func TestLimits(t *testing.T) {
	r := newRig(t, files, func(o *proxy.Options) { o.MaxConnections = 3 })
	r.get("/a.ts?"+strings.Repeat("x", 16_000), "Cookie: "+strings.Repeat("y", 8000)).whole()
	r.get("/a.ts", "Range: bytes=0-1,5-6").is(206)
	r.get("/a.ts", "Range: bytes="+strings.Repeat("0-1,", 16)+"0-1").is(416)
	fixture.Equal(t, "large header", r.raw("GET /a HTTP/1.1\r\nHost: h\r\nX: " + strings.Repeat("x", 40_000) + "\r\n\r\n")[:12], "HTTP/1.1 431")
	fixture.Equal(t, "not HTTP", r.raw("hello\r\n\r\n")[:12], "HTTP/1.1 400")
	fixture.Equal(t, "CONNECT", r.raw("CONNECT other.invalid:443 HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")[:12], "HTTP/1.1 400")
	fixture.Eventually(t, "one connection is left", func() bool { return r.proxy.Stats().Connections == 1 })
	r.client.CloseIdleConnections()
	fixture.Eventually(t, "none is left", func() bool { return r.proxy.Stats().Connections == 0 })
	for range 3 {
		r.dial()
	}
	fixture.Equal(t, "one too many", r.raw("")[:12], "HTTP/1.1 503")
}

func TestRangesOfAGrowingLiveFileAreFetchedExactly(t *testing.T) {
	var length atomic.Int64
	content := string(contentOf("/all.mp4"))
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/i.m3u8" {
			text("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n#EXT-X-BYTERANGE:100@0\nall.mp4\n")(w, req)
		} else {
			http.ServeContent(w, req, "", time.Time{}, strings.NewReader(content[:length.Load()]))
		}
	})
	r.get("/i.m3u8")
	for at := 0; at < 300; at += 100 {
		length.Add(100)
		span := fmt.Sprintf("Range: bytes=%d-%d", at, at+99)
		r.get("/all.mp4", span).is(206).says(content[at : at+100])
		r.get("/all.mp4", span).is(206).says(content[at : at+100]).from("memory")
		r.get("/all.mp4", "Range: bytes=50-").says(content[50 : at+100])
	}
}

func TestEndlessBodyStreamsInBoundedMemory(t *testing.T) {
	const size = 100 * mib
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		for piece := fixture.Body("radio", mib); ; {
			if _, err := w.Write(piece); err != nil {
				return
			}
		}
	})
	resp := fixture.Must(r.open("GET", "/radio.aac", nil))
	fixture.Must(io.CopyN(io.Discard, resp.Body, size))
	expectNext(t, resp.Body, string(fixture.Body("radio", mib)))
	if used := r.proxy.Stats().MemoryBytes; used > size/3 {
		t.Errorf("%d bytes are in use", used)
	}
	fixture.Check(t, resp.Body.Close())
	fixture.Eventually(t, "the fetch ends", func() bool { return r.proxy.Stats().MemoryBytes == 0 })
}
