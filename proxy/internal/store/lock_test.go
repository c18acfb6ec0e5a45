package store

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"mproxy/admission"
	"mproxy/internal/policies"
	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

// These benchmarks time only what is done under the store's lock.

// busyCache has a million segments in 10,000 files, and 50,000 viewers of some of those.
type busyCache struct {
	*Store
	watched int
	now     time.Time
	at      []int
}

const viewers, files, perFile = 50_000, 10_000, 100

func keyOf(file, position int) string {
	return fmt.Sprintf("/vod/title-%d/%d00k/seg-%d.ts", file/4, 1+file%4, position)
}

func newBusyCache(b *testing.B, watched int) *busyCache {
	cfg := admission.Config{DiskSize: 1 << 50}
	fixture.Check(b, policies.Apply(&cfg, policies.Default, policies.Defaults()))
	c := &busyCache{watched: watched, now: time.Now(), at: make([]int, viewers)}
	c.Store = fixture.Must(Open(Options{Cache: cfg, Now: func() time.Time { return time.Time{} }, Logger: slog.New(slog.DiscardHandler)}))
	c.stop()
	b.Cleanup(func() { fixture.Check(b, c.Close()) })
	c.controller.Checkpoint(func(string, []byte) {})
	for n := range files * perFile {
		key := keyOf(n/perFile, n%perFile)
		c.controller.Admit(&admission.Request{ID: segments.Hash(key), Size: 1 << 20, Place: c.index.Locate(0, key)})
	}
	for viewer := range viewers {
		c.hit(viewer)
	}
	return c
}

// hit moves a viewer on, and returns the time that the lock would be held.
func (c *busyCache) hit(viewer int) time.Duration {
	key := keyOf(viewer%c.watched, (c.at[viewer]+viewer/c.watched*min(c.watched-1, 17))%perFile)
	name, r := c.index.Name(0, key), admission.Request{ID: segments.Hash(key)}
	c.at[viewer], c.now = c.at[viewer]+1, c.now.Add(4*time.Second/viewers)
	began := time.Now()
	r.Now, r.Place = Seconds(c.now), c.index.Place(&name)
	c.controller.Where(r.ID)
	c.recordAccess(&Lease{}, &r, segments.Client{ID: segments.ID(viewer + 1)}, c.now)
	return time.Since(began)
}

func report(b *testing.B, hold func() time.Duration) {
	var total time.Duration
	for b.Loop() {
		total += hold()
	}
	b.ReportMetric(float64(total.Nanoseconds())/1e3/float64(b.N), "µs-held/op")
}

func timed(work func()) func() time.Duration {
	return func() time.Duration {
		began := time.Now()
		work()
		return time.Since(began)
	}
}

func BenchmarkLock(b *testing.B) {
	for name, watched := range map[string]int{"hit": files, "hit-on-one-rendition": 1} {
		b.Run(name, func(b *testing.B) {
			c, order, n := newBusyCache(b, watched), rand.Perm(viewers), 0
			report(b, func() time.Duration {
				n++
				return c.hit(order[n%viewers])
			})
		})
	}
	c := newBusyCache(b, files)
	b.Run("checkpoint", func(b *testing.B) {
		report(b, func() time.Duration {
			for range entriesPerLock {
				c.hit(rand.IntN(viewers))
			}
			return timed(func() { c.controller.CheckpointSome(func(string, []byte) {}, entriesPerLock/2) })()
		})
	})
	b.Run("titles", func(b *testing.B) { report(b, timed(func() { c.TopTitles(12) })) })
	for name, format := range map[string]string{"manifest": "seg-%d.ts", "manifest-of-hashes": "f%xaaaaaaaaaaaa1b.ts"} {
		b.Run(name, func(b *testing.B) {
			var text strings.Builder
			for n := range 36_000 {
				fmt.Fprintf(&text, "#EXTINF:2,\n"+format+"\n", n)
			}
			m := fixture.Must(segments.Parse("http://c/long/i.m3u8", []byte("#EXTM3U\n#EXT-X-TARGETDURATION:2\n"+text.String()+"#EXT-X-ENDLIST\n"), c.now))
			lesson := c.index.Prepare(m, segments.Source{Key: "/long/i.m3u8", Local: func(url string) (segments.ID, string, bool) {
				return 0, strings.TrimPrefix(url, "http://c"), true
			}})
			report(b, timed(func() { c.index.Apply(lesson) }))
		})
	}
}
