package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const (
	endList = "#EXT-X-ENDLIST\n"
	withMap = "#EXT-X-MAP:URI=\"init.mp4\"\n"
	// poll is just over the lifetime of the playlists here.
	poll = 1100 * time.Millisecond
)

// listing lists three segments of 2 s from first on, after some tags. Their names wrap around after ring.
func listing(first int, tags string, ring int) string {
	s := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:%d\n%s", first, tags)
	for n := first; n < first+3; n++ {
		s += fmt.Sprintf("#EXTINF:2,\ns%d.ts\n", n%ring)
	}
	return s
}

func list(first int, tags ...string) string { return listing(first, strings.Join(tags, ""), 1<<30) }

func dated(second int) string {
	return fmt.Sprintf("#EXT-X-PROGRAM-DATE-TIME:2027-01-01T00:00:%02d.000+0000\n", second)
}

func multivariant(uri string) string { return "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n" + uri + "\n" }

func mpd(attributes string, first int, extra string) string {
	return fmt.Sprintf(`<MPD type="dynamic" %s><Period id="p"><AdaptationSet><Representation id="v"><SegmentTemplate timescale="1000" `+
		`initialization="init.mp4" media="v-$Time$.m4s"><SegmentTimeline><S t="%d" d="2000" r="2"/></SegmentTimeline></SegmentTemplate>`+
		`</Representation></AdaptationSet></Period>%s</MPD>`, attributes, first*2000, extra)
}

// show has the origin publish a manifest, or none, and a viewer poll for it.
func (r *rig) show(s *site, target, manifest string, headers ...string) {
	r.t.Helper()
	path, _, _ := strings.Cut(target, "?")
	s.set(path, with(text(manifest), headers...))
	if manifest == "" {
		s.set(path, status(http.StatusNotFound))
	}
	r.pass(poll)
	r.get(target).says(manifest)
}

func TestANameIsNotALiveSegmentsIdentity(t *testing.T) {
	const start = `availabilityStartTime="2026-01-01T00:00:00Z"`
	for name, c := range map[string]struct {
		// The name is fetched after the first manifest, and means something else after the last.
		name      string
		manifests []string
		unseen    time.Duration // before the last
	}{
		"names wrap around":              {"s0.ts", []string{listing(0, "", 4), listing(1, "", 4), listing(2, "", 4)}, 0},
		"a ring no longer than the list": {"s0.ts", []string{listing(0, "", 3), listing(1, "", 3)}, 0},
		"the sequence goes back":         {"s1.ts", []string{list(1), list(9), list(1)}, 0},
		"only the dates change":          {"s2.ts", []string{list(0, dated(0)), list(1, dated(20))}, 0},
		"only the durations change":      {"s2.ts", []string{list(0), strings.ReplaceAll(list(0), "INF:2,", "INF:1.5,")}, 0},
		"it was missing for a while":     {"s2.ts", []string{list(0), "", list(1)}, 0},
		"it was empty for a while":       {"s2.ts", []string{list(0), "#EXTM3U\n#EXT-X-TARGETDURATION:2\n", list(1)}, 0},
		"nobody saw it restart":          {"s2.ts", []string{list(0), list(1)}, time.Minute},
		"it is live again":               {"s1.ts", []string{list(0), list(0) + endList, list(0)}, 0},
		"it was first seen finished":     {"s1.ts", []string{list(0) + endList, list(0)}, time.Minute},
		"another recording has ended":    {"s2.ts", []string{list(0), list(0) + endList, list(1) + endList}, 0},
		"init of a finished playlist":    {"init.mp4", []string{list(0, withMap) + endList, list(0, withMap)}, time.Minute},
		"init at a discontinuity":        {"init.mp4", []string{list(5, withMap), list(8, withMap, "#EXT-X-DISCONTINUITY\n")}, 0},
		"init of segments named anew":    {"init.mp4", []string{list(5, withMap), strings.ReplaceAll(list(0, withMap), "\ns", "\nrun2-")}, 0},
		"a timeline goes back":           {"v-2000.m4s", []string{mpd(start, 0, ""), mpd(start, 9, ""), mpd(start, 0, "")}, 0},
		"an MPD starts anew":             {"init.mp4", []string{mpd(start, 0, ""), mpd(strings.Replace(start, "T00", "T01", 1), 0, "")}, 0},
	} {
		for _, query := range []string{"", "?bust="} {
			if query != "" && strings.Contains(name, "for a while") {
				continue // another query's 404 may be that of another viewer's session
			}
			t.Run(name+query, func(t *testing.T) {
				r, s := newSite(t)
				s.set("", with(text("old"), `Etag: "old"`))
				for i, manifest := range c.manifests {
					if i+1 == len(c.manifests) {
						s.set("", with(text("new"), `Etag: "new"`))
						r.pass(c.unseen)
					}
					r.show(s, "/v.m3u8"+strings.Replace(query, "=", fmt.Sprint("=", i), 1), manifest)
					if i == 0 {
						r.get("/" + c.name).says("old")
					}
				}
				r.get("/" + c.name).says("new")
				fixture.Equal(t, "then a hit", r.get("/"+c.name).says("new").tier() != "origin", true)
			})
		}
	}
}

