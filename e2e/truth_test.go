//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/lab/audience"
	"mproxy/internal/lab/study"
	"mproxy/internal/policies"
	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// show is an audience, and an origin that has what it asks for.
type show struct {
	*httptest.Server
	requests []audience.Request
	fetched  atomic.Int64
	pause    time.Duration // after each request
}

// newShow makes viewers of clips whose segments average about 40 kB.
func newShow(t *testing.T, requests int) *show {
	s, sizes := &show{}, map[string]int64{}
	for r := range audience.Requests(audience.Options{Kind: audience.Kinds[1], Titles: 150, Rate: 1500, Duration: 24 * time.Hour, Seed: 5}) {
		if !strings.HasSuffix(r.Path, ".m3u8") {
			sizes[r.Path] = r.Size / 20
			if s.requests = append(s.requests, r); len(s.requests) == requests {
				break
			}
		}
	}
	content := fixture.Body("show", 1<<20)
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.fetched.Add(sizes[r.URL.Path])
		w.Header().Set("Content-Length", strconv.FormatInt(sizes[r.URL.Path], 10))
		_, _ = w.Write(content[:sizes[r.URL.Path]])
	}))
	t.Cleanup(s.Close)
	return s
}

// play sends the audience's requests in order, one at a time, and
// returns the byte hit ratio by the origin's own count.
func (s *show) play(url string) float64 {
	s.fetched.Store(0)
	served := 0
	for _, r := range s.requests {
		served += len(fixture.Must(get(url+r.Path, fmt.Sprint("User-Agent: ", r.Agent, " ", r.Address))).body)
		time.Sleep(s.pause)
	}
	return 1 - float64(s.fetched.Load())/float64(served)
}

func compare(t *testing.T, args ...string) study.Comparison {
	t.Helper()
	var c study.Comparison
	fixture.Check(t, json.Unmarshal([]byte(run(t, "", binary, append([]string{"compare", "--json"}, args...)...)), &c))
	return c
}

func predict(t *testing.T, args ...string) float64 {
	t.Helper()
	return compare(t, args...).Results[0].ByteHitRatio
}

func TestCompareAgreesWithServe(t *testing.T) {
	s := newShow(t, scaled(3000, 8000))
	disks, _ := policies.Names(false)
	for _, policy := range append(slices.DeleteFunc(disks, func(name string) bool { return name == "none" }), policies.Default, "none+ic") {
		log := filepath.Join(t.TempDir(), "access.log")
		flags := []string{"--policy", policy, "--disk-size", "15MB", "--memory-size", "2MB"}
		proxy := serve(t, s.URL, append(flags, "--access-log", log)...)
		served := s.play(proxy.URL())
		proxy.Stop()
		predicted := predict(t, append(flags, log)...)
		if t.Logf("%-18s served %.3f, predicted %.3f", policy, served, predicted); math.Abs(served-predicted) > 0.02 {
			t.Fail()
		}
	}
}

func TestCompareAgreesWithServeOnSeveralDisks(t *testing.T) {
	s := newShow(t, scaled(3000, 8000))
	for _, policy := range []string{"lru", "lfu+ic", "pooled-rbc", policies.Default} {
		log, flags := filepath.Join(t.TempDir(), "access.log"), []string{"--policy", policy, "--memory-size", "2MB"}
		disks := []string{"--access-log", log}
		for range 3 {
			disks = append(disks, "--disk", "size=5MB,path="+t.TempDir())
		}
		proxy := serve(t, s.URL, append(disks, flags...)...)
		served := s.play(proxy.URL())
		proxy.Stop()
		predicted := predict(t, append(flags, "--disks", "3", "--disk-size", "15MB", log)...)
		if t.Logf("%-18s served %.3f, predicted %.3f", policy, served, predicted); math.Abs(served-predicted) > 0.02 {
			t.Fail()
		}
	}
}

