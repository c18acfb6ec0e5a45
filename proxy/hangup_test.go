package proxy_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// stallingAfter is an origin that sends what start sends and then waits for ever. open counts the requests that it holds.
func stallingAfter(start http.HandlerFunc, open *atomic.Int32) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		start(w, req)
		open.Add(1)
		defer open.Add(-1)
		<-req.Context().Done()
	}
}

func patient(o *proxy.Options) { o.OriginTimeout = time.Hour }

// startWatching sends a request and reads its reply in the background, until the returned function hangs up.
func (r *rig) startWatching(target string) (hangUp func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	req := fixture.Must(http.NewRequestWithContext(ctx, http.MethodGet, r.url+target, nil))
	go func() {
		if resp, err := r.client.Do(req); err == nil {
			_, _ = io.Copy(io.Discard, resp.Body)
			_ = resp.Body.Close()
		}
	}()
	return cancel
}

func TestViewersWhoHangUpAreLetGoAndSoIsTheOrigin(t *testing.T) {
	part := func(w http.ResponseWriter, req *http.Request) { text("#EXTM3U\n")(w, req); flush(w) }
	for name, start := range map[string]http.HandlerFunc{
		"no header": func(http.ResponseWriter, *http.Request) {}, "half a body": with(part, "Content-Length: 99"),
		"chunks": part, "private": with(part, "Cache-Control: private"), "blocks": with(part, "Content-Length: 99000000", tagged),
	} {
		for _, http2 := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", HTTP/2 ", http2), func(t *testing.T) {
				t.Parallel()
				var open atomic.Int32
				r := newRig(t, stallingAfter(start, &open), patient)
				r.overTLS(http2)
				var viewers []func()
				for _, target := range []string{"/s1.ts", "/v.m3u8", "/k.key", "/s1.ts", "/v.m3u8", "/k.key"} {
					viewers = append(viewers, r.startWatching(target))
				}
				fixture.Eventually(t, "all wait", func() bool { return int(open.Load())+proxy.Joined(r.proxy) == len(viewers) })
				for _, hangUp := range viewers {
					hangUp()
				}
				fixture.Eventually(t, "all are let go", func() bool {
					stats := r.proxy.Stats()
					return open.Load() == 0 && stats.Replies() == int64(len(viewers))
				})
				fixture.Equal(t, "failures of the origin", r.proxy.Stats().OriginFailures, 0)
			})
		}
	}
}

func TestAFetchOutlivesALeaderWhoHangsUpBeforeTheHeader(t *testing.T) {
	gated, open := gate(files)
	r := newRig(t, gated)
	hangUp := r.startWatching("/s1.ts")
	fixture.Eventually(t, "the fetch runs", func() bool { return len(r.requests()) == 1 })
	go func() {
		fixture.Eventually(t, "the second has joined", func() bool { return proxy.Joined(r.proxy) == 1 })
		hangUp()
		fixture.Eventually(t, "the leader is let go", func() bool { return r.proxy.Stats().Statuses[4] == 1 })
		open()
	}()
	r.get("/s1.ts").whole()
	r.expectRequests(1)
}

func TestAnUploadThatEndsByClosingArrives(t *testing.T) {
	var got atomic.Int64
	r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
		time.Sleep(200 * time.Millisecond) // A hang-up would have been noticed by now.
		if n, _ := io.Copy(io.Discard, req.Body); req.Context().Err() == nil {
			got.Store(n)
		}
	})
	c := r.dial()
	fixture.Must(fmt.Fprintf(c, "PUT /s1.ts HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\nea60\r\n%60000s\r\n0\r\n\r\n", ""))
	fixture.Check(t, c.Close())
	fixture.Eventually(t, "it has arrived", func() bool { return got.Load() == 60_000 })
}

func TestStaleHitsLeaveNothingWaitingForASlowRevalidation(t *testing.T) {
	slow, _ := gate(nil)
	origin, change := changing(with(files, "Cache-Control: max-age=1, stale-while-revalidate=600"), slow)
	r := newRig(t, origin, patient)
	r.get("/s1.ts")
	change()
	r.pass(2 * time.Second)
	before := runtime.NumGoroutine()
	for range 200 {
		r.get("/s1.ts").whole().from("disk")
	}
	fixture.Equal(t, "few goroutines", runtime.NumGoroutine() < before+50, true)
	fixture.Equal(t, "requests that joined", proxy.Joined(r.proxy), 0)
}
