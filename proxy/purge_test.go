package proxy_test

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func (r *rig) purge(order proxy.PurgeOrder) proxy.PurgeResult {
	return fixture.Must(r.proxy.PurgeBy(r.t.Context(), order))
}

// expectPurged fetches some targets, and checks which of them the origin is asked for.
func (r *rig) expectPurged(all []string, want ...string) {
	r.t.Helper()
	for _, target := range all {
		fixture.Equal(r.t, target+" came from the origin", r.get(target).tier() == "origin", slices.Contains(want, target))
	}
}

// inMemoryAndAfterARestart runs a test twice. The second time, settle leaves only what is on the disk.
func inMemoryAndAfterARestart(t *testing.T, test func(t *testing.T, settle func(*rig))) {
	t.Run("running", func(t *testing.T) { test(t, (*rig).settle) })
	t.Run("restarted", func(t *testing.T) { test(t, func(r *rig) { r.written(); r.restart() }) })
}

func TestPurgeByTagAndWildcard(t *testing.T) {
	inMemoryAndAfterARestart(t, func(t *testing.T, settle func(*rig)) {
		r, s := newSite(t, ruledBy(rule(`^/ruled/(\w+)/`, func(r *proxy.Rule) { r.Tags = proxy.To([]string{"all", "film-{1}"}) })))
		var many strings.Builder
		for i := range 300 {
			fmt.Fprint(&many, "t", i, " ")
		}
		all := []string{"/a/s1.ts", "/b/s1.ts", "/c/s2.ts", "/d/s2.ts", "/e/s1.ts", "/ruled/up/s1.ts", "/f/s1.ts", "/g/s1.ts"}
		for i, field := range []string{
			"Surrogate-Key: x film-up", "Cache-Tag: x, FILM-up", "Edge-Cache-Tag: x,film-up", "xkey: film-up y", "Surrogate-Key: " + many.String() + "film-up", "X: y",
			"Surrogate-Key: FILM-UP film-upper", "Surrogate-Key: " + many.String(),
		} {
			s.set(all[i], with(text("data"), hour, field))
			r.get(all[i])
		}
		settle(r)
		dry := r.purge(proxy.PurgeOrder{Tag: "film-up", DryRun: true})
		fixture.Equal(t, "the dry run", fmt.Sprint(dry.Bodies, dry.Bytes, len(dry.Sample)), "6 24 6")
		fixture.Equal(t, "purged", r.purge(proxy.PurgeOrder{Tag: "film-up"}).Bodies, 6)
		settle(r)
		r.expectPurged(all, all[:6]...)
		settle(r)
		r.purge(proxy.PurgeOrder{Prefix: "/*/s2."})
		r.expectPurged(all, all[2:4]...)
	})
}

func TestPurgeByTitleFindsItWhereverItLies(t *testing.T) {
	for _, name := range []string{"/up/master.m3u8", "http://example.com/up/master.m3u8?x=1"} {
		inMemoryAndAfterARestart(t, func(t *testing.T, settle func(*rig)) {
			r, s := newSite(t)
			var all []string
			for _, title := range []string{"up", "down"} {
				s.set("/"+title+"/master.m3u8", with(text("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n/lists/"+title+".m3u8\n"), hour))
				s.set("/lists/"+title+".m3u8", with(text(strings.ReplaceAll(
					"#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-MAP:URI=\"/i/T/init.mp4\"\n#EXTINF:4,\n/m/T/s1.ts\n#EXTINF:4,\n/m/T/s2.ts\n#EXT-X-ENDLIST\n", "T/", title+"/")), hour))
				media := []string{"/i/" + title + "/init.mp4", "/m/" + title + "/s1.ts", "/m/" + title + "/s2.ts"}
				all = append(append(all, "/"+title+"/master.m3u8", "/lists/"+title+".m3u8"), media...)
				for _, target := range media {
					s.set(target, with(text("data"), hour))
				}
			}
			for _, target := range all {
				r.get(target)
			}
			settle(r)
			r.get(all[5])
			r.get(all[6])
			r.purge(proxy.PurgeOrder{Title: name})
			r.expectPurged(all, all[:5]...)
		})
	}
}