func TestTheShadowCachesAgreeWithCompare(t *testing.T) {
	s, log := newShow(t, scaled(3000, 8000)), filepath.Join(t.TempDir(), "access.log")
	proxy := serve(t, s.URL, "--disk-size", "15MB", "--memory-size", "2MB", "--access-log", log)
	fixture.Equal(t, "enough traffic at the start", statusOf(t, proxy).Savings.Enough, false)
	s.play(proxy.URL())
	savings := statusOf(t, proxy).Savings
	proxy.Stop()
	for flags, estimate := range map[string]float64{
		"--policy lru --disk-size 15MB":                                  savings.LRURatio,
		"--policy forecast+forecast --memory-size 2MB --disk-size 7.5MB": savings.HalfDiskRatio,
		"--policy forecast+forecast --memory-size 2MB --disk-size 30MB":  savings.DoubleDiskRatio,
	} {
		predicted := predict(t, append(strings.Fields(flags), log)...)
		if t.Logf("%s: estimated %.3f, predicted %.3f", flags, estimate, predicted); math.Abs(estimate-predicted) > 0.03 {
			t.Fail()
		}
	}
}

func TestCompareAgreesWithServeWhereOnlyManifestsPlaceSegments(t *testing.T) {
	s, log := newShow(t, scaled(3000, 8000)), filepath.Join(t.TempDir(), "access.log")
	opaque := func(path string) string {
		return "/media/" + strings.NewReplacer("0", "g", "1", "h", "2", "i", "3", "j", "4", "k", "5", "l", "6", "m", "7", "n", "8", "o", "9", "p", "/", "x").Replace(strings.TrimSuffix(path, ".m4s")) + ".m4s"
	}
	plain, plainNames := s.Config.Handler, map[string]string{}
	var requests []audience.Request
	for _, r := range s.requests {
		if folder := path.Dir(r.Path); plainNames[folder] == "" {
			plainNames[folder], requests = folder, append(requests, audience.Request{Path: folder + "/index.m3u8"})
		}
		plainNames[opaque(r.Path)], r.Path = r.Path, opaque(r.Path)
		requests = append(requests, r)
	}
	s.requests, s.Config.Handler = requests, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if folder, isPlaylist := strings.CutSuffix(r.URL.Path, "/index.m3u8"); isPlaylist {
			fmt.Fprintln(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-PLAYLIST-TYPE:VOD")
			for n := range 60 {
				fmt.Fprintf(w, "#EXTINF:4,\n%s\n", opaque(fmt.Sprintf("%s/seg-%d.m4s", folder, n)))
			}
			fmt.Fprintln(w, "#EXT-X-ENDLIST")
			return
		}
		r.URL.Path = plainNames[r.URL.Path]
		plain.ServeHTTP(w, r)
	})
	flags := []string{"--policy", policies.Default, "--disk-size", "15MB", "--memory-size", "2MB"}
	proxy := serve(t, s.URL, append(flags, "--access-log", log)...)
	served := s.play(proxy.URL())
	proxy.Stop()
	c := compare(t, append(flags, log)...)
	if t.Logf("served %.3f, predicted %.3f", served, c.Results[0].ByteHitRatio); math.Abs(served-c.Results[0].ByteHitRatio) > 0.02 || c.Input.SegmentShare < 0.9 {
		t.Errorf("%.2f of the bytes were placed", c.Input.SegmentShare)
	}
}

// nginx evicts in the background, and looks only every ten seconds. It is therefore
// compared with LRU both at its configured size and at the mean size that it really had.
func TestCompareIsCloseToNginx(t *testing.T) {
	if testing.Short() {
		t.Skip("the audience must last for minutes")
	}
	const size = 60_000_000
	s := newShow(t, 24_000)
	s.pause = 8 * time.Millisecond
	nginx := keep(t, fixture.Must(rig.NginxCache(t.TempDir(), s.Listener.Addr().String(), size, "access_log access.log;")))
	result := make(chan float64)
	go func() { result <- s.play(nginx.URL()) }()
	var served float64
	var total, samples int64
	for served == 0 {
		select {
		case served = <-result:
		case <-time.After(time.Second):
			if used := bytesUnder(nginx.Dir+"/cache/*/*/*", time.Time{}); samples > 0 || used > size*9/10 {
				total, samples = total+used, samples+1
			}
		}
	}
	nginx.Stop()
	log, mean := filepath.Join(nginx.Dir, "access.log"), total/max(samples, 1)
	asConfigured := predict(t, "--policy", "lru", "--disk-size", fmt.Sprint(size), log)
	asHeld := predict(t, "--policy", "lru", "--disk-size", fmt.Sprint(mean), log)
	t.Logf("nginx served %.3f; lru predicts %.3f at its %d bytes, and %.3f at the %d that it held", served, asConfigured, size, asHeld, mean)
	if math.Abs(served-asHeld) > 0.02 {
		t.Fail()
	}
}