func TestWhatIsNoRestartCostsNoFetch(t *testing.T) {
	delta := strings.Replace(list(100), "#EXTINF:2,\ns100.ts\n", "#EXT-X-SKIP:SKIPPED-SEGMENTS=1\n", 1)
	renumbered := strings.Replace(list(100), "SEQUENCE:100", "SEQUENCE:1", 1)
	for name, polls := range map[string][][]string{ // each a target, its manifest, and any headers
		"a cache is behind":          {{"/v.m3u8?_HLS_msn=103", list(101)}, {"/v.m3u8", list(100), "Age: 0"}, {"/v.m3u8", list(102)}},
		"a cache is further behind":  {{"/v.m3u8", list(102)}, {"/v.m3u8", list(100), "Age: 3"}},
		"a silent cache is behind":   {{"/v.m3u8", list(101)}, {"/v.m3u8", list(100)}},
		"a cache has missed the end": {{"/v.m3u8", list(100)}, {"/v.m3u8", list(100) + endList}, {"/v.m3u8", list(100), "Via: 1.1 cdn"}},
		"delta and full":             {{"/v.m3u8?_HLS_skip=YES", delta}, {"/v.m3u8", list(100)}, {"/v.m3u8?_HLS_skip=YES", delta}},
		"viewers have tokens":        {{"/v.m3u8?t=a", list(100)}, {"/v.m3u8?t=b", list(101)}, {"/v.m3u8?t=a", list(101)}},
		"sessions number their own":  {{"/v.m3u8?s=a", list(100)}, {"/v.m3u8?s=b", renumbered}, {"/v.m3u8?s=a", list(100)}, {"/v.m3u8?s=b", renumbered}},
		"sessions have their paths":  {{"/a.m3u8", list(100)}, {"/b.m3u8", renumbered}, {"/a.m3u8", list(101)}, {"/b.m3u8", renumbered}},
		"a recording beside it":      {{"/v.m3u8", list(100)}, {"/past.m3u8", list(100) + endList}, {"/v.m3u8", list(101)}},
		"it ends":                    {{"/v.m3u8", list(100)}, {"/v.m3u8", list(101) + endList}, {"/v.m3u8", list(101) + endList}},
		"an advertisement":           {{"/v.m3u8", list(100)}, {"/v.m3u8", list(100) + "#EXT-X-DISCONTINUITY\n#EXTINF:2,\nad/1.ts\n"}},
	} {
		t.Run(name, func(t *testing.T) {
			r, s := newSite(t)
			s.set("", text("data"))
			for _, p := range polls {
				r.show(s, p[0], p[1], p[2:]...)
				r.get("/s102.ts").says("data")
			}
			fixture.Equal(t, "fetches", r.count("s102"), 1)
			fixture.Equal(t, "a restart is logged", strings.Contains(r.log.String(), "restarted"), false)
		})
	}
}

