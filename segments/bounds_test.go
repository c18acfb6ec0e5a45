package segments

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"
)

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestIndexKeepsToItsMemory(t *testing.T) {
	const memory = 4 << 20
	before, x, now := liveHeap(), NewIndex(IndexOptions{Memory: memory, KeepURLs: true}), time.Now()
	for n := range 3000 {
		folder := fmt.Sprintf("/%s%d/", strings.Repeat("long", 500), n)
		for name, text := range map[string]string{
			"main.m3u8": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlive.m3u8\n",
			"live.m3u8": "#EXTM3U\n#EXTINF:2,\ns1.ts\n#EXTINF:2,\ns2.ts\n",
		} {
			m, err := Parse(folder+name, []byte(text), now)
			if err != nil {
				t.Fatal(err)
			}
			x.Learn(m, Source{Key: folder + name, Received: now, Local: func(url string) (ID, string, bool) { return 0, url, true }})
		}
	}
	if taken := liveHeap() - before; taken > memory {
		t.Errorf("it takes %d bytes", taken)
	}
	runtime.KeepAlive(x)
}

func TestParseWithinKeepsToItsBudget(t *testing.T) {
	body := []byte("#EXTM3U\n" + strings.Repeat("#EXTINF:2,\ns.ts\n", 11))
	for urls, want := range map[int]error{10: ErrOverBudget, 11: nil, 0: nil} {
		if _, err := ParseWithin("http://o/a.m3u8", body, time.Time{}, urls); !errors.Is(err, want) {
			t.Errorf("with a budget of %d: %v", urls, err)
		}
	}
}

func TestTrackerCountsViewersWhoShareAClient(t *testing.T) {
	tracker := Tracker{Limit: 100}
	for n := range ID(3200) {
		tracker.Identify(Client{ID: n / 32}, Place{Title: 1, File: n + 1, Step: 1}, time.Now())
	}
	held := 0
	for _, g := range tracker.groups.Values() {
		held += len(g.playbacks)
	}
	if held > 100 || held != tracker.playbacks {
		t.Errorf("it holds %d playbacks, and counts %d", held, tracker.playbacks)
	}
}
