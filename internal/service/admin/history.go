package admin

import (
	"slices"
	"sync"
	"time"

	"mproxy/proxy"
)

// keptSamples is a quarter of an hour. Prometheus keeps the longer view.
const keptSamples = 900

// sample is the totals at one time.
type sample struct {
	Time        float64 `json:"time"`
	Served      int64   `json:"served_bytes"`
	Origin      int64   `json:"origin_bytes"`
	DiskRead    int64   `json:"disk_read_bytes"`
	DiskWritten int64   `json:"disk_written_bytes"`
	Requests    int64   `json:"requests"`
	// Errors are the replies with a status of 500 or more, and those that broke.
	Errors         int64 `json:"errors"`
	OriginFailures int64 `json:"origin_failures"`
	// FirstByte is the sum of the waits until replies began.
	FirstByte float64 `json:"first_byte_seconds"`

	originRequests, refused, unbuffered, panics, broken int64
}

func sampleOf(s *proxy.Stats) sample {
	return sample{
		Time: float64(time.Now().UnixMilli()) / 1000, Served: s.ServedBytes(), Origin: s.OriginBytes,
		DiskRead: s.Cache.Disk.ReadBytes, DiskWritten: s.Cache.Disk.WrittenBytes,
		Requests: s.Replies(), Errors: s.Statuses[5] + s.Broken, OriginFailures: s.OriginFailures, FirstByte: s.FirstByteTime.Seconds(),
		originRequests: s.OriginRequests, refused: s.RefusedConnections, unbuffered: s.Unbuffered, panics: s.Panics, broken: s.Broken,
	}
}

// history samples a proxy each second, so that the dashboard opens with a past.
type history struct {
	stop    chan struct{}
	mu      sync.Mutex
	samples []sample
}

func startHistory(p *proxy.Proxy) *history {
	h := &history{stop: make(chan struct{})}
	h.take(p)
	go func() {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				h.take(p)
			case <-h.stop:
				return
			}
		}
	}()
	return h
}

func (h *history) take(p *proxy.Proxy) {
	s := p.Stats()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = append(h.samples[max(len(h.samples)+1-keptSamples, 0):], sampleOf(&s))
}

// ago returns the sample from n seconds back, or the first.
func (h *history) ago(n int) sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.samples[max(len(h.samples)-n, 0)]
}

func (h *history) snapshot() []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.samples)
}

func (h *history) close() { close(h.stop) }
