package proxy_test

// These are the faults that operators meet with other caches' defaults.

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const finished = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\ns1.ts\n#EXT-X-ENDLIST\n"

func liveMPD(n int) string {
	return fmt.Sprintf(`<MPD type="dynamic" minimumUpdatePeriod="PT1S"><Period><AdaptationSet><Representation id="v">`+
		`<SegmentTemplate media="s$Time$.ts"><SegmentTimeline><S t="%d" d="1" r="2"/></SegmentTimeline></SegmentTemplate>`+
		`</Representation></AdaptationSet></Period></MPD>`, n)
}

// liveFormats are manifests that list three segments from n on, and last half a second.
var liveFormats = map[string]func(n int) string{"/i.m3u8": func(n int) string { return livePlaylist(n, 1) }, "/i.mpd": liveMPD}

func TestLiveManifestIsNeverOlderThanHalfItsTargetDuration(t *testing.T) {
	for target, manifest := range liveFormats {
		for _, header := range []string{"X-None: 1", "Cache-Control: max-age=3600, stale-while-revalidate=60", "Expires: Fri, 01 Jan 2100 00:00:00 GMT"} {
			t.Run(target+" "+header, func(t *testing.T) {
				t.Parallel()
				var n atomic.Int32
				r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) { text(manifest(int(n.Load())))(w, req) }, header))
				r.get(target).says(manifest(0)).field("Cache-Control", "max-age=0").field("Expires", "")
				n.Add(1)
				r.pass(500 * time.Millisecond)
				r.get(target).says(manifest(1))
			})
		}
	}
}

func TestLiveCapCanBeTurnedOffAndSparesFinishedPlaylists(t *testing.T) {
	capped := newRig(t, with(text(livePlaylist(1, 600)), hour))
	capped.get("/i.m3u8").field("Cache-Control", "max-age=300")
	capped.get("/i.m3u8").from("memory")
	newRig(t, with(text(livePlaylist(1, 2)), hour), func(o *proxy.Options) { o.NoLiveCap = true }).get("/i.m3u8").field("Cache-Control", "max-age=3600")
	newRig(t, with(text(finished), hour)).get("/i.m3u8").field("Cache-Control", "max-age=3600")
}

func TestOnlyMediaGetsADefaultLifetime(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/typed" {
			w.Header().Set("Content-Type", "video/mp4")
			w.Header().Set("Etag", `"1"`)
		}
		text("body")(w, req)
	})
	for target, tier := range map[string]string{"/s1.ts": "disk", "/init.mp4": "disk", "/typed": "disk", "/api/me.json": "origin"} {
		r.confirmed(target)
		r.get(target).says("body").from(tier)
	}
}

func TestErrorsAreKeptOnlyBriefly(t *testing.T) {
	for target, lifetime := range map[string]time.Duration{"/s10.m4s": 100 * time.Millisecond, "/i.m3u8": time.Second} {
		for _, status := range []int{404, 410, 503} {
			t.Run(fmt.Sprint(target, status), func(t *testing.T) {
				t.Parallel()
				var published atomic.Bool
				r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
					if !published.Load() {
						w.WriteHeader(status)
					}
					text(finished)(w, req)
				}, "Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT"))
				r.get(target).is(status)
				r.get(target, "Range: bytes=5-9").is(status)
				published.Store(true)
				r.pass(lifetime)
				r.get(target, "Range: bytes=5-9").is(206)
				r.get(target).is(200)
			})
		}
	}
}

func TestCMCDStaysOutOfTheKey(t *testing.T) {
	r := newRig(t, with(files, "Vary: CMCD-Request"))
	r.get("/s1.m4s?a=1&CMCD=bl%3D100", "CMCD-Request: bl=100").from("origin")
	r.get("/s1.m4s?CMCD=bl%3D200&a=1", "CMCD-Request: bl=200").whole().from("disk")
	r.get("/s1.m4s?a=2").from("origin")
}

func TestIgnoredParameters(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		bodies := map[string]string{"/signed.m3u8": strings.Replace(finished, ".ts", ".ts?"+req.URL.RawQuery, 1), "/plain.m3u8": finished, "/s1.ts": "media"}
		text(bodies[req.URL.Path])(w, req)
	}, func(o *proxy.Options) { o.KeyRules.Ignore = []string{"sid"} })
	for _, path := range []string{"/s1.ts", "/plain.m3u8"} {
		r.confirmed(path + "?sid=A")
		fixture.Equal(t, path+" is a hit", r.get(path+"?sid=B").tier() != "origin", true)
	}
	fixture.Equal(t, "forwarded", r.requests()[0], "GET /s1.ts?sid=A")
	for _, query := range []string{"", "sid=A", "sid=B", "sid=A", ""} {
		r.get("/signed.m3u8?" + query).says(strings.Replace(finished, ".ts", ".ts?"+query, 1))
	}
}

