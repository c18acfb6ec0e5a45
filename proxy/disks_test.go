package proxy_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"mproxy/admission"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// drive is a disk that a test can make fail or hang.
type drive struct {
	fails atomic.Bool
	hangs sync.RWMutex
}

func (d *drive) fault(bool) error {
	d.hangs.RLock()
	defer d.hangs.RUnlock()
	if d.fails.Load() {
		return syscall.EIO
	}
	return nil
}

func onDrives(t *testing.T, drives []drive, volume admission.Volume) option {
	return func(o *proxy.Options) {
		for i := range drives {
			o.Disks = append(o.Disks, proxy.Disk{Path: t.TempDir(), Volume: volume, Fault: drives[i].fault})
		}
	}
}

func (r *rig) diskStates() string {
	var states []string
	for _, d := range r.proxy.Stats().Disks {
		states = append(states, d.State)
	}
	return fmt.Sprint(states)
}

func segmentNumber(n int) string { return fmt.Sprintf("/20000/film/s%d.ts", n) }

func TestAFailedAndAHungDiskCostOnlyTheirOwnContents(t *testing.T) {
	const segments = 90
	drives := make([]drive, 3)
	r := newRig(t, files, onDrives(t, drives, admission.Volume{Size: 64 * mib}))
	onTheGoodOne := map[int]bool{}
	for n := range segments {
		r.get(segmentNumber(n)).whole()
		onTheGoodOne[n] = fixture.Must(r.proxy.Explain("", segmentNumber(n))).Disk == r.opts.Disks[0].Path
	}
	r.restart()
	fixture.Equal(t, "an even share", r.proxy.Stats().Disks[0].Segments, segments/3)
	drives[1].fails.Store(true)
	drives[2].hangs.Lock()
	var viewers sync.WaitGroup
	for n := range segments / 2 {
		viewers.Go(func() {
			if got := r.get(segmentNumber(n)).whole(); onTheGoodOne[n] {
				got.from("disk")
			}
		})
	}
	viewers.Wait()
	fixture.Equal(t, "states", r.diskStates(), "[ready set_aside set_aside]")
	r.get("/20000/new/s1.ts")
	r.get("/20000/new/s1.ts").whole().from("disk")
	fixture.Must(r.proxy.Purge(t.Context(), "/20000/film/s8", false))
	drives[1].fails.Store(false)
	drives[2].hangs.Unlock()
	fixture.Eventually(t, "all are back", func() bool { return r.diskStates() == "[ready ready ready]" })
	for n := 70; n < segments; n++ {
		r.get(segmentNumber(n)).whole().from(map[bool]string{true: "disk", false: "origin"}[n < 80])
	}
}

func TestAPurgeThatADiskMissedOutlastsARestart(t *testing.T) {
	for _, order := range []proxy.PurgeOrder{{Prefix: "/20000/film/s1"}, {Prefix: "/*/s1"}, {Tag: "s1"}} {
		t.Run(order.Prefix+order.Tag, func(t *testing.T) { testMissedPurge(t, order) })
	}
}

func testMissedPurge(t *testing.T, order proxy.PurgeOrder) {
	tagged := func(w http.ResponseWriter, req *http.Request) {
		with(files, "Surrogate-Key: "+filepath.Base(req.URL.Path)[:2])(w, req)
	}
	drives := make([]drive, 2)
	r := newRig(t, tagged, onDrives(t, drives, admission.Volume{Size: 64 * mib}))
	playAll := func(tier func(n int) string) {
		for n := range 20 {
			r.get(segmentNumber(n)).whole().from(tier(n))
		}
	}
	playAll(func(int) string { return "origin" })
	r.stop()
	drives[1].fails.Store(true)
	r.start()
	r.purge(order)
	r.stop()
	drives[1].fails.Store(false)
	r.start()
	playAll(func(n int) string { return map[bool]string{true: "origin", false: "disk"}[n == 1 || n >= 10] })
	time.Sleep(1500 * time.Millisecond) // the disk is looked at each second, and its debt is then paid
	r.restart()
	playAll(func(int) string { return "disk" })
}

