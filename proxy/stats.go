package proxy

import (
	"io"
	"sync/atomic"
	"time"

	"mproxy/admission"
)

// Tier says where a reply came from.
type Tier uint8

// The tiers.
const (
	TierDisk   = Tier(admission.Disk)
	TierMemory = Tier(admission.Memory)
	TierOrigin = Tier(admission.Origin)
	// TierShared is another viewer's fetch, which cost the origin nothing more.
	TierShared = TierOrigin + 1
	// TierNone is a reply of the proxy's own.
	TierNone = TierOrigin + 2
	// Tiers is the number of tiers.
	Tiers = TierOrigin + 3
)

// String returns the tier's name in lower case.
func (t Tier) String() string { return [Tiers]string{"disk", "memory", "origin", "shared", "none"}[t] }

// latencyBounds are the upper bounds of Stats.OriginLatency's buckets.
var latencyBounds = [...]time.Duration{
	5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond,
	250 * time.Millisecond, 500 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second,
}

// Stats are a proxy's state and its totals since it started.
type Stats struct {
	// Requests and Bytes count replies and their bodies' bytes, by Tier.
	Requests, Bytes [Tiers]int64
	// Statuses counts replies by the first digit of their status.
	Statuses [6]int64
	// OriginRequests were sent, OriginFailures of them failed, and OriginBytes came back.
	OriginRequests, OriginFailures, OriginBytes int64
	// OriginTime is the total wait for headers, and OriginLatency counts the
	// requests that had theirs within each time.
	OriginTime    time.Duration
	OriginLatency map[time.Duration]int64
	// Unbuffered counts responses that went uncached because memory was full of
	// bodies in transit.
	Unbuffered                               int64
	BadManifests, Panics, RefusedConnections int64
	Connections                              int
	// Prefetches were started. Their bytes count as OriginBytes, and are later used or wasted.
	Prefetches, PrefetchUsedBytes, PrefetchWastedBytes int64
	// MemoryBytes is all that bodies take, in the memory tier or in transit.
	MemoryBytes int64
	// DiskFailing is set while the disk takes no writes.
	DiskFailing bool
	Cache       admission.Stats
}

// ServedBytes returns the bytes of all bodies sent to viewers.
func (s *Stats) ServedBytes() (total int64) {
	for _, n := range s.Bytes {
		total += n
	}
	return total
}

// ByteHitRatio returns the share of the bytes served that the origin was spared.
// Whatever was fetched counts against it, wanted or not.
func (s *Stats) ByteHitRatio() float64 {
	if s.ServedBytes() == 0 {
		return 0
	}
	return max(1-float64(s.OriginBytes)/float64(s.ServedBytes()), 0)
}

type counters struct {
	requests, bytes                                         [Tiers]atomic.Int64
	statuses                                                [6]atomic.Int64
	originRequests, originFailures, originBytes, originTime atomic.Int64
	originLatency                                           [len(latencyBounds)]atomic.Int64
	unbuffered, badManifests, panics, refusedConnections    atomic.Int64
	prefetches, prefetchJoined                              atomic.Int64
}

func (c *counters) reply(r *result) {
	c.requests[r.tier].Add(1)
	c.statuses[min(r.status/100, 5)].Add(1)
}

func (c *counters) originReply(latency time.Duration, failed bool) {
	c.originRequests.Add(1)
	c.originTime.Add(int64(latency))
	if failed {
		c.originFailures.Add(1)
	}
	for i, bound := range latencyBounds {
		if latency <= bound {
			c.originLatency[i].Add(1)
		}
	}
}

// Stats returns a snapshot.
func (p *Proxy) Stats() Stats {
	c := &p.count
	s := Stats{OriginLatency: map[time.Duration]int64{}}
	for i, bound := range latencyBounds { // before the total, so that no bucket exceeds it
		s.OriginLatency[bound] = c.originLatency[i].Load()
	}
	for tier := range Tiers {
		s.Requests[tier], s.Bytes[tier] = c.requests[tier].Load(), c.bytes[tier].Load()
	}
	for class := range s.Statuses {
		s.Statuses[class] = c.statuses[class].Load()
	}
	s.OriginRequests, s.OriginFailures, s.OriginBytes = c.originRequests.Load(), c.originFailures.Load(), c.originBytes.Load()
	s.OriginTime, s.Unbuffered = time.Duration(c.originTime.Load()), c.unbuffered.Load()
	s.BadManifests, s.Panics, s.RefusedConnections = c.badManifests.Load(), c.panics.Load(), c.refusedConnections.Load()
	s.Connections, s.MemoryBytes = p.server.connections(), p.cache.memory.Used()
	p.cache.mu.Lock()
	defer p.cache.unlock()
	s.Cache = p.cache.controller.Stats()
	s.Prefetches, s.PrefetchWastedBytes = c.prefetches.Load(), s.Cache.PrefetchWastedBytes
	s.PrefetchUsedBytes = s.Cache.PrefetchUsedBytes + c.prefetchJoined.Load()
	s.DiskFailing = p.opts.usesDisk() && (p.cache.disk == nil || p.cache.disk.Failing())
	return s
}

// countedBody adds what is read from it to a counter.
type countedBody struct {
	io.ReadCloser
	total *atomic.Int64
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.total.Add(int64(n))
	return n, err
}