func TestCookiesAreNeverShared(t *testing.T) {
	for target, wantCookies := range map[string]int{"/i.m3u8": 4, "/page": 4, "/s1.ts": 1} {
		var issued atomic.Int32
		body := map[bool]string{true: finished, false: "data"}[target == "/i.m3u8"]
		gated, open := gate(func(w http.ResponseWriter, req *http.Request) {
			with(text(body), fmt.Sprint("Set-Cookie: id=", issued.Add(1)), "Cache-Control: max-age=60")(w, req)
		})
		r, cookies := newRig(t, gated), map[string]bool{}
		for _, reply := range r.crowd(4, target, open) {
			if cookie := reply.says(body).header.Get("Set-Cookie"); cookies[cookie] {
				t.Errorf("%s: two viewers got %s", target, cookie)
			} else if cookie != "" {
				cookies[cookie] = true
			}
		}
		fixture.Equal(t, target+" cookies", len(cookies), wantCookies)
		fixture.Equal(t, target+" repeats a cookie later", cookies[r.get(target).header.Get("Set-Cookie")], false)
	}
}

func TestBlockingReloadIsOneHeldRequest(t *testing.T) {
	held, open := gate(with(text(livePlaylist(4, 60)), "Cache-Control: no-cache"))
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.RawQuery == "" {
			text(livePlaylist(3, 60))(w, req)
		} else {
			held(w, req)
		}
	}, func(o *proxy.Options) { o.KeyRules.Ignore = []string{"*"} })
	r.confirmed("/i.m3u8")
	for _, reply := range r.crowd(30, "/i.m3u8?_HLS_msn=6", open) {
		reply.says(livePlaylist(4, 60))
	}
	fixture.Equal(t, "held requests", r.count("_HLS_msn"), 1)
}

func TestKeysAreNeverStoredOrShared(t *testing.T) {
	r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
		switch {
		case req.URL.Path == "/i.m3u8":
			text("#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=\"k/1.ts?v=1\"\n#EXT-X-KEY:METHOD=AES-128,URI=\"https://alias.invalid/other\"\n"+finished)(w, req)
		case req.Header.Get("Cookie") == "":
			w.WriteHeader(http.StatusForbidden)
		}
	}, "Cache-Control: public, max-age=600"))
	r.get("/i.m3u8")
	for _, target := range []string{"/k/1.ts?v=2", "/other", "/unlisted.key"} {
		r.get(target, "Cookie: paid").is(200)
		r.get(target).is(403)
		r.get(target, "Cookie: paid").is(200)
	}
	fixture.Equal(t, "stored", r.proxy.Stats().Cache.Disk.Segments, 0)
}

func TestEachSiteGetsItsOwnCORSHeadersFromOneBody(t *testing.T) {
	sites := []string{"", "https://a.example", "https://b.example", "https://banned.example"}
	for first := range sites {
		r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			if site := req.Header.Get("Origin"); site != "" && !strings.Contains(site, "banned") {
				w.Header().Set("Access-Control-Allow-Origin", site)
				w.Header().Set("Vary", "Origin")
			}
			files(w, req)
		})
		for i := range 2 * len(sites) {
			site, headers := sites[(first+i)%len(sites)], []string{}
			if site != "" {
				headers = append(headers, "Origin: "+site)
			}
			allowed, vary := site, "Origin"
			if site == "" || strings.Contains(site, "banned") {
				allowed, vary = "", ""
			}
			if site == "" && first > 0 { // the origin is not asked what it would say
				vary = "Origin"
			}
			r.get("/s1.ts", headers...).whole().field("Access-Control-Allow-Origin", allowed).field("Vary", vary)
		}
		fixture.Equal(t, "requests", strings.Join(r.requests(), ", "), "GET /s1.ts"+strings.Repeat(", HEAD /s1.ts", 3-min(first, 1)))
	}
}

func TestCutBodyIsNeverStoredAndNeverLooksWhole(t *testing.T) {
	for _, target := range []string{"/s1.ts", "/i.m3u8", "/private.key"} {
		for _, length := range []string{"X-Chunked: 1", "Content-Length: 100000", "Content-Length: 99000000"} {
			r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
				text(finished)(w, req)
				flush(w)
				panic(http.ErrAbortHandler)
			}, length, "Cache-Control: max-age=60"))
			for range 2 {
				if reply := r.get(target); reply.err == nil && reply.status != 502 {
					t.Errorf("%s, %s: a clean %d", target, length, reply.status)
				}
			}
			r.expectRequests(2)
		}
	}
}