func TestAFileThatIsNotListedAsCompleteMayGrow(t *testing.T) {
	data := fixture.Body("growing", 4000)
	parts := func(name string, size int) (tags string) {
		for at := 0; at < size; at += 1000 {
			tags += fmt.Sprintf("#EXT-X-PART:DURATION=0.5,URI=%q,BYTERANGE=\"1000@%d\"\n", name, at)
		}
		return tags
	}
	single := func(size int) (s string) {
		for at := 0; at < size; at += 1000 {
			s += fmt.Sprintf("#EXTINF:2,\n#EXT-X-BYTERANGE:1000@%d\nall1.ts\n", at)
		}
		return "#EXTM3U\n#EXT-X-TARGETDURATION:2\n" + s
	}
	numbered := strings.ReplaceAll(strings.ReplaceAll(list(10), "\ns", "\n"), ".ts", ".mp4")
	for name, c := range map[string]struct {
		file, before, after string
		early               int
	}{
		"byte-range parts":          {"s3.ts", list(0) + parts("s3.ts", 2000), list(0) + parts("s3.ts", 4000), 2000},
		"parts, and then a segment": {"s3.ts", list(0) + parts("s3.ts", 2000), list(1), 2000},
		"parts of a bare number":    {"13.mp4", numbered + parts("13.mp4", 2000), numbered + parts("13.mp4", 4000), 2000},
		"a single file":             {"all1.ts", single(2000), single(4000), 2000},
		"a single file that ends":   {"all1.ts", single(2000), single(4000) + endList, 2000},
		"a segment read early":      {"s3.ts", list(0), list(1), 1400},
		"one still not listed":      {"s3.ts", list(0), list(0), 1400},
		"a segment caught empty":    {"s3.ts", list(0), list(1), 0},
		"a hinted part":             {"p.mp4", list(0) + "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"p.mp4\"\n", list(0) + "#EXT-X-PART:DURATION=1,URI=\"p.mp4\"\n", 1400},
	} {
		for _, early := range []string{"X-Whole: 1", "Range: bytes=0-", "Range: bytes=1000-1999", "Range: bytes=1000-"} {
			for _, validator := range []string{"X-None", "Etag"} {
				t.Run(name+", "+early+", "+validator, func(t *testing.T) {
					r, s := newSite(t, policy("none+lru", 0, 16*mib))
					s.set("", serving(data[:c.early], validator+`: "early"`))
					r.show(s, "/v.m3u8", c.before)
					r.get("/"+c.file, early)
					s.set("", serving(data, validator+`: "whole"`))
					r.show(s, "/v.m3u8", c.after)
					r.get("/"+c.file, "Range: bytes=1000-").has(data[1000:])
					r.get("/"+c.file, "Range: bytes=1000-1999").has(data[1000:2000])
					r.get("/"+c.file, "Range: bytes=2000-2999").has(data[2000:3000])
					r.get("/" + c.file).has(data)
				})
			}
		}
	}
}

func TestASegmentThatIsSentAsItIsMadeIsFetchedOnce(t *testing.T) {
	const open = "bytes 1000-9007199254740991/*" // RFC 8673
	for ask, headers := range map[string][]string{"X-Whole: 1": nil, "Range: bytes=1000-9007199254740991": {"Content-Range: " + open}} {
		pieces := make(chan string)
		r, s := newSite(t)
		s.set("", with(func(w http.ResponseWriter, req *http.Request) {
			if headers != nil {
				w.WriteHeader(http.StatusPartialContent)
			}
			drip(pieces)(w, req)
		}, headers...))
		r.show(s, "/v.m3u8", list(0))
		first := fixture.Must(r.open("GET", "/s3.ts", nil, ask))
		pieces <- "one "
		expectNext(t, first.Body, "one ")
		r.pass(time.Second)
		second := fixture.Must(r.open("GET", "/s3.ts", nil, ask))
		expectNext(t, second.Body, "one ")
		close(pieces)
		fixture.Must(io.ReadAll(first.Body))
		fixture.Must(io.ReadAll(second.Body))
		r.show(s, "/v.m3u8", list(1))
		r.get("/s3.ts", ask).says("one ")
		fixture.Equal(t, "fetches", r.count("s3.ts"), 1)
	}
}

func TestAManifestThatMayChangeStaysShortLived(t *testing.T) {
	now := "Last-Modified: " + time.Now().UTC().Format(http.TimeFormat)
	for name, versions := range map[string][][]string{
		"just live":                 {{list(0)}, {list(0) + endList, hour}, {list(0)}},
		"finished, and has slid":    {{list(7) + endList}, {list(0)}},
		"finished a moment ago":     {{list(0) + endList, now}, {list(0)}},
		"caught empty":              {{" ", hour}, {mpd("", 0, "")}},
		"an update period of 0":     {{mpd(`minimumUpdatePeriod="PT0S"`, 0, "")}, {mpd(`minimumUpdatePeriod="PT0S"`, 1, "")}},
		"no update period":          {{mpd("", 0, "")}, {mpd("", 1, "")}},
		"an update period of years": {{mpd(`minimumUpdatePeriod="P40Y"`, 0, ""), hour}, {mpd(`minimumUpdatePeriod="P40Y"`, 1, "")}},
	} {
		t.Run(name, func(t *testing.T) {
			r, s := newSite(t)
			for _, v := range versions {
				r.show(s, "/v.m3u8", v[0], v[1:]...)
			}
		})
	}
}

