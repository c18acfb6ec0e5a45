package admission_test

import (
	"testing"

	"mproxy/admission"
	"mproxy/forecast"
	"mproxy/internal/baseline"
	"mproxy/segments"
)

func plainCost(_ admission.Level, size int64) int64 { return size }

func askForTitle(c *admission.Controller, now float64, title int) admission.Level {
	id := segments.ID(title).With(1)
	r := admission.Request{Now: now, ID: id, Size: 1000, Viewer: id, Place: segments.Place{Kind: segments.Media, Title: id, File: id, Step: 1}}
	from := c.Lookup(&r).From
	if from == admission.Origin {
		c.Admit(&r)
	}
	return from
}

func TestTitlesAskedForOnceGiveWay(t *testing.T) {
	const popular, pinned = 1, 2
	c := admission.New(admission.Config{Disk: forecast.New, DiskSize: 64 << 20, TitleMemory: 4 << 20, Cost: plainCost})
	saved := map[string]bool{}
	save := func(key string, value []byte) {
		if saved[key] = true; value == nil {
			delete(saved, key)
		}
	}
	c.Pin(segments.ID(pinned).With(1), true)
	for n := range 20_000 {
		now := 1 + float64(n)/1000
		if askForTitle(c, now, n+pinned); n < 20 {
			askForTitle(c, now, popular)
		}
		if n%200 == 0 {
			c.Checkpoint(save)
		}
	}
	c.Flush(save)
	if s := c.Stats(); s.Files > 3000 || s.Viewers > 3000 || s.CrowdedOut == 0 {
		t.Errorf("it knows %d files and %d viewers, and %d gave way", s.Files, s.Viewers, s.CrowdedOut)
	}
	if most := 1024 + 2*512 + 8; len(saved) > most { // the histories' shards, the files and their titles, and a few totals
		t.Errorf("%d records are saved, which is over %d", len(saved), most)
	}
	for _, title := range []int{popular, pinned} {
		if askForTitle(c, 22, title) != admission.Disk {
			t.Errorf("title %d has gone", title)
		}
	}
}

func TestLongKeysAndHeadersAreCharged(t *testing.T) {
	c := admission.New(admission.Config{Disk: baseline.LRU, Memory: baseline.LRU, DiskSize: 1 << 20, MemorySize: 1 << 20, Cost: plainCost})
	c.Restore(admission.Stored{ID: 1000, Size: 1, Extra: 16 << 10})
	if used := c.Used(admission.Disk); used < 32<<10 {
		t.Errorf("a restored entry is charged %d bytes", used)
	}
	for id := range segments.ID(200) {
		c.Admit(&admission.Request{Now: 1, ID: id + 1, Size: 1, Extra: 16 << 10})
	}
	if s := c.Stats(); s.Disk.Segments > 32 || s.Memory.Segments > 64 || s.Disk.Segments == 0 || c.ExtraInMemory() != s.Memory.Segments<<14 {
		t.Errorf("it holds %d on disk and %d in memory, with %d bytes extra", s.Disk.Segments, s.Memory.Segments, c.ExtraInMemory())
	}
}
