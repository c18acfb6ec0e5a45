package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestACrowdCostsOneSecondOpinionAFamily(t *testing.T) {
	slowly := func(handler http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, req *http.Request) { time.Sleep(50 * time.Millisecond); handler(w, req) }
	}
	r, s := newSite(t, trustingLoopback, func(o *proxy.Options) { start := time.Now(); o.Now = func() time.Time { return start } })
	s.set("/all.m3u8", slowly(text(multivariant("v.m3u8"))))
	s.set("/v.m3u8", slowly(text(livePlaylist(5, 6))))
	s.set("", slowly(text("Gframes")))
	var crowd sync.WaitGroup
	for n := range 1000 {
		crowd.Go(func() {
			for _, target := range []string{"/all.m3u8", "/v.m3u8", "/s7.ts"} {
				r.get(target, fmt.Sprintf("X-Forwarded-For: 10.%d.%d.1", n/250, n%250), "User-Agent: "+oddAgents[n%3]).is(200)
			}
		})
	}
	crowd.Wait()
	for _, name := range []string{"all.m3u8", "v.m3u8", "s7.ts"} {
		if n := r.count("/" + name); n > 2 {
			t.Errorf("%s was asked for %d times", name, n)
		}
	}
}

func TestACrowdWaitsForTheVerdictAndGetsItsOwnSessions(t *testing.T) {
	var n atomic.Int32
	gated, open := gate(func(w http.ResponseWriter, req *http.Request) {
		text(multivariant(fmt.Sprint("v.m3u8?s=", n.Add(1))))(w, req)
	})
	r, seen := newRig(t, gated), map[string]bool{}
	for _, reply := range r.crowd(20, "/tv/12/all.m3u8", open) {
		seen[string(reply.is(200).body)] = true
	}
	fixture.Equal(t, "sessions", len(seen), 20)
	r.expectRequests(20)
	fixture.Equal(t, "refutations", r.proxy.Stats().Refutations, 1)
	fixture.Equal(t, "warnings", strings.Count(r.log.String(), "urls=/tv/*/all.m3u8"), 1)
	explained := fixture.Must(r.proxy.Evidence("", "/tv/13/all.m3u8"))
	fixture.Equal(t, "a relative's evidence", len(explained) == 1 && explained[0].Refuted && explained[0].Scope == "family", true)
}

func TestALifetimeGrowsWithTheTimeThatAFamilyIsSeenUnchanged(t *testing.T) {
	r := newRig(t, serving([]byte(strings.Repeat("Gframes", 20_000))))
	for range 2000 {
		r.get("/v/s1.ts").is(200)
		r.pass(30 * time.Second)
	}
	r.expectAtMost("in 16 hours", 16)
	fixture.Equal(t, "whole fetches", len(r.requests())-r.count("bytes="), 2)
	fixture.Equal(t, "writes", r.proxy.Stats().Cache.Disk.WrittenBytes, 140_000)
}

func TestANewKindOfViewerOfListedMediaIsAuditedInTheBackground(t *testing.T) {
	r, s := newSite(t)
	s.set("/v.m3u8", text(finished))
	s.set("", func(w http.ResponseWriter, req *http.Request) {
		map[bool]http.HandlerFunc{true: files, false: status(403)}[req.UserAgent() == "OwnApp/4"](w, req)
	})
	r.get("/v.m3u8")
	r.confirmed("/s1.ts", "User-Agent: OwnApp/4").from("disk")
	r.get("/s1.ts", "User-Agent: Other/1")
	fixture.Eventually(t, "it is refuted", func() bool { return r.proxy.Stats().Refutations == 1 })
	r.confirmed("/s1.ts", "User-Agent: OwnApp/4").whole().field("Cache-Status", "mproxy; fwd=request; fwd-status=304")
	r.get("/s1.ts", "User-Agent: Other/1").is(403)
}

func TestAFailingOriginExcusesATest(t *testing.T) {
	r, s := newSite(t)
	s.set("", text("Gframes"))
	r.get("/s1.ts")
	s.set("", status(503))
	for range 5 {
		r.get("/s1.ts").says("Gframes")
	}
	r.expectRequests(2)
}

