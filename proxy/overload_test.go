package proxy_test

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// crowded is an origin with room for some requests, which each take a moment. It counts those that it refuses.
func crowded(room int32, peak, refused *atomic.Int32) http.HandlerFunc {
	var inside atomic.Int32
	return func(w http.ResponseWriter, req *http.Request) {
		n := inside.Add(1)
		if n > room {
			inside.Add(-1)
			refused.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		for old := peak.Load(); n > old && !peak.CompareAndSwap(old, n); {
			old = peak.Load()
		}
		time.Sleep(20 * time.Millisecond)
		inside.Add(-1)
		with(text("data"), hour)(w, req)
	}
}

// watchAll has each of some viewers fetch segments of a title of its own, and counts the failures.
func (r *rig) watchAll(viewers, each int) int32 {
	var failed atomic.Int32
	var all sync.WaitGroup
	for v := range viewers {
		all.Go(func() {
			for n := range each {
				if r.get(fmt.Sprintf("/t%d/s%d.ts", v, n)).status != 200 {
					failed.Add(1)
				}
			}
		})
	}
	all.Wait()
	return failed.Load()
}

func TestAnOriginIsHeldToWhatItCanTake(t *testing.T) {
	var peak, refused atomic.Int32
	capped := newRig(t, crowded(1000, &peak, &refused), func(o *proxy.Options) { o.OriginMaxRequests = 4 })
	fixture.Equal(t, "failures under a cap", capped.watchAll(30, 3), 0)
	fixture.Equal(t, "the most at once", peak.Load(), 4)

	if failed := newRig(t, crowded(10, &peak, &refused)).watchAll(40, 15); failed > 6 || refused.Load() > 120 {
		t.Errorf("of 600 requests, %d failed and the origin refused %d", failed, refused.Load())
	}
}

func TestARetryAfterIsHonouredAndA429GetsTheStaleCopy(t *testing.T) {
	r, s := newSite(t)
	s.set("", with(files, "Cache-Control: max-age=1"))
	r.get("/kept.ts")
	r.pass(time.Minute)
	s.set("", status(429, "Retry-After: 20"))
	r.get("/kept.ts").whole()
	for n := range 4 {
		r.get(fmt.Sprintf("/s%d.ts", n)).is(429)
	}
	r.get("/s5.ts").is(503).field("Retry-After", "1")
	r.get("/kept.ts").whole()
	r.expectRequests(6)
}

func TestAStaleCopyDoesNotWaitForASilentOrigin(t *testing.T) {
	r, s := newSite(t, func(o *proxy.Options) { o.OriginTimeout = 50 * time.Millisecond })
	s.set("", with(files, "Cache-Control: max-age=1"))
	r.get("/s1.ts")
	r.pass(time.Minute)
	s.set("", func(_ http.ResponseWriter, req *http.Request) { <-req.Context().Done() })
	for range 3 {
		r.get("/s1.ts").whole().from("origin")
	}
	r.get("/s1.ts").whole().from("disk")
}

func TestTheRestOfACrawlingFetchIsAskedForAgain(t *testing.T) {
	body := fixture.Body("s", 200_000)
	for validator, sent := range map[string]int{tagged: 5000, "X-None: 1": 5000, `ETag: "late"`: 150_000} {
		t.Run(validator, func(t *testing.T) {
			t.Parallel()
			r, s := newSite(t)
			s.set("/v.m3u8", text("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\ns1.ts\n#EXTINF:1,\ns2.ts\n"+endList))
			pieces := make(chan string, 1)
			pieces <- string(body[:sent])
			s.set("/s1.ts", func(w http.ResponseWriter, req *http.Request) {
				s.set("/s1.ts", serving(body, validator))
				drip(pieces, validator, "Content-Length: 200000")(w, req)
			})
			r.get("/v.m3u8")
			r.get("/s1.ts").has(body)
			fixture.Equal(t, "rescues", r.proxy.Stats().Rescues, 1)
		})
	}
}

func TestWarmingWaitsForAsLongAsAFullOriginAsks(t *testing.T) {
	t.Parallel()
	r, s := newSite(t)
	s.set("/s1.ts", func(w http.ResponseWriter, req *http.Request) {
		s.set("/s1.ts", with(files, hour))
		status(503, "Retry-After: 1")(w, req)
	})
	start := time.Now()
	fixture.Must(r.proxy.Warm(t.Context(), "", "/s1.ts", 0, 0, proxy.WarmLoad))
	fixture.Equal(t, "it waited", time.Since(start) >= time.Second, true)
	r.expectRequests(2)
}
