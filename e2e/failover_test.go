//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

const (
	liveSide = 32
	// outage is how long a primary that returns is away.
	outage = 6 * time.Second
)

// livePackager is ffmpeg writing 2 s segments into a folder in real time. Those with the same run write the same bytes.
type livePackager struct {
	*rig.Process
	dir string
}

func startPackager(t *testing.T, run int, prefix string) livePackager {
	dir := t.TempDir()
	cmd := rig.Command("ffmpeg", strings.Fields("-v error -nostdin -re "+pictureSource(run, liveSide)+
		"-t 78 -hls_time 2 -hls_list_size 6 -hls_flags temp_file -hls_segment_filename "+prefix+"%d.ts index.m3u8")...)
	cmd.Dir = dir
	p := fixture.Must(rig.Start(cmd, t.TempDir(), ""))
	t.Cleanup(p.Kill)
	return livePackager{p, dir}
}

// serve starts a web server for the packager. Its replies name the folder that they come from. answersInstead may be nil.
func (p livePackager) serve(t *testing.T, answersInstead func(http.ResponseWriter, *http.Request) bool) *httptest.Server {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		if answersInstead != nil && answersInstead(w, r) {
			return
		}
		body, err := os.ReadFile(filepath.Join(p.dir, filepath.Base(r.URL.Path)))
		if err != nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("X-Folder", p.dir)
		w.Header().Set("Content-Type", map[string]string{".m3u8": "application/vnd.apple.mpegurl", ".ts": "video/mp2t"}[filepath.Ext(r.URL.Path)])
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	}))
	t.Cleanup(server.Close)
	return server
}

// faultyAfter returns what a primary's web server does in place of its work, once a fault has begun.
func faultyAfter(t *testing.T, fault string, began *atomic.Pointer[time.Time]) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, r *http.Request) bool {
		switch since := began.Load(); {
		case since == nil:
		case fault == "answers 404":
			http.NotFound(w, r)
			return true
		case fault == "hangs":
			select {
			case <-r.Context().Done():
			case <-t.Context().Done():
			}
			panic(http.ErrAbortHandler)
		case fault == "returns" && time.Since(*since) < outage:
			panic(http.ErrAbortHandler)
		}
		return false
	}
}

// nginxWithBackup is nginx set up for live failover: it waits one segment for a server, and goes on to the backup after a 404 too.
func nginxWithBackup(t *testing.T, primary, backup *httptest.Server) *rig.Process {
	return keep(t, fixture.Must(rig.Nginx(t.TempDir(),
		fmt.Sprintf("proxy_cache_path cache keys_zone=live:1m; upstream packagers { zone health 64k; server %s; server %s backup; }", primary.Listener.Addr(), backup.Listener.Addr()),
		`proxy_cache live; proxy_cache_lock on; proxy_connect_timeout 2s; proxy_read_timeout 2s;
		proxy_next_upstream error timeout http_404 http_500 http_502 http_503 http_504;
		location / { proxy_pass http://packagers; proxy_cache_valid 200 1h; }
		location ~ m3u8$ { proxy_pass http://packagers; proxy_cache_valid 200 1s; }`)))
}

// checkBytes follows a stream until ctx ends. Each new segment must be that of the packager that listed it, and the playlist must not go back.
func checkBytes(ctx context.Context, t *testing.T, name, base string) {
	for newest := -1; ctx.Err() == nil; time.Sleep(300 * time.Millisecond) {
		playlist, err := get(base + "/live/index.m3u8")
		if err != nil || playlist.status != http.StatusOK {
			t.Errorf("%s: the playlist gave %d, %v", name, playlist.status, err)
			continue
		}
		lines := strings.Fields(string(playlist.body))
		file := lines[len(lines)-1]
		number := fixture.Must(strconv.Atoi(strings.TrimSuffix(file[1:], ".ts")))
		if number < newest {
			t.Errorf("%s: the playlist went back from %d to %d", name, newest, number)
		} else if number > newest {
			want := fixture.Must(os.ReadFile(filepath.Join(playlist.header.Get("X-Folder"), file)))
			if got, err := get(base + "/live/" + file); err == nil && got.status == http.StatusOK && !bytes.Equal(got.body, want) {
				t.Errorf("%s: %s has the wrong bytes", name, file)
			}
		}
		newest = number
	}
}

// failoverCase is one cache in front of a primary with a fault and a kind of backup.
type failoverCase struct {
	name, fault   string
	isOurs        bool
	primary       *httptest.Server
	cache, ffmpeg *rig.Process
}

