package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const (
	tagged   = `Etag: "1"`
	longAgo  = "Sun, 01 Mar 2026 00:00:00 GMT"
	modified = "Last-Modified: " + longAgo
)

var movie, longFilm = fixture.Body("film", 3*mib+5000), fixture.Body("long", 40*mib)

// inRanges plays a file as byte-range HLS does.
func (r *rig) inRanges(data []byte, step int) {
	r.t.Helper()
	for at := 0; at < len(data); at += step {
		end := min(at+step, len(data))
		r.get("/film.mp4", rangeOf(at, end-1)).is(206).has(data[at:end])
	}
}

func (r *rig) expectOriginBytes(most int) {
	r.t.Helper()
	r.settle()
	if got := r.proxy.Stats().OriginBytes; got > int64(most) {
		r.t.Errorf("the origin sent %d bytes, over %d: %q", got, most, r.requests())
	}
}

func asked(req *http.Request) httpcache.Range {
	span, _ := httpcache.ParseRange(req.Header.Get("Range"))
	return span
}

func ignoringRange(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		req.Header.Del("Range")
		next(w, req)
	}
}

// rewriting lets edit change a response's status and header as they are sent.
type rewriting struct {
	http.ResponseWriter
	edit func(h http.Header, status int) int
}

func (w rewriting) WriteHeader(status int) {
	w.ResponseWriter.WriteHeader(w.edit(w.Header(), status))
	flush(w.ResponseWriter)
}

func chunked(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		next(rewriting{w, func(h http.Header, status int) int {
			h.Del("Content-Length")
			return status
		}}, req)
	}
}

func as200(next http.HandlerFunc, keepContentRange bool) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		next(rewriting{w, func(h http.Header, status int) int {
			if !keepContentRange {
				h.Del("Content-Range")
			}
			if status == http.StatusPartialContent {
				return http.StatusOK
			}
			return status
		}}, req)
	}
}

func capping(next http.HandlerFunc, most int64) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		if span := asked(req); req.Header.Get("Range") != "" && span.First >= 0 {
			req.Header.Set("Range", httpcache.Range{First: span.First, Last: min(span.Last, span.First+most-1)}.String())
		}
		next(w, req)
	}
}

func strict(next http.HandlerFunc, size int) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		if last := asked(req).Last; last >= int64(size) && last != httpcache.Open {
			w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
			return
		}
		next(w, req)
	}
}

func inTurn(nodes ...http.HandlerFunc) http.HandlerFunc {
	var n atomic.Int32
	return func(w http.ResponseWriter, req *http.Request) { nodes[int(n.Add(1))%len(nodes)](w, req) }
}

func TestByteRangePlaybackCostsTheOriginNoMoreThanDirectly(t *testing.T) {
	const extra = 2 * mib // the first range is widened, and the next may be
	for name, c := range map[string]struct {
		origin http.HandlerFunc
		// most is the bytes that two plays may cost.
		most int
	}{
		"ordinary":              {serving(movie, tagged), len(movie)},
		"416 past the end":      {strict(serving(movie, tagged), len(movie)), len(movie)},
		"chunked 206":           {chunked(serving(movie, tagged)), len(movie)},
		"ignores Range":         {ignoringRange(serving(movie, tagged)), len(movie)},
		"an ETag on each node":  {inTurn(serving(movie, `Etag: "a"`, modified), serving(movie, `Etag: "b"`, modified)), 2*len(movie) + extra},
		"caps each range":       {capping(serving(movie, tagged), 1_000_000), len(movie) + extra},
		"no validator":          {serving(movie, hour), len(movie) + extra},
		"no-store":              {serving(movie, tagged, "Cache-Control: no-store"), 2*len(movie) + mib},
		"nothing to keep it by": {serving(movie), 2*len(movie) + mib},
		"a date on each node":   {inTurn(serving(movie, `Etag: "a"`, modified), serving(movie, `Etag: "b"`)), 2*len(movie) + 2*extra},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.origin)
			r.inRanges(movie, 300_000)
			r.inRanges(movie, 300_000)
			r.expectOriginBytes(c.most)
			r.get("/film.mp4").is(200).has(movie)
		})
	}
}

func TestARangeThatCredentialsMayCoverIsNeverAltered(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if signed := req.Header.Get("Authorization") + req.Header.Get("X-Signed") + req.URL.Query().Get("r"); signed != req.Header.Get("Range") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		serving(movie, tagged)(w, req)
	})
	r.get("/a.mp4", "Range: bytes=100-199", "Authorization: bytes=100-199").has(movie[100:200])
	r.get("/a.mp4", "Range: bytes=0-", "Authorization: bytes=0-").has(movie)
	r.get("/b.mp4?X-Amz-SignedHeaders=host%3Brange&r=bytes=100-199", "Range: bytes=100-199").has(movie[100:200])
	r.expectRequests(3)
	r.get("/unknown-scheme.mp4", "Range: bytes=100-199", "X-Signed: bytes=100-199").has(movie[100:200])
	r.get("/unknown-scheme.mp4", "Range: bytes=200-299", "X-Signed: bytes=200-299").has(movie[200:300])
	r.expectRequests(6)
}