func TestPurgeByAnInferredTitle(t *testing.T) {
	inMemoryAndAfterARestart(t, func(t *testing.T, settle func(*rig)) {
		r := newRig(t, with(text("data"), hour))
		all := []string{"/films/up/720p/s1.ts", "/films/up/360p/s1.ts", "/films/up/720p/init.mp4", "/films/upper/720p/s1.ts"}
		r.expectPurged(all, all...)
		settle(r)
		r.purge(proxy.PurgeOrder{Title: fixture.Must(r.proxy.Explain("", all[0])).Title})
		r.expectPurged(all, all[:3]...)
	})
}

func TestASoftPurgeKeepsBodiesForRevalidationAndOutages(t *testing.T) {
	for _, order := range []proxy.PurgeOrder{{Prefix: "/", Soft: true}, {Prefix: "/film/", Soft: true}, {Tag: "film", Soft: true}} {
		inMemoryAndAfterARestart(t, func(t *testing.T, settle func(*rig)) {
			r, s := newSite(t)
			for target, size := range map[string]int{"/film/small.ts": 100, "/film/large.mp4": 3 << 20} {
				body := make([]byte, size)
				origin := serving(body, hour, `Etag: "1"`, "Surrogate-Key: film")
				s.set(target, origin)
				r.get(target, rangeOf(0, size-1)).has(body)
				settle(r)
				r.purge(order)
				settle(r)
				before := r.count(target)
				s.set(target, status(http.StatusServiceUnavailable))
				r.get(target).has(body)
				s.set(target, origin)
				r.get(target).has(body)
				fixture.Equal(t, "the condition", r.lastHeader().Get("If-None-Match"), `"1"`)
				fixture.Equal(t, "it was asked about both times", r.count(target) >= before+2, true)
				before = r.count(target)
				r.get(target).has(body)
				fixture.Equal(t, "requests once it is revived", r.count(target), before)
			}
		})
	}
}

func TestAPurgeByTagCoversOnlyItsOwnFetchesUnderWay(t *testing.T) {
	r, s := newSite(t)
	all := []string{"/a/s1.ts", "/b/s1.ts"}
	for _, target := range all {
		gated, open := gate(with(text("data"), hour, "Surrogate-Key: "+target))
		s.set(target, gated)
		done := make(chan reply)
		go func() { done <- r.get(target) }()
		fixture.Eventually(t, "the origin is asked", func() bool { return r.count(target) == 1 })
		r.purge(proxy.PurgeOrder{Tag: all[0]})
		open()
		<-done
	}
	r.settle()
	r.expectPurged(all, all[0])
}

func TestAnOrderThatMakesNoSenseIsRefused(t *testing.T) {
	for _, order := range []proxy.PurgeOrder{{}, {Prefix: "a"}, {Prefix: "/", Tag: "a"}, {Tag: "a", Exact: true}, {Prefix: "/\n"}, {Tag: strings.Repeat("a", 1025)}} {
		fixture.Equal(t, fmt.Sprint(order), errors.Is(order.Check(), proxy.ErrBadPurge), true)
	}
}

func TestANodeThatSeesNoPlaylistNoticesARestart(t *testing.T) {
	var broadcast atomic.Value
	broadcast.Store("old")
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		run := broadcast.Load().(string)
		serving([]byte(run), hour, `Etag: "`+run+`"`)(w, req)
	})
	watch := func(want string) {
		for n := 1; n < 30; n += 3 {
			r.pass(2 * time.Second)
			r.get(fmt.Sprintf("/hls/news-%d.ts", n)).says(want)
		}
	}
	watch("old")
	watch("old")
	r.expectRequests(10 + 1)
	broadcast.Store("new")
	watch("new")
}