func TestCutBodyResetsAnHTTP10Client(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		text("start")(w, req)
		flush(w)
		panic(http.ErrAbortHandler)
	})
	c := r.dial()
	fixture.Must(io.WriteString(c, "GET /s1.ts HTTP/1.0\r\n\r\n"))
	if _, err := io.ReadAll(c); err == nil {
		t.Error("the connection ended cleanly")
	}
}

func TestJoinerGetsEarlierChunksAtOnceAndOutlivesTheFirstClient(t *testing.T) {
	for _, length := range []string{"X-Chunked: 1", "Content-Length: 13"} {
		pieces := make(chan string)
		r := newRig(t, drip(pieces, length, hour))
		first := fixture.Must(r.open("GET", "/s1.m4s", nil))
		pieces <- "one "
		expectNext(t, first.Body, "one ")
		second := fixture.Must(r.open("GET", "/s1.m4s", nil, "Range: bytes=0-"))
		expectNext(t, second.Body, "one ")
		fixture.Check(t, first.Body.Close())
		for _, piece := range []string{"two ", "three"} {
			pieces <- piece
			expectNext(t, second.Body, piece)
		}
		close(pieces)
		fixture.Equal(t, "the rest", string(fixture.Must(io.ReadAll(second.Body))), "")
		r.get("/s1.m4s").says("one two three").from("disk")
		r.expectRequests(1)
	}
}

func TestStalledClientSlowsNobody(t *testing.T) {
	for _, target := range []string{"/15000000/s1.ts", "/30000000/film.mp4"} {
		r := newRig(t, with(files, hour))
		stalled := r.dial()
		fixture.Must(io.WriteString(stalled, "GET "+target+" HTTP/1.1\r\nHost: h\r\n\r\n"))
		expectNext(t, stalled, "HTTP/1.1 200")
		r.get(target).whole()
		r.expectRequests(1)
		fixture.Check(t, stalled.Close())
	}
}

func TestCrowdSharesOneFetchEvenIfThePolicyDeclines(t *testing.T) {
	gated, open := gate(files)
	r, collapsed := newRig(t, gated, policy("none", 0, 0)), 0
	for _, reply := range r.crowd(20, "/s1.ts", open) {
		collapsed += strings.Count(reply.whole().header.Get("Cache-Status"), "fwd=uri-miss; collapsed")
	}
	fixture.Equal(t, "collapsed", collapsed, 19)
	r.expectRequests(1)
}

func TestWaitersOnAPrivateReplyGoInParallel(t *testing.T) {
	var calls atomic.Int32
	var others sync.WaitGroup
	others.Add(19)
	gated, open := gate(with(func(w http.ResponseWriter, req *http.Request) {
		if calls.Add(1) > 1 { // none is answered until all have asked
			others.Done()
			others.Wait()
		}
		text(fmt.Sprint(req.RemoteAddr))(w, req)
	}, "Cache-Control: private"))
	r := newRig(t, gated)
	for _, reply := range r.crowd(20, "/s1.ts", open) {
		reply.is(200)
	}
	r.expectRequests(20)
}

func TestRangeNearTheEndOfAColdFile(t *testing.T) {
	const target, from, to = "/67108864/film.mp4", 65_000_000, 66_000_000
	for name, handler := range map[string]http.HandlerFunc{
		"honours Range": files,
		"ignores Range": func(w http.ResponseWriter, req *http.Request) {
			req.Header.Del("Range")
			files(w, req)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, handler)
			want, span := contentOf(target)[from:to], fmt.Sprintf("Range: bytes=%d-%d", from, to-1)
			r.get(target, span).is(206).has(want).field("Content-Range", "bytes 65000000-65999999/67108864")
			fixture.Eventually(t, "it is a hit", func() bool { return r.get(target, span).is(206).has(want).tier() != "origin" })
			r.expectRequests(1)
			if fetched := r.proxy.Stats().OriginBytes; name == "honours Range" && fetched > 2*mib {
				t.Errorf("fetched %d bytes", fetched)
			}
		})
	}
}