func TestAPartSentAs200IsNeverStoredAsTheWhole(t *testing.T) {
	for _, keepContentRange := range []bool{true, false} {
		for _, first := range []int{0, 2 * mib, 3 * mib} {
			r := newRig(t, as200(serving(movie, tagged), keepContentRange))
			r.get("/film.mp4", rangeOf(first, first+999)).is(200).has(movie[first:][:1000])
			r.settle()
			r.get("/film.mp4").is(200).has(movie)
		}
	}
}

func TestAProbeCostsOneBlockAndReopenedRangesNothingMore(t *testing.T) {
	r := newRig(t, serving(movie, tagged))
	for range 3 {
		r.get("/film.mp4", "Range: bytes=0-1").has(movie[:2])
	}
	r.expectOriginBytes(mib)
	for at := 0; at < len(movie); at += 900_000 {
		r.get("/film.mp4", rangeOf(at, len(movie)-1)).has(movie[at:])
	}
	r.expectOriginBytes(len(movie))
	r.expectRequests(2)
}

func TestALargeFileIsFetchedOnceWhateverItsOrigin(t *testing.T) {
	data, now := longFilm[:17*mib+5], "Last-Modified: "+time.Now().UTC().Format(http.TimeFormat)
	for name, origin := range map[string]http.HandlerFunc{
		"chunked, and blind to Range": chunked(ignoringRange(serving(data, tagged))),
		"chunked, with a lifetime":    chunked(ignoringRange(serving(data, hour))),
		"no validator":                serving(data, hour),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, origin)
			for range 2 {
				r.get("/film.mp4").has(data)
				r.get("/film.mp4", rangeOf(5*mib, 17*mib)).has(data[5*mib : 17*mib+1])
				r.restart()
			}
			r.expectRequests(1)
		})
	}
	r := newRig(t, ignoringRange(serving(data, tagged)))
	r.inRanges(data, 700_000)
	r.expectRequests(1)
	r = newRig(t, serving(data, tagged, now))
	r.get("/blobs/7c1e0b52").has(data)
	r.expectRequests(1)
}

func TestATranscodeStartsAtOnceForARangeProbe(t *testing.T) {
	pieces := make(chan string, 1)
	pieces <- "moov"
	r := newRig(t, drip(pieces, "Content-Type: video/mp4", "Accept-Ranges: none", tagged))
	resp := fixture.Must(r.open("GET", "/stream.mp4", nil, "Range: bytes=0-1"))
	defer resp.Body.Close()
	expectNext(t, resp.Body, "moov")
	close(pieces)
}

func TestOne304CoversEveryBlock(t *testing.T) {
	r := newRig(t, serving(longFilm, `Etag: W/"1"`, "Cache-Control: public, max-age=60"))
	r.get("/film.mp4").has(longFilm)
	r.pass(time.Hour)
	r.get("/film.mp4").has(longFilm)
	r.inRanges(longFilm, 5*mib)
	r.expectRequests(2)
}

// withAPause reads a reply's first MiB, lets something happen, and reads the rest.
func (r *rig) withAPause(target string, meanwhile func()) {
	r.t.Helper()
	resp := fixture.Must(r.open("GET", target, nil, "Range: bytes=0-"))
	defer resp.Body.Close()
	start := fixture.Must(io.ReadAll(io.LimitReader(resp.Body, mib)))
	meanwhile()
	if rest, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(append(start, rest...), longFilm) {
		r.t.Errorf("%d bytes after the pause, and error %v", len(rest), err)
	}
}

func TestAPauseCostsTheOriginNothingAndOutlivesALink(t *testing.T) {
	for _, cached := range []int{0, 30 * mib} {
		r, s := newSite(t)
		s.set("", serving(longFilm, tagged))
		target := fmt.Sprint("/film.mp4?Signature=x&Expires=", r.now().Add(time.Minute).Unix())
		if cached > 0 {
			r.get(target, rangeOf(0, cached-1))
			r.get(target, rangeOf(cached+mib, cached+2*mib-1))
		}
		r.withAPause(target, func() {
			r.pass(time.Hour)
			s.set("", status(http.StatusForbidden))
		})
		r.expectOriginBytes(len(longFilm) + mib)
	}
}