func TestAMultivariantPlaylistFollowsItsVariants(t *testing.T) {
	t.Run("they are live", func(t *testing.T) {
		r, s := newSite(t)
		r.show(s, "/all.m3u8", multivariant("a.m3u8"))
		r.show(s, "/a.m3u8", list(0))
		r.show(s, "/all.m3u8", multivariant("a.m3u8")+"# 2\n")
		r.show(s, "/all.m3u8", multivariant("b.m3u8"))
	})
	t.Run("one is gone", func(t *testing.T) {
		r, s := newSite(t)
		r.show(s, "/all.m3u8", multivariant("v.m3u8?id=1"))
		r.show(s, "/v.m3u8?id=1", "")
		r.show(s, "/all.m3u8", multivariant("v.m3u8?id=2"))
		r.get("/all.m3u8") // This is the second opinion.
		r.get("/all.m3u8").from("memory")
	})
	t.Run("it opens a session", func(t *testing.T) {
		var n atomic.Int32
		r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
			text(multivariant(fmt.Sprint(n.Add(1), ".m3u8")))(w, req)
		}, "Cache-Control: no-cache"))
		r.get("/all.m3u8").says(multivariant("1.m3u8"))
		r.get("/all.m3u8").says(multivariant("2.m3u8"))
	})
}

func TestClocksAreNeverServedStale(t *testing.T) {
	r, s := newSite(t)
	s.set("", counter(hour))
	r.show(s, "/v.mpd", mpd("", 0, `<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="https://far.invalid/t /time?iso"/>`))
	r.get("/time?iso").says("1")
	r.get("/time?iso").says("2")
	s.set("/direct.mpd", with(text(mpd("", 0, `<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="2026-01-01T00:00:00Z"/>`)), hour))
	r.get("/direct.mpd")
	r.get("/direct.mpd").from("origin")
	fixture.Equal(t, "counted", r.proxy.Stats().Uncached["clock"], 4)
}

func TestTheDefaultLifetimeMustBeEarned(t *testing.T) {
	const video, past = "Content-Type: video/mp4", "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
	for _, c := range []struct {
		target   string
		handler  http.HandlerFunc
		uncached string
	}{
		{"/s1.ts", text("data"), ""},
		{"/listed", text("data"), ""},
		{"/film.mp4", with(text("data"), `Etag: "1"`), ""},
		{"/film", with(text("data"), video, past), ""},
		{"/frame.mp4?src=door", with(text("data"), video), "no-lifetime"},
		{"/v.mpp?publishTime=1", with(text("<Patch/>"), "Content-Type: application/dash-patch+xml"), "no-lifetime"},
		{"/s1.ts", text(""), "not-media"},
		{"/s1.ts", with(text("Please log in"), "Content-Type: text/html", past), "not-media"},
		{"/listed", with(text("\n<!DOCTYPE html>"), video), "not-media"},
	} {
		r, s := newSite(t)
		s.set("", c.handler)
		r.show(s, "/v.m3u8", "#EXTM3U\n#EXTINF:2,\nlisted\n#EXTINF:2,\nother\n"+endList)
		r.get(c.target)
		if r.pass(time.Hour); c.uncached == "" {
			r.get(c.target) // It may be a second opinion.
		}
		fixture.Equal(t, c.target+" is a hit", r.get(c.target).is(200).tier() != "origin", c.uncached == "")
		fixture.Equal(t, c.target+" explained", fixture.Must(r.proxy.Explain("", c.target)).Uncached, c.uncached)
		fixture.Equal(t, c.target+" counted", r.proxy.Stats().Uncached[c.uncached], int64(min(len(c.uncached), 2)))
	}
}

func TestASnapshotThatIsRewrittenAllTheTimeLastsASecond(t *testing.T) {
	r, s := newSite(t)
	s.set("", counter("Last-Modified: "+r.now().UTC().Format(http.TimeFormat)))
	r.get("/door.mp4").says("1")
	r.pass(time.Second)
	r.get("/door.mp4").says("2")
}

// channel is an origin without end. Each viewer is sent the count of pieces so far, as fast as it reads.
type channel struct {
	pieces, open atomic.Int32
	size         int
	pause        time.Duration
}

