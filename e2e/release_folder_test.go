//go:build e2e

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// storedSizes gives the size of the bodies in a folder of the origin, where it is not 40 kB.
var storedSizes = map[string]int{"/slot": 900, "/pinned-slot": 900, "/blocks": 17<<20 + 123, "/ranges": 5 << 20}

func storedBody(target string) []byte {
	size, ok := storedSizes[path.Dir(target)]
	if !ok {
		size = 40_000
	}
	return fixture.Body(target, size)
}

func etagOf(target string) string { return `"v1` + target + `"` }

// countingOrigin serves storedBody, fresh for a day.
func countingOrigin(t *testing.T) (url string, requests *atomic.Int64) {
	requests = new(atomic.Int64)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		w.Header().Set("Cache-Control", "max-age=86400")
		w.Header().Set("ETag", etagOf(r.URL.Path))
		w.Header().Set("Content-Type", "video/mp4")
		w.Header().Set("Surrogate-Key", "all "+path.Base(r.URL.Path))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(storedBody(r.URL.Path)))
	}))
	t.Cleanup(origin.Close)
	return origin.URL, requests
}

// stored is a body that the cache should hold, or a range of it if length is set.
type stored struct {
	target         string
	offset, length int
}

// fetch checks the reply's bytes and headers, and reports whether it was a hit.
func (s stored) fetch(t *testing.T, proxy *rig.Process, headers ...string) (hit bool) {
	t.Helper()
	want, status := storedBody(s.target), http.StatusOK
	if s.length > 0 {
		want, status = want[s.offset:s.offset+s.length], http.StatusPartialContent
		headers = append(headers, fmt.Sprintf("Range: bytes=%d-%d", s.offset, s.offset+s.length-1))
	}
	r := fixture.Must(get(proxy.URL()+s.target, headers...))
	if r.status != status || !bytes.Equal(r.body, want) {
		t.Fatalf("%v: status %d, and %d bytes that are wrong", s, r.status, len(r.body))
	}
	for name, value := range map[string]string{"ETag": etagOf(s.target), "Cache-Control": "max-age=86400", "Content-Type": "video/mp4"} {
		fixture.Equal(t, name+" of "+s.target, r.header.Get(name), value)
	}
	return r.hit()
}

// callAdmin sends a request to the admin listener, with a body of JSON if there is one.
func callAdmin(t *testing.T, proxy *rig.Process, method, target, body string) reply {
	t.Helper()
	req := fixture.Must(http.NewRequest(method, "http://"+proxy.Admin+target, strings.NewReader(body)))
	req.Header.Set("Content-Type", "application/json")
	resp, err := client.Do(req)
	fixture.Check(t, err)
	defer resp.Body.Close()
	return reply{resp.StatusCode, resp.Header, fixture.Must(io.ReadAll(resp.Body))}
}

type explanation struct {
	OnDisk   bool `json:"on_disk"`
	Pinned   bool `json:"pinned"`
	InBlocks bool `json:"in_blocks"`
	// Plays comes from the controller's history, and Hits from the forecast policy's.
	Plays float64 `json:"plays_per_hour"`
	Hits  float64 `json:"hits_per_hour"`
}

func explain(t *testing.T, proxy *rig.Process, target string) (e explanation) {
	t.Helper()
	fixture.Check(t, json.Unmarshal(callAdmin(t, proxy, http.MethodGet, "/api/explain?url="+target, "").body, &e))
	return e
}

var (
	pinnedForms = []stored{{target: "/pinned-slot/s1.m4s"}, {target: "/pinned-file/s1.m4s"}}
	// Each form is there twice: the release's first run leaves its records in Pebble's
	// tables, and the second in Pebble's log.
	formsByRun = [][]stored{
		{{target: "/slot/s1.m4s"}, {target: "/file/s1.m4s"}, {target: "/blocks/a.mp4"}, {"/ranges/a.mp4", 1<<20 - 500, 1 << 20}},
		{{target: "/slot/s2.m4s"}, {target: "/file/s2.m4s"}, {target: "/blocks/b.mp4"}, {"/ranges/b.mp4", 3 << 20, 1000}},
	}
)