func TestEachClientGetsAnEncodingThatItAccepts(t *testing.T) {
	body := finished + strings.Repeat("# padding\n", 300)
	for _, always := range []bool{false, true} {
		r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
			if !strings.Contains(req.Header.Get("Accept-Encoding"), "gzip") && (!always || req.URL.Path != "/i.m3u8") {
				text(body)(w, req)
				return
			}
			w.Header().Set("Content-Encoding", "gzip")
			z := gzip.NewWriter(w)
			_, _ = io.WriteString(z, body)
			_ = z.Close()
		}, "Cache-Control: max-age=60"))
		for _, target := range []string{"/i.m3u8", "/app.js"} {
			packed := r.get(target, "Accept-Encoding: gzip").field("Content-Encoding", "gzip")
			fixture.Equal(t, "unpacked", string(fixture.Must(io.ReadAll(fixture.Must(gzip.NewReader(bytes.NewReader(packed.body)))))), body)
			r.get(target).says(body).field("Content-Encoding", "")
		}
		r.get("/i.m3u8", "Accept-Encoding: gzip;q=0").says(body).field("Content-Length", fmt.Sprint(len(body)))
		r.get("/s1.ts", "Accept-Encoding: gzip").says(body)
	}
}

func TestEncoderRestartBringsNewBytes(t *testing.T) {
	for target, manifest := range liveFormats {
		var first atomic.Int32
		r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			if req.URL.Path == target {
				text(manifest(int(first.Load())))(w, req)
			} else {
				with(text(fmt.Sprint("from ", first.Load())), "Cache-Control: max-age=9999", `Etag: "same"`)(w, req)
			}
		})
		first.Store(500)
		r.get(target)
		r.get("/s1.ts").says("from 500")
		first.Store(1)
		r.get(target, "Cache-Control: no-cache")
		r.get("/s1.ts").says("from 1")
		fixture.Equal(t, "then cached again", r.get("/s1.ts").says("from 1").tier() != "origin", true)
	}
}

func TestRedirectsReachThePlayerAndPointAtTheProxy(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Location", strings.Replace(req.URL.Query().Get("to"), "SELF", req.Host, 1))
		w.WriteHeader(http.StatusFound)
	})
	r.get("/i.m3u8?to=http://SELF/b/i.m3u8?x").is(302).field("Location", "/b/i.m3u8?x")
	for _, other := range []string{"http://other.invalid/b", "../b/i.m3u8", "//other.invalid/b"} {
		r.get("/i.m3u8?to="+other).is(302).field("Location", other)
	}
	r.get("/i.m3u8?to=http://SELF//other.invalid/").field("Location", r.origin.URL+"//other.invalid/")
	r.expectRequests(5)
}

func TestAbsoluteURLsAreWarnedOfOnceOrRewritten(t *testing.T) {
	manifest := func(base string) string {
		return "#EXTM3U\r\n#EXT-X-MAP:URI=\"" + base + "/init.mp4\"\r\n#EXTINF:2,\r\n" + base + "/s1.ts\r\n#EXTINF:2,\r\nhttp://other.invalid/s2.ts\r\n#EXT-X-ENDLIST"
	}
	handler := func(w http.ResponseWriter, req *http.Request) { text(manifest("http://"+req.Host))(w, req) }
	r := newRig(t, handler)
	r.get("/a.m3u8").says(manifest(r.origin.URL))
	r.get("/b.m3u8")
	fixture.Equal(t, "warnings", strings.Count(r.log.String(), "--rewrite-urls"), 1)
	newRig(t, handler, func(o *proxy.Options) { o.RewriteURLs = true }).get("/a.m3u8").says(manifest(""))
}

func TestPurgeDropsMemoryDiskAndFetchesForGood(t *testing.T) {
	var version atomic.Int32
	pieces := make(chan string, 1)
	bodyOf := func(path string) string {
		return map[bool]string{true: finished, false: "data"}[path == "/film/i.m3u8"]
	}
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/film/s2.ts" && version.Load() == 0 {
			drip(pieces)(w, req)
		} else {
			with(text(fmt.Sprint(bodyOf(req.URL.Path), version.Load())), "Cache-Control: max-age=999")(w, req)
		}
	}, policy("lru+lru", 1<<30, 64*mib))
	for _, target := range []string{"/film/s0.ts", "/film/s1.ts", "/film/i.m3u8", "/film2/s1.ts"} {
		r.get(target)
	}
	inFlight := fixture.Must(r.open("GET", "/film/s2.ts", nil))
	version.Add(1)
	fixture.Equal(t, "purged", fixture.Must(r.proxy.Purge(t.Context(), "/film/", false)), 3)
	pieces <- "old"
	close(pieces)
	fixture.Equal(t, "the reply under way", string(fixture.Must(io.ReadAll(inFlight.Body))), "old")
	for _, target := range []string{"/film/s1.ts", "/film/s2.ts", "/film/i.m3u8"} {
		r.get(target).says(bodyOf(target) + "1")
	}
	r.restart()
	r.get("/film/s0.ts").says("data1")
	r.get("/film2/s1.ts").says("data0")
}