func (c *channel) serve(w http.ResponseWriter, req *http.Request) {
	c.open.Add(1)
	defer c.open.Add(-1)
	for req.Context().Err() == nil {
		_, _ = fmt.Fprintf(w, "%-*d", c.size, c.pieces.Add(1))
		flush(w)
		time.Sleep(c.pause)
	}
}

func (c *channel) next(body io.Reader) (n int32) {
	piece := make([]byte, c.size)
	fixture.Must(io.ReadFull(body, piece))
	fixture.Must(fmt.Sscan(string(piece), &n))
	return n
}

func TestAnEndlessStreamIsJoinedLiveAndLetGo(t *testing.T) {
	for _, c := range [][]string{{"/live/7.ts", "X-None: 1"}, {"/live/7.ts", "Cache-Control: no-cache"}, {"/live/7.ts", hour}, {"/radio.mp3", "Cache-Control: no-store"}, {"/camera", "X-None: 1"}} {
		for _, after := range []time.Duration{4 * time.Second, time.Minute} {
			t.Run(fmt.Sprint(c, after), func(t *testing.T) {
				origin := &channel{size: 2000, pause: time.Millisecond}
				r := newRig(t, with(origin.serve, c[1]), policy("none", 0, 0))
				first := fixture.Must(r.open("GET", c[0], nil))
				origin.next(first.Body)
				r.pass(after)
				for _, ask := range []string{"X-Whole: 1", "Range: bytes=0-", "Range: bytes=0-1"} {
					edge := origin.pieces.Load()
					late := fixture.Must(r.open("GET", c[0], nil, ask))
					if got := origin.next(late.Body); got <= edge {
						t.Errorf("%s starts at piece %d, when the channel was at %d", ask, got, edge)
					}
					fixture.Check(t, late.Body.Close())
					r.pass(2 * time.Second)
				}
				fixture.Check(t, first.Body.Close())
				fixture.Eventually(t, "the origin is let go", func() bool { return origin.open.Load() == 0 && r.proxy.Stats().MemoryBytes == 0 })
			})
		}
	}
}

func TestAPausedViewerOfAnEndlessStreamHoldsNobodyUp(t *testing.T) {
	origin := &channel{size: 1 << 18}
	gated, open := gate(origin.serve)
	r := newRig(t, gated)
	fixture.Must(io.WriteString(r.dial(), "GET /live/7.ts HTTP/1.1\r\nHost: 127.0.0.1\r\nUser-Agent: Go-http-client/1.1\r\n\r\n"))
	go func() {
		fixture.Eventually(t, "the second has joined", func() bool { return proxy.Joined(r.proxy) == 1 })
		open()
	}()
	playing := fixture.Must(r.open("GET", "/live/7.ts", nil))
	defer playing.Body.Close()
	for want := range int32(300) {
		fixture.Equal(t, "piece", origin.next(playing.Body), want+1)
	}
}

func TestAnErrorOrAManifestUnderANameOfMediaIsNotKept(t *testing.T) {
	for _, body := range []string{`{"error":"not ready"}`, "<br />Fatal error", "<!-- x --><html>", list(1), `<?xml version="1.0"?><MPD/>`} {
		r, s := newSite(t)
		s.set("", with(text(body), "Content-Type: video/mp2t"))
		r.get("/s1.ts").says(body)
		r.settle()
		s.set("", text("media"))
		r.get("/s1.ts").says("media")
	}
}

func TestSegmentsAreCheckedWhenTheirPlaylistShowsAChangeThatNobodySaw(t *testing.T) {
	const initial = "#EXT-X-MAP:URI=\"init.mp4\"\n"
	for _, c := range []struct {
		before, after, target string
		between               time.Duration
	}{
		{finished, strings.Replace(finished, "#EXTINF:2,", "#EXTINF:1.5,", 1), "/s1.ts", 2 * time.Minute},
		{list(0, initial), list(3, initial), "/init.mp4", 4 * time.Second},
	} {
		r, s := newSite(t)
		s.set("/v.m3u8", text(c.before))
		s.set("", text("old"))
		r.get("/v.m3u8")
		r.get(c.target).says("old")
		s.set("/v.m3u8", text(c.after))
		s.set("", text("new"))
		r.pass(c.between)
		r.get("/v.m3u8").says(c.after)
		r.get(c.target).says("new")
	}
}
