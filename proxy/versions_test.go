package proxy_test

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

var oldFilm, newFilm = fixture.Body("old", 14*mib), fixture.Body("new", 14*mib)

// edition is an origin that serves one body, with ranges.
func edition(etag string, body []byte) http.HandlerFunc {
	return with(func(w http.ResponseWriter, req *http.Request) {
		http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(body))
	}, fmt.Sprintf("Etag: %q", etag))
}

// changing is an origin that answers as before until change is called.
func changing(before, after http.HandlerFunc) (handler http.HandlerFunc, change func()) {
	var changed atomic.Bool
	return func(w http.ResponseWriter, req *http.Request) {
		if changed.Load() {
			after(w, req)
		} else {
			before(w, req)
		}
	}, func() { changed.Store(true) }
}

// cacheBlock has one block of the old film stored.
func (r *rig) cacheBlock(block int) {
	r.t.Helper()
	r.get("/film.mp4", fmt.Sprintf("Range: bytes=%d-%d", block*mib, (block+1)*mib-1)).has(oldFilm[block*mib:][:mib])
	r.settle()
}

// cachedStart is more blocks than are looked over before a reply begins.
const cachedStart = 10

func (r *rig) cacheStart() {
	r.t.Helper()
	r.get("/film.mp4", rangeOf(0, cachedStart*mib-1)).has(oldFilm[:cachedStart*mib])
	r.settle()
}

// expectCut asks for the film, which must break off after the old one's cached start.
func (r *rig) expectCut() {
	r.t.Helper()
	if cut := r.get("/film.mp4"); cut.err == nil || !bytes.Equal(cut.body, oldFilm[:cachedStart*mib]) {
		r.t.Errorf("got %d bytes and error %v; want the old start and an error", len(cut.body), cut.err)
	}
}

func TestAViewerIsCutOffAtMostOnceByAChangeAndNeverGetsTwoVersions(t *testing.T) {
	for name, c := range map[string]struct {
		after  http.HandlerFunc
		status int
		body   []byte
	}{
		"replaced":             {edition("new", newFilm), 200, newFilm},
		"shorter than a block": {edition("new", newFilm[:1000]), 200, newFilm[:1000]},
		"private":              {with(edition("new", newFilm), "Cache-Control: private"), 200, newFilm},
		"private, no ranges":   {with(text(string(newFilm)), "Cache-Control: private"), 200, newFilm},
		"deleted":              {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotFound) }, 404, nil},
		"moved":                {with(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusFound) }, "Location: /other.mp4"), 302, nil},
	} {
		t.Run(name, func(t *testing.T) {
			origin, change := changing(edition("old", oldFilm), c.after)
			r := newRig(t, origin)
			r.cacheStart()
			r.cacheBlock(12)
			change()
			r.expectCut()
			r.get("/film.mp4").is(c.status).has(c.body)
		})
		t.Run(name+", with a gap near the start", func(t *testing.T) {
			origin, change := changing(edition("old", oldFilm), c.after)
			r := newRig(t, origin)
			r.cacheBlock(0)
			r.cacheBlock(2)
			change()
			r.get("/film.mp4").is(c.status).has(c.body)
		})
	}
}

func TestARefusalOrFailureInMidReplyLeavesTheBlocksCached(t *testing.T) {
	for _, status := range []int{403, 503} {
		origin, change := changing(edition("old", oldFilm), func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
		r := newRig(t, origin)
		r.cacheStart()
		change()
		r.expectCut()
		r.get("/film.mp4", "Range: bytes=0-9").has(oldFilm[:10]).from("disk")
	}
}

// stalling holds back all but the first bytes of a reply until resume is closed.
type stalling struct {
	http.ResponseWriter
	resume <-chan struct{}
	begun  bool
}

func (s *stalling) Write(p []byte) (int, error) {
	if s.begun {
		flush(s.ResponseWriter)
		<-s.resume
	}
	s.begun = true
	return s.ResponseWriter.Write(p)
}

// slowOldBlock starts a rig whose fetch of the old film's thirteenth block is under way,
// and whose origin has the new film. The fetch ends when finish is called.
func slowOldBlock(t *testing.T) (r *rig, finish func()) {
	stalled, resume := context.WithCancel(t.Context())
	origin, change := changing(func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Range") == fmt.Sprintf("bytes=%d-%d", 12*mib, 13*mib-1) {
			w = &stalling{ResponseWriter: w, resume: stalled.Done()}
		}
		edition("old", oldFilm)(w, req)
	}, edition("new", newFilm))
	r = newRig(t, origin)
	r.cacheStart()
	r.get("/film.mp4", fmt.Sprintf("Range: bytes=%d-%d", 12*mib, 12*mib+9)).has(oldFilm[12*mib:][:10])
	change()
	r.expectCut()
	return r, func() {
		resume()
		fixture.Eventually(t, "the old block has landed", func() bool { return proxy.Flying(r.proxy) == 0 })
	}
}

func TestAViewerOfTheNewVersionDoesNotJoinAFetchOfTheOld(t *testing.T) {
	late := fmt.Sprintf("Range: bytes=%d-%d", 12*mib, 12*mib+9)
	t.Run("in mid-reply", func(t *testing.T) {
		r, finish := slowOldBlock(t)
		r.get("/film.mp4").has(newFilm)
		finish()
		r.get("/film.mp4", late).has(newFilm[12*mib:][:10]).from("disk")
	})
	t.Run("at the start of a reply", func(t *testing.T) {
		r, finish := slowOldBlock(t)
		r.get("/film.mp4", late).has(newFilm[12*mib:][:10])
		finish()
	})
}

func TestABlockThatIsOutdatedWhenItArrivesIsNotStored(t *testing.T) {
	r, finish := slowOldBlock(t)
	finish()
	fixture.Equal(t, "blocks: only the new one that showed the change", r.proxy.Stats().Cache.Disk.Segments, 1)
}

func TestANewETagIsANewVersionDespiteTheSameSizeAndDate(t *testing.T) {
	byDateAlone := func(next http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, req *http.Request) {
			req.Header.Del("If-None-Match")
			next(w, req)
		}
	}
	for _, next := range []http.HandlerFunc{serving(newFilm, `Etag: "2"`, modified, hour), byDateAlone(serving(newFilm, `Etag: "2"`, modified, hour))} {
		for _, cached := range []string{"Range: bytes=0-99", "X-Whole: 1"} {
			origin, change := changing(serving(oldFilm, tagged, modified, hour), next)
			r := newRig(t, origin)
			r.get("/film.mp4", cached)
			r.settle()
			change()
			if cached == "X-Whole: 1" {
				r.pass(2 * time.Hour)
			}
			r.get("/film.mp4").has(newFilm)
		}
	}
}
