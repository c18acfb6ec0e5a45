//go:build e2e

package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// startMediaMTX returns a MediaMTX that takes RTMP and serves HLS, both on loopback, once ffmpeg is feeding it /cam.
func startMediaMTX(t *testing.T) *rig.Process {
	if _, err := exec.LookPath("mediamtx"); err != nil {
		t.Skip("mediamtx is not on PATH; conda-forge has it")
	}
	dir, hls, rtmp := t.TempDir(), rig.FreeAddress(), rig.FreeAddress()
	settings := "rtsp: no\nwebrtc: no\nsrt: no\napi: no\nmetrics: no\npprof: no\nplayback: no\nhlsAlwaysRemux: yes\n" +
		"rtmpAddress: " + rtmp + "\nhlsAddress: " + hls + "\npaths:\n  cam:\n"
	fixture.Check(t, os.WriteFile(dir+"/mediamtx.yml", []byte(settings), 0o600))
	server := keep(t, fixture.Must(rig.Start(rig.Command("mediamtx", dir+"/mediamtx.yml"), dir, hls)))
	keep(t, fixture.Must(rig.Start(rig.Command("ffmpeg", strings.Fields("-v error -nostdin -re -f lavfi -i testsrc=s=160x90:r=25 -t 120 "+
		"-c:v libx264 -preset ultrafast -tune zerolatency -pix_fmt yuv420p -g 25 -f flv rtmp://"+rtmp+"/cam")...), t.TempDir(), "")))
	for deadline := time.Now().Add(30 * time.Second); fixture.Must(get(server.URL()+"/cam/index.m3u8")).status != http.StatusOK; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the stream did not start")
		}
	}
	return server
}

var (
	renditionLine = regexp.MustCompile(`(?m)^[^#\n].*\.m3u8.*$`)
	sequenceTag   = regexp.MustCompile(`#EXT-X-MEDIA-SEQUENCE:(\d+)`)
	mapTag        = regexp.MustCompile(`#EXT-X-MAP:URI="([^"]+)"`)
	hintTag       = regexp.MustCompile(`#EXT-X-PRELOAD-HINT:TYPE=PART,URI="([^"]+)"`)
	partTag       = regexp.MustCompile(`#EXT-X-PART:.*URI="([^"]+)"`)
)

// watchAtLowLatency plays until a time, and returns the number of parts that it got. It starts three parts from the
// edge, and then asks at once for the hinted part and for the playlist that will list it.
func watchAtLowLatency(folder string, until time.Time) (parts int, err error) {
	fetch := func(name string) (string, error) {
		r, err := get(folder + name)
		if err == nil && (r.status != http.StatusOK || len(r.body) == 0) {
			err = fmt.Errorf("%s: status %d with %d bytes", name, r.status, len(r.body))
		}
		return string(r.body), err
	}
	master, err := fetch("index.m3u8")
	if err != nil {
		return 0, err
	}
	rendition, had := renditionLine.FindString(master), map[string]bool{}
	playlist, err := fetch(rendition)
	for err == nil && time.Now().Before(until) {
		listed := partTag.FindAllStringSubmatch(playlist, -1)
		if len(had) == 0 {
			for _, part := range listed[:max(len(listed)-3, 0)] {
				had[part[1]] = true
			}
		}
		wanted := append(append([][]string{mapTag.FindStringSubmatch(playlist)}, listed...), hintTag.FindStringSubmatch(playlist))
		first, _ := strconv.Atoi(sequenceTag.FindStringSubmatch(playlist)[1])
		reload := fmt.Sprintf("%s?_HLS_msn=%d&_HLS_part=%d", rendition, first+strings.Count(playlist, "#EXTINF"),
			strings.Count(playlist[strings.LastIndex(playlist, "#EXTINF"):], "#EXT-X-PART:"))
		var reloading sync.WaitGroup
		var reloadErr error
		reloading.Go(func() { playlist, reloadErr = fetch(reload) })
		for _, part := range wanted {
			if !had[part[1]] && err == nil {
				_, err = fetch(part[1])
				had[part[1]], parts = true, parts+1
			}
		}
		if reloading.Wait(); err == nil {
			err = reloadErr
		}
	}
	return parts - 1, err // One was the init segment.
}

func TestRecipeForMediaMTX(t *testing.T) {
	relay := httputil.NewSingleHostReverseProxy(fixture.Must(url.Parse(startMediaMTX(t).URL())))
	relay.FlushInterval = -1
	length := time.Duration(scaled(4, 20)) * time.Second
	// cost returns the requests that reach MediaMTX from a cold proxy, whose viewers arrive over a second.
	cost := func(viewers int) (total int) {
		var mu sync.Mutex
		asked := map[string]int{}
		counter := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			asked[regexp.MustCompile(`^.*[/_](\w+?)\d*\.`).ReplaceAllString(r.URL.Path, "$1.")+map[bool]string{true: "?"}[r.URL.RawQuery != ""]]++
			total++
			mu.Unlock()
			relay.ServeHTTP(w, r)
		}))
		defer counter.Close()
		proxy, until := serveRecipe(t, "mediamtx.yaml", "http://127.0.0.1:8888", counter.URL), time.Now().Add(length)
		var audience sync.WaitGroup
		var played atomic.Int64
		for i := range viewers {
			audience.Go(func() {
				time.Sleep(time.Duration(i) * time.Second / time.Duration(viewers))
				parts, err := watchAtLowLatency(proxy.URL()+"/cam/", until)
				if played.Add(int64(parts)); err != nil || parts < 4*int(length.Seconds()-1) { // There are five parts in a second.
					t.Errorf("viewer %d of %d got %d parts: %v", i, viewers, parts, err)
				}
			})
		}
		audience.Wait()
		mu.Lock()
		defer mu.Unlock()
		t.Logf("%d viewers played %d parts in %s, and MediaMTX got %d requests: %v", viewers, played.Load(), length, total, maps.Clone(asked))
		return total
	}
	if two, hundred := cost(2), cost(100); 4*hundred > 5*two {
		t.Errorf("100 viewers cost %d requests, and two cost %d", hundred, two)
	}
}