func TestABodyIsJudgedByItsFirstBytesBeforeItsName(t *testing.T) {
	for _, target := range []string{"/live/61.ts", "/arena.mp4?as=hls", "/play"} {
		r, s := newSite(t)
		s.set("", with(text(livePlaylist(1, 2)), "Content-Type: video/mp4", hour))
		r.get(target)
		r.get(target).from("memory").field("Cache-Control", "max-age=1")
		s.set("", with(text(livePlaylist(2, 2)), "Content-Type: video/mp4", hour))
		r.pass(1100 * time.Millisecond)
		r.get(target).says(livePlaylist(2, 2))
	}
	pieces, packets := make(chan string, 1), strings.Repeat("G", 188*6)
	pieces <- packets
	endless := fixture.Must(newRig(t, drip(pieces)).open("GET", "/live/12.m3u8", nil))
	defer endless.Body.Close()
	expectNext(t, endless.Body, packets)
}

func TestALiveManifestKeepsTheOriginsTimeButNotItsAge(t *testing.T) {
	for _, skew := range []time.Duration{0, -10 * time.Minute, time.Hour} {
		date := time.Now().Add(skew)
		r := newRig(t, with(text(livePlaylist(1, 20)), "Date: "+date.UTC().Format(http.TimeFormat), "Cache-Control: max-age=9"))
		r.get("/v.m3u8")
		r.pass(8 * time.Second)
		told := fixture.Must(http.ParseTime(r.get("/v.m3u8").from("memory").header.Get("Date")))
		fixture.Equal(t, fmt.Sprint("the date with a skew of ", skew, " is right"), told.Sub(date.Add(8*time.Second)).Abs() < 2*time.Second, true)
	}
}

func TestALiveManifestIsComparedAsAStream(t *testing.T) {
	const key, cue = `#EXT-X-KEY:METHOD=AES-128,URI="k?t=`, `#EXT-X-DATERANGE:ID="a",START-DATE="2026-01-01T00:00:00Z"`
	tagged := func(first int, tag string) string {
		return strings.Replace(livePlaylist(first, 6), "#EXTINF", tag+"\n#EXTINF", 1)
	}
	for name, c := range map[string]struct {
		first, second string
		refuted       bool
	}{
		"it moves on":              {livePlaylist(1, 6), livePlaylist(2, 6), false},
		"it lags":                  {livePlaylist(2, 6), livePlaylist(1, 6), false},
		"a cue is announced":       {livePlaylist(1, 6), tagged(1, cue), false},
		"it says when it was made": {mpd("", 0, "<!-- 12:00 -->"), mpd("", 0, "<!-- 12:01 -->"), false},
		"it is shifted":            {livePlaylist(100, 6), livePlaylist(1, 6), true},
		"a key for each viewer":    {tagged(1, key+`1"`), tagged(2, key+`2"`), true},
		"adverts for each viewer":  {tagged(1, cue+`,X-ASSET-LIST="l?s=1"`), tagged(1, cue+`,X-ASSET-LIST="l?s=2"`), true},
	} {
		r, s := newSite(t)
		for _, version := range []string{c.first, c.second} {
			s.set("", text(version))
			r.get("/v.m3u8").says(version)
		}
		fixture.Equal(t, name, r.proxy.Stats().Refutations == 1, c.refuted)
	}
}

func TestACrowdDoesNotShareMediaThatIsMadeForEachRequest(t *testing.T) {
	var n atomic.Int32
	gated, open := gate(func(w http.ResponseWriter, req *http.Request) { text(fmt.Sprint("G", n.Add(1)))(w, req) })
	seen := map[string]bool{}
	for _, reply := range newRig(t, gated).crowd(5, "/ads/1.ts", open) {
		seen[string(reply.is(200).body)] = true
	}
	fixture.Equal(t, "bodies", len(seen), 5)
}

func TestADeletedFileDropsOnlyItself(t *testing.T) {
	r, s := newSite(t)
	s.set("", files)
	r.get("/v/1/s1.ts")
	r.get("/v/2/s1.ts")
	s.set("/v/1/s1.ts", status(404))
	r.get("/v/1/s1.ts", "User-Agent: Other/1")
	fixture.Eventually(t, "it is dropped", func() bool { return r.get("/v/1/s1.ts").status == 404 })
	r.get("/v/2/s1.ts").whole().from("disk")
}

func TestAViewerWithANewCookieIsComparedFirst(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		text(multivariant(fmt.Sprint(len(req.Cookies()), ".m3u8")))(w, req)
	}, ignoring("utm_source"))
	r.confirmed("/all.m3u8")
	r.get("/all.m3u8", "Cookie: plan=4k").says(multivariant("1.m3u8"))
}