func TestAReplyOutlivesAnOriginThatDropsAPausedViewerOrIsBusyOnce(t *testing.T) {
	r, s := newSite(t)
	s.set("", serving(longFilm, tagged))
	r.withAPause("/dropped.mp4", r.origin.CloseClientConnections)
	for _, code := range []int{503, 429} {
		target := fmt.Sprintf("/busy%d.mp4", code)
		r.written()
		r.get(target, rangeOf(0, 20*mib-1))
		s.set(target, func(w http.ResponseWriter, _ *http.Request) {
			s.set(target, serving(longFilm, tagged))
			w.WriteHeader(code)
		})
		r.get(target).has(longFilm)
	}
}

func TestVersionsWithoutValidatorsAreNeverMixed(t *testing.T) {
	for _, cached := range []int{2 * mib, 12 * mib} {
		r, s := newSite(t)
		s.set("", serving(oldFilm, hour))
		r.get("/film.mp4", rangeOf(0, cached-1))
		r.settle()
		r.written()
		s.set("", serving(newFilm, hour))
		r.get("/film.mp4", rangeOf(cached-10, cached+9)).has(newFilm[cached-10:][:20])
		r.get("/film.mp4").has(newFilm)
		r.get("/film.mp4").has(newFilm).from("disk")
	}
}

func TestConcurrentViewersOfAFileWithoutValidatorsAllGetIt(t *testing.T) {
	for _, origin := range []http.HandlerFunc{serving(longFilm, hour), chunked(ignoringRange(serving(longFilm, tagged)))} {
		gated, open := gate(origin)
		r := newRig(t, gated, policy("none", 0, 0))
		for _, reply := range r.crowd(3, "/film.mp4", open) {
			reply.has(longFilm)
		}
	}
}

func TestAViewerWhoFallsBehindAChunkedFileStillGetsIt(t *testing.T) {
	r := newRig(t, chunked(ignoringRange(serving(append(longFilm, longFilm...), tagged))), policy("none", 0, 0))
	slow := fixture.Must(r.open("GET", "/film.mp4", nil))
	defer slow.Body.Close()
	fixture.Equal(t, "fast", len(r.get("/film.mp4").is(200).body), 2*len(longFilm))
	fixture.Equal(t, "slow is right", bytes.Equal(fixture.Must(io.ReadAll(slow.Body)), append(longFilm, longFilm...)), true)
}

func TestPreconditionsAreAnsweredFromTheCache(t *testing.T) {
	r, s := newSite(t)
	s.set("", serving(movie, tagged, modified))
	r.get("/film.mp4", "Range: bytes=0-").has(movie)
	for _, guard := range []string{`If-Match: "0", "1"`, "If-Match: *", "If-Unmodified-Since: " + longAgo} {
		r.get("/film.mp4", "Range: bytes=1000-", guard).is(206).has(movie[1000:]).from("disk")
	}
	r.expectRequests(1)
	r.get("/film.mp4", `If-Match: "2"`).is(412)
	r.get("/film.mp4", "If-Unmodified-Since: "+strings.Replace(longAgo, "2026", "2025", 1)).is(412)
	r.expectOriginBytes(len(movie))
	s.set("", serving(newFilm, `Etag: "2"`))
	r.get("/film.mp4", "Range: bytes=10-19", `If-Match: "2"`).has(newFilm[10:20])
}

func TestNodesWithTheirOwnETagsGiveRightBytes(t *testing.T) {
	for _, cached := range []int{mib, 12 * mib} { // The first gap is found before the reply begins, or in the middle of it.
		r := newRig(t, inTurn(serving(oldFilm, `Etag: "a"`, modified), serving(oldFilm, `Etag: "b"`, modified)))
		r.get("/film.mp4", rangeOf(0, cached-1)).has(oldFilm[:cached])
		r.settle()
		r.get("/film.mp4").has(oldFilm)
		r.inRanges(oldFilm, 700_000)
	}
}

func TestARangePastTheEndSaysNothingOfOtherRanges(t *testing.T) {
	for name, origin := range map[string]http.HandlerFunc{"ordinary": serving(movie, tagged), "strict": strict(serving(movie, tagged), len(movie)), "ignores Range": ignoringRange(serving(movie, tagged))} {
		for _, odd := range []string{"Range: bytes=9000000-9000099", "Range: bytes=9000000-", "Range: bytes=-0"} {
			r := newRig(t, origin)
			r.get("/film.mp4", odd)
			before := len(r.requests())
			r.inRanges(movie[:mib], 50_000)
			r.expectAtMost(name+", "+odd, before+1)
		}
	}
}

func TestAConditionalRequestForWhatCannotBeKeptGetsTheOrigins304(t *testing.T) {
	r := newRig(t, serving(movie, tagged, "Cache-Control: private"), func(o *proxy.Options) { o.Cache.DiskSize = 0 })
	r.get("/film.mp4").has(movie)
	r.get("/film.mp4", `If-None-Match: "1"`).is(304)
	fixture.Equal(t, "the origin saw the condition", r.lastHeader().Get("If-None-Match"), `"1"`)
}