func TestFolderOfEachReleaseOpens(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release version) {
		origin, requests := countingOrigin(t)
		dir := t.TempDir()
		start := func(v version, flags ...string) *rig.Process {
			return keep(t, fixture.Must(rig.Mproxy(v.binary, dir, origin, append([]string{"--policy", "forecast+forecast"}, flags...)...)))
		}
		all := writeFolder(t, func() *rig.Process { return start(release) }, requests)
		if slots := fixture.Must(os.Stat(dir + "/cache/slots")); slots.Size() == 0 || len(fixture.Must(filepath.Glob(dir+"/cache/catalogue/*.sst"))) == 0 {
			t.Fatal("the release wrote no slot, or no table")
		}

		requests.Store(0)
		proxy := start(today())
		popular, rare := explain(t, proxy, "/popular/s0.m4s"), explain(t, proxy, "/rare/s0.m4s")
		if rare.Plays <= 0 || popular.Plays < 2*rare.Plays || rare.Hits <= 0 || popular.Hits < 2*rare.Hits {
			t.Errorf("what the release had learnt is lost: the popular title has %+v, and the rare one %+v", popular, rare)
		}
		for _, s := range all {
			fixture.Equal(t, fmt.Sprint("a hit on ", s), s.fetch(t, proxy), true)
		}
		fixture.Equal(t, "origin requests", requests.Load(), 0)
		for _, tag := range []string{"s2.m4s", "b.mp4"} {
			run(t, "", binary, "purge", "--admin", proxy.Admin, "--tag", tag)
		}
		for i, forms := range formsByRun {
			for _, s := range forms {
				fixture.Equal(t, fmt.Sprint("after a purge by tag, a hit on ", s), s.fetch(t, proxy), i == 0)
			}
		}
		fixture.Equal(t, "exit code", proxy.Stop(), 0)

		// New bodies push all else out of a small disk.
		proxy = start(today(), "--policy", "lru", "--disk-size", "1MB")
		for n := range 60 {
			stored{target: fmt.Sprintf("/new/s%d.m4s", n)}.fetch(t, proxy)
		}
		fixture.Equal(t, "an unpinned body is on disk", explain(t, proxy, "/file/s1.m4s").OnDisk, false)
		for _, s := range pinnedForms {
			fixture.Equal(t, s.target+" is pinned", explain(t, proxy, s.target).Pinned, true)
			fixture.Equal(t, "a hit on "+s.target, s.fetch(t, proxy), true)
		}
	})
}

// writeFolder has a release store every form of body, with pins and history, and returns what it holds.
func writeFolder(t *testing.T, start func() *rig.Process, requests *atomic.Int64) (all []stored) {
	for i, forms := range formsByRun {
		proxy := start()
		all = append(all, forms...)
		if i == 0 {
			for _, s := range pinnedForms {
				fixture.Equal(t, "pinning", callAdmin(t, proxy, http.MethodPost, "/api/warm", `{"pin":true,"url":"`+s.target+`"}`).status, http.StatusOK)
			}
			all = append(all, pinnedForms...)
		} else {
			all = append(all, play(t, proxy, "/popular", 12)...)
			all = append(all, play(t, proxy, "/rare", 2)...)
		}
		for _, s := range forms {
			fixture.Eventually(t, fmt.Sprint("the release holds ", s), func() bool {
				before := requests.Load()
				return s.fetch(t, proxy) && requests.Load() == before
			})
			if path.Ext(s.target) == ".mp4" {
				fixture.Equal(t, s.target+" is in blocks", explain(t, proxy, s.target).InBlocks, true)
			}
		}
		fixture.Equal(t, "the release's exit code", proxy.Stop(), 0)
	}
	return all
}

// play has some viewers watch a short title, and returns its segments.
func play(t *testing.T, proxy *rig.Process, title string, viewers int) (parts []stored) {
	for n := range 4 {
		parts = append(parts, stored{target: fmt.Sprintf("%s/s%d.m4s", title, n)})
	}
	for viewer := range viewers {
		for _, s := range parts {
			s.fetch(t, proxy, fmt.Sprintf(`CMCD-Session: sid="%s-%d"`, title, viewer))
		}
	}
	return parts
}
