//go:build e2e && linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

const (
	hotSegments, hotSize = 20, 300_000
	// faultPatience is how soon after a fault health must name the disk, and how long any reply may take.
	faultPatience = 5 * time.Second
)

// diskTrial is a proxy whose disk is about to fail, and whose hot segments are on that disk.
type diskTrial struct {
	*rig.Process
	t      *testing.T
	folder string
}

func hotSegment(n int) string { return fmt.Sprintf("/hot/s%d.ts", n%hotSegments) }

func newDiskTrial(t *testing.T, point string) *diskTrial {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"1"`)
		w.Header().Set("Cache-Control", "max-age=3600")
		http.ServeContent(w, r, "s.ts", time.Time{}, bytes.NewReader(fixture.Body(r.URL.Path, hotSize)))
	}))
	t.Cleanup(origin.Close)
	folder := filepath.Join(point, "cache")
	d := &diskTrial{serve(t, origin.URL, "--cache-dir", folder, "--disk-size", "32MiB", "--policy", "lru+none"), t, folder}
	d.awaitHealing()
	for n := range hotSegments {
		d.watch(hotSegment(n))
	}
	time.Sleep(time.Second) // They are written within a quarter of that.
	return d
}

func (d *diskTrial) watch(target string) reply {
	began := time.Now()
	got, err := get(d.URL() + target)
	if took := time.Since(began); err != nil || !bytes.Equal(got.body, fixture.Body(target, hotSize)) || took > faultPatience {
		d.t.Errorf("%s: status %d, %d bytes in %v, error %v", target, got.status, len(got.body), took, err)
	}
	return got
}

// underLoad brings about a fault while viewers watch. Every reply must be whole, and health must name the disk in time.
func (d *diskTrial) underLoad(viewers int, fault func()) {
	var stop atomic.Bool
	var replies atomic.Int64
	var all sync.WaitGroup
	defer all.Wait()
	defer stop.Store(true)
	for viewer := range viewers {
		all.Go(func() {
			for n := viewer; !stop.Load() && !d.t.Failed(); n++ {
				if viewer == 0 && n%8 == 0 {
					d.watch(fmt.Sprintf("/new/s%d.ts", n))
				}
				d.watch(hotSegment(n))
				replies.Add(1)
				time.Sleep(time.Duration(viewers) * time.Millisecond)
			}
		})
	}
	time.Sleep(500 * time.Millisecond)
	fault()
	began := time.Now()
	for !strings.Contains(fmt.Sprint(statusOf(d.t, d.Process).Health.Problems), d.folder) {
		if time.Sleep(50 * time.Millisecond); time.Since(began) > faultPatience {
			d.t.Fatal("health does not name the disk")
		}
	}
	named := time.Since(began)
	time.Sleep(1500 * time.Millisecond) // A disk that is wrongly taken back would be by now.
	problems := fmt.Sprint(statusOf(d.t, d.Process).Health.Problems)
	fixture.Equal(d.t, "health still names the disk", strings.Contains(problems, d.folder), true)
	d.t.Logf("%d replies and %d threads; after %v: %s", replies.Load(), d.threads(), named.Round(10*time.Millisecond), problems)
}

func (d *diskTrial) threads() int {
	return len(fixture.Must(os.ReadDir(fmt.Sprintf("/proc/%d/task", d.PID()))))
}

func (d *diskTrial) awaitHealing() {
	d.t.Helper()
	fixture.Eventually(d.t, "the disk is ready", func() bool {
		time.Sleep(50 * time.Millisecond)
		return statusOf(d.t, d.Process).Disks[0].State == "ready"
	})
}

func (d *diskTrial) purge(body string) (status int) {
	resp := fixture.Must(client.Post("http://"+d.Admin+"/api/purge", "application/json", strings.NewReader(body)))
	defer resp.Body.Close()
	return resp.StatusCode
}

func TestADeadDriveIsSetAsideAndTakenBackAfterARemount(t *testing.T) {
	t.Parallel()
	drive := newExt4(t, t.TempDir())
	d := newDiskTrial(t, drive.point)
	d.underLoad(20, drive.kill)
	drive.unmount()
	fixture.Eventually(t, "the drive is let go", func() bool {
		return !strings.Contains(run(t, "", "sh", "-c", fmt.Sprintf("ls -l /proc/%d/fd || true", d.PID())), "/cache")
	})
	drive.mount()
	d.awaitHealing()
}

func TestAnUnmountedDriveIsSetAsideAndComesBackWithItsContents(t *testing.T) {
	t.Parallel()
	drive := newExt4(t, t.TempDir())
	d := newDiskTrial(t, drive.point)
	d.watch("/cold/kept.ts")
	d.watch("/cold/purged.ts")
	d.underLoad(20, drive.unmount)
	d.purge(`{"prefix": "/cold/purged.ts", "exact": true}`)
	fixture.Equal(t, "entries beneath the drive", len(fixture.Must(os.ReadDir(drive.point))), 0)
	drive.mount()
	d.awaitHealing()
	fixture.Equal(t, "the kept one is a hit", d.watch("/cold/kept.ts").hit(), true)
	d.Stop()
	d = newDiskTrial(t, drive.point)
	fixture.Equal(t, "the purged one is a hit after a restart", d.watch("/cold/purged.ts").hit(), false)
}

func TestAPurgeReturnsOnAFrozenDrive(t *testing.T) {
	t.Parallel()
	drive := newExt4(t, t.TempDir())
	d := newDiskTrial(t, drive.point)
	var thaw func()
	purged := make(chan int, 1)
	d.underLoad(20, func() {
		thaw = drive.freeze()
		go func() { purged <- d.purge(`{"prefix": "/other/"}`) }()
	})
	select {
	case status := <-purged:
		fixture.Equal(t, "the purge's status", status, http.StatusInternalServerError)
	default:
		t.Error("the purge still waits")
	}
	thaw()
	d.awaitHealing()
}

func TestAFullDriveBreaksNoReply(t *testing.T) {
	t.Parallel()
	drive := newDrive(t, "-t", "tmpfs", "-o", "size=48m", "tmpfs")
	d, filler := newDiskTrial(t, drive.point), filepath.Join(drive.point, "filler")
	d.underLoad(20, func() { _ = os.WriteFile(filler, make([]byte, 48<<20), 0o600) }) // It fails when the drive is full.
	fixture.Check(t, os.Remove(filler))
	d.awaitHealing()
}

func TestReadsThatFailBreakNoReply(t *testing.T) {
	drive := newFaultyDrive(t)
	d := newDiskTrial(t, drive.point)
	d.underLoad(20, func() { drive.fails.Store(true) })
	drive.fails.Store(false)
	d.awaitHealing()
}

func TestReadsThatHangBreakNoReplyAndTakeFewThreads(t *testing.T) {
	drive := newFaultyDrive(t)
	d := newDiskTrial(t, drive.point)
	func() {
		release := func() {}
		defer func() { release() }()
		d.underLoad(400, func() { drive.hangs.Lock(); release = drive.hangs.Unlock })
	}()
	if n := d.threads(); n > 120 {
		t.Errorf("%d threads", n)
	}
	d.awaitHealing()
}

func TestADeviceThatHangsUnderExt4BreaksNoReply(t *testing.T) {
	device := newFaultyDrive(t)
	d := newDiskTrial(t, newExt4(t, device.point).point)
	release := func() {}
	defer func() { release() }()
	for n := range hotSegments {
		fixture.Equal(t, "it is a hit", d.watch(hotSegment(n)).hit(), true)
	}
	// The bodies are open now. Without their pages, each read must go to the device.
	for _, path := range fixture.Must(filepath.Glob(filepath.Join(d.folder, "bodies", "*", "*"))) {
		f := fixture.Must(os.Open(path))
		fixture.Check(t, errors.Join(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close()))
	}
	device.hangs.Lock()
	release = sync.OnceFunc(device.hangs.Unlock)
	d.underLoad(100, func() {})
	release()
	d.awaitHealing()
}
