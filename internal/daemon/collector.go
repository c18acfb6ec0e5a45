package daemon

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// The heap may grow by this much between collections, or by this share if that is more.
const (
	garbageBytes   = 32 << 20
	garbagePercent = 12
)

// tuneCollector keeps garbage to a small part of a large heap, unless GOGC is set. A
// cache's heap is its index and its buffers, which Go's default would let double. It
// returns a function that stops it.
func tuneCollector() (stop func()) {
	if os.Getenv("GOGC") != "" {
		return func() {}
	}
	done := make(chan struct{})
	go func() {
		ticker := time.NewTicker(100 * time.Millisecond)
		defer ticker.Stop()
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		for percent := 100; ; {
			metrics.Read(live)
			want := min(max(int(100*garbageBytes/max(live[0].Value.Uint64(), 1)), garbagePercent), 400)
			if want*4 < percent*3 || want*3 > percent*4 { // setting it stops the world
				percent = want
				debug.SetGCPercent(percent)
			}
			select {
			case <-ticker.C:
			case <-done:
				return
			}
		}
	}()
	return func() { close(done) }
}