func TestACacheFolderJoinsOthersWithNothingLostAndADeadOneIsLeftOut(t *testing.T) {
	r := newRig(t, files)
	fixture.Must(r.proxy.Warm(t.Context(), "", segmentNumber(1), 0, 0, proxy.WarmPin))
	r.stop()
	dead := filepath.Join(t.TempDir(), "file")
	fixture.Check(t, os.WriteFile(dead, nil, 0o600))
	for _, path := range []string{t.TempDir(), r.opts.CacheDir, dead} {
		r.opts.Disks = append(r.opts.Disks, proxy.Disk{Path: path, Volume: admission.Volume{Size: 64 * mib}})
	}
	r.start()
	r.get(segmentNumber(1)).whole().from("disk")
	fixture.Equal(t, "pinned", fixture.Must(r.proxy.Explain("", segmentNumber(1))).Pinned, true)
	fixture.Equal(t, "states", r.diskStates(), "[ready ready set_aside]")
}

func TestABodyThatRotsWhileServedIsFoundAndFetchedAgain(t *testing.T) {
	r := newRig(t, files)
	r.get(segmentNumber(1))
	r.written()
	fixture.Check(t, filepath.WalkDir(filepath.Join(r.opts.CacheDir, "bodies"), func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			err = os.WriteFile(path, make([]byte, 20000), 0o600)
		}
		return err
	}))
	fixture.Eventually(t, "it is dropped", func() bool { return r.proxy.Stats().Disks[0].Segments == 0 })
	r.get(segmentNumber(1)).whole().from("origin")
}

func TestRequestsAreServedWhileTheIndexIsRead(t *testing.T) {
	drives := make([]drive, 1)
	r := newRig(t, files, onDrives(t, drives, admission.Volume{Size: 64 * mib}))
	r.get(segmentNumber(1))
	r.get(segmentNumber(2))
	r.stop()
	drives[0].hangs.Lock()
	r.start()
	fixture.Equal(t, "state", r.diskStates(), "[loading]")
	r.get(segmentNumber(3)).whole()
	time.AfterFunc(50*time.Millisecond, drives[0].hangs.Unlock)
	fixture.Must(r.proxy.Purge(t.Context(), segmentNumber(2), true))
	r.get(segmentNumber(1)).from("disk")
	r.get(segmentNumber(2)).from("origin")
}

// loseBodies cuts every stored body to half its size.
func (r *rig) loseBodies() {
	fixture.Check(r.t, filepath.WalkDir(filepath.Join(r.opts.CacheDir, "bodies"), func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			err = os.Truncate(path, fixture.Must(d.Info()).Size()/2)
		}
		return err
	}))
}

func TestAReplyWhoseBodyIsLostGoesOnOrIsCountedAsBroken(t *testing.T) {
	const kept, changed = "/400000/kept.ts", "/400000/changed.ts"
	r, origin := newSite(t, policy("lru+none", 64*mib, 0))
	origin.set("", files)
	for _, target := range []string{kept, changed} {
		r.get(target)
		r.written()
		r.get(target).whole().from("disk")
	}
	origin.set(changed, serving(make([]byte, 400_000), `Etag: "2"`))
	r.loseBodies()
	r.get(kept).whole()
	if got := r.get(changed); got.err == nil || !bytes.HasPrefix(contentOf(changed), got.body) {
		t.Errorf("a reply went on with another version: %d bytes, error %v", len(got.body), got.err)
	}
	fixture.Eventually(t, "it is counted", func() bool { s := r.proxy.Stats(); return s.Broken == 1 && s.Statuses[2] == 5 })
}

func TestAViewerWhoLeavesIsNotABrokenReply(t *testing.T) {
	r := newRig(t, files)
	r.get("/15000000/a.ts").whole()
	fixture.Check(t, fixture.Must(r.open("GET", "/15000000/a.ts", nil)).Body.Close())
	fixture.Eventually(t, "both are counted", func() bool { s := r.proxy.Stats(); return s.Replies() == 2 })
	fixture.Equal(t, "broken", r.proxy.Stats().Broken, 0)
}

func TestAPurgeDoesNotWaitForAStuckDisk(t *testing.T) {
	t.Parallel()
	drives := make([]drive, 3)
	r := newRig(t, files, onDrives(t, drives, admission.Volume{Size: 64 * mib}))
	for n := range 9 {
		r.get(segmentNumber(n))
	}
	r.written()
	drives[1].hangs.Lock()
	drives[2].fails.Store(true)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if n, err := r.proxy.Purge(ctx, "/", false); n != 9 || err != nil || ctx.Err() != nil {
		t.Errorf("purged %d, with error %v and context %v", n, err, ctx.Err())
	}
	drives[1].hangs.Unlock()
	drives[2].fails.Store(false)
	fixture.Eventually(t, "all are back", func() bool { return r.diskStates() == "[ready ready ready]" })
	r.restart()
	for n := range 9 {
		r.get(segmentNumber(n)).whole().from("origin")
	}
}