// checkFFmpeg checks that ffmpeg is still playing, that it has got to some second, and that its picture has never gone back.
func (c failoverCase) checkFFmpeg(t *testing.T, reached int) {
	if !c.ffmpeg.Running() {
		t.Errorf("%s: ffmpeg has stopped: %s", c.name, c.ffmpeg.Output())
	}
	c.ffmpeg.Kill()
	var seconds []int
	for frame := range slices.Chunk(fixture.Must(os.ReadFile(filepath.Join(c.ffmpeg.Dir, "frames"))), liveSide*liveSide*3/2) {
		if len(frame) > liveSide*liveSide {
			seconds = append(seconds, readPicture(frame, liveSide).second)
		}
	}
	if seconds = slices.Compact(seconds); len(seconds) == 0 || !slices.IsSorted(seconds) || slices.Max(seconds) < reached {
		t.Errorf("%s: ffmpeg showed the seconds %v, and should have reached %d", c.name, seconds, reached)
	}
}

// Without -short, nginx meets the same faults in the same run. With -v, the stalls are printed.
func TestPlayersPlayThroughAPackagersFaults(t *testing.T) {
	working, freezing := startPackager(t, 1, "a"), startPackager(t, 1, "a")
	backups := []struct {
		kind string
		livePackager
	}{{"aligned", startPackager(t, 1, "a")}, {"other bytes", startPackager(t, 2, "a")}, {"other names", startPackager(t, 2, "b")}}
	var began atomic.Pointer[time.Time]
	var cases []failoverCase
	for _, fault := range []string{"freezes", "answers 404", "hangs", "returns", "is dead"} {
		for _, b := range backups {
			for _, cache := range []string{"mproxy", "nginx"}[:scaled(1, 2)] {
				c := failoverCase{name: fault + ", " + b.kind + ", " + cache, fault: fault, isOurs: cache == "mproxy"}
				c.primary = map[bool]livePackager{false: working, true: freezing}[fault == "freezes"].serve(t, faultyAfter(t, fault, &began))
				if backup := b.serve(t, nil); c.isOurs {
					c.cache = serve(t, c.primary.URL, "--origin-backups", backup.URL, "--memory-size", "32MiB", "--disk-size", "200MiB")
				} else {
					c.cache = nginxWithBackup(t, c.primary, backup)
				}
				cases = append(cases, c)
			}
		}
	}
	made := func() int { return len(fixture.Must(filepath.Glob(filepath.Join(backups[2].dir, "*.ts")))) }
	for made() < 3 && backups[2].Running() {
		time.Sleep(100 * time.Millisecond)
	}

	ctx, stopChecking := context.WithCancel(t.Context())
	var checks sync.WaitGroup
	defer checks.Wait()
	defer stopChecking()
	var manifests []string
	for i, c := range cases {
		if manifests = append(manifests, c.cache.URL()+"/live/index.m3u8"); c.isOurs {
			dir := t.TempDir()
			cmd := rig.Command("ffmpeg", strings.Fields("-v warning -nostdin -threads 1 -analyzeduration 500000 -i "+manifests[i]+" -flush_packets 1 -f rawvideo frames")...)
			cmd.Dir = dir
			cases[i].ffmpeg = fixture.Must(rig.Start(cmd, dir, ""))
			t.Cleanup(cases[i].ffmpeg.Kill)
			checks.Go(func() { checkBytes(ctx, t, c.name, c.cache.URL()) })
		}
	}
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if fmt.Fprint(w, "<!doctype html><body>"); r.URL.Path != "/playing" {
			return
		}
		began.Store(new(time.Now()))
		if err := freezing.Signal(syscall.SIGSTOP); err != nil {
			t.Error(err)
		}
		for _, c := range cases {
			if c.fault == "is dead" {
				c.primary.Close()
			}
		}
	}))
	defer page.Close()
	watched := scaled(16, 30)
	var seen []struct {
		Stall float64
		Fatal string
	}
	fixture.Check(t, json.Unmarshal([]byte(run(t, "", "node", append([]string{"stalls.js", page.URL, strconv.Itoa(watched)}, manifests...)...)), &seen))
	reached := 2 * (made() - 3)
	for i, c := range cases {
		if t.Logf("%-34s hls.js stood still for %4.1f s of %d. %s", c.name, seen[i].Stall, watched, seen[i].Fatal); !c.isOurs {
			continue
		}
		if seen[i].Fatal != "" || seen[i].Stall > float64(watched)/2 {
			t.Errorf("%s: hls.js did not play through", c.name)
		}
		c.checkFFmpeg(t, reached)
	}
}
