// Package shadow runs live traffic through simulated caches that hold no bytes, to show what other policies and
// sizes would have done. It runs in the background, so requests do not wait for it. Under heavy traffic it
// simulates only a sample of the titles, and shrinks each cache in proportion.
package shadow

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/baseline"
	"mproxy/segments"
)

const (
	interval = 100 * time.Millisecond
	// The sample is halved when more than maxInWindow requests are in it within a window,
	// or when a cache holds too many objects more than at the last halving: at most maxHeldGrowth.
	window, maxInWindow = 5 * time.Second, 20_000
	maxHeldGrowth       = 300_000
	// Each cache has the real one's room for titles and viewers, halved tableHalvings times. The sample is halved
	// as often if they run short.
	tableHalvings = 3
	// An estimate needs at least minRequests requests. If it is based on a sample, it also needs minTitles titles.
	minRequests, minTitles = 500, 30
)

// These constants index the simulated caches.
const (
	lru = iota
	halfDisk
	sameDisk
	doubleDisk
	cacheCount
)

// Estimates are what other caches would have done since the start.
type Estimates struct {
	// Enough is false while there is too little traffic to tell. The rest is then zero.
	Enough bool `json:"enough_traffic"`
	// Sample is the share of titles that the estimates rest on.
	Sample float64 `json:"sample"`
	// LRU admits everything to the same disk, and has no memory tier, as in nginx.
	LRURatio   float64 `json:"lru_byte_hit_ratio"`
	LRUWritten int64   `json:"lru_written_bytes"`
	// These are the byte hit ratios of this policy with other disks.
	HalfDiskRatio   float64 `json:"half_disk_byte_hit_ratio"`
	DoubleDiskRatio float64 `json:"double_disk_byte_hit_ratio"`
}

// Event describes a piece that was sent to a viewer.
type Event struct {
	admission.Request
	Client      segments.Client
	Sent        int64
	Uncacheable bool
}

type cache struct {
	*admission.Controller
	cfg admission.Config
	// missedBytes counts the bytes that this cache would have fetched from the origin.
	missedBytes int64
}

// Caches are the shadow caches. They are safe for concurrent use.
type Caches struct {
	// One title in 2^halvings is sampled.
	halvings atomic.Uint32
	queue    struct {
		sync.Mutex
		events []Event
	}

	mu             sync.Mutex
	caches         [cacheCount]cache
	tracker        segments.Tracker
	spare          []Event
	requests, sent int64
	titles         map[segments.ID]bool // some of those sampled
	// inWindow counts the requests since windowStart. heldAtLastHalving is the number of objects that the largest
	// cache held when the sample was last halved.
	inWindow, heldAtLastHalving int64
	windowStart                 float64
	// heldGrowth is this cache's maxHeldGrowth, and crowdedOut the files that had given way at the last halving.
	heldGrowth, crowdedOut int64
}

// New returns the shadow caches for a real cache with the given configuration.
func New(cfg admission.Config) *Caches {
	c := &Caches{titles: map[segments.ID]bool{}}
	c.heldGrowth = min(10_000+(cfg.DiskSize+cfg.MemorySize)>>16, maxHeldGrowth)
	cfg.TitleMemory = admission.New(cfg).TitleMemory() >> tableHalvings
	cfg.MaxViewers = max(cmp.Or(cfg.MaxViewers, cfg.StandardViewers())>>tableHalvings, 1)
	c.tracker.Limit = 2 * cfg.MaxViewers
	cfg.EdgeFloor, cfg.Cost = admission.StandardEdgeFloor, func(level admission.Level, size int64) int64 {
		if level == admission.Disk {
			return diskstore.Cost(size)
		}
		return size
	}
	for i, halves := range [cacheCount]int64{lru: 2, halfDisk: 1, sameDisk: 2, doubleDisk: 4} {
		own := cfg
		own.Volumes, own.DiskSize = nil, cfg.DiskSize/2*halves
		if i == lru {
			own.Disk, own.Memory, own.MemorySize, own.Bandwidth, own.WriteBandwidth = baseline.LRU, nil, 0, 0, 0
		}
		c.caches[i] = cache{Controller: admission.New(own), cfg: own}
		c.caches[i].shrink(0)
	}
	return c
}

func (c *cache) shrink(halvings uint32) {
	disk, memory := c.cfg.DiskSize, c.cfg.MemorySize
	c.SetOverhead(admission.Disk, disk-(disk-diskstore.Overhead(disk))>>halvings)
	c.SetOverhead(admission.Memory, memory-memory>>halvings)
	c.SetBandwidth(c.cfg.Bandwidth/float64(uint64(1)<<halvings), c.cfg.WriteBandwidth/float64(uint64(1)<<halvings))
}

// Samples reports whether a title, or an object that has no title, is in the sample.
func (c *Caches) Samples(id segments.ID) bool { return id.With(2)&(1<<c.halvings.Load()-1) == 0 }

// Add queues an event that is in the sample.
func (c *Caches) Add(e *Event) {
	c.queue.Lock()
	defer c.queue.Unlock()
	if len(c.queue.events) < maxInWindow {
		c.queue.events = append(c.queue.events, *e)
	}
}

// Run simulates the queued events until ctx ends.
func (c *Caches) Run(ctx context.Context) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			c.drainQueue()
		}
	}
}

func (c *Caches) drainQueue() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue.Lock()
	c.spare, c.queue.events = c.queue.events, c.spare[:0]
	c.queue.Unlock()
	for i := range c.spare {
		c.simulate(&c.spare[i])
	}
	held := c.caches[doubleDisk].Stats()
	cramped := c.halvings.Load() < tableHalvings && (held.CrowdedOut > c.crowdedOut+int64(held.Files) || held.Viewers >= c.caches[doubleDisk].cfg.MaxViewers && c.inWindow > int64(held.Viewers))
	if objects := held.Disk.Segments + held.Memory.Segments; c.inWindow > maxInWindow || objects > c.heldGrowth+c.heldAtLastHalving || cramped {
		c.inWindow, c.heldAtLastHalving, c.crowdedOut = 0, objects, held.CrowdedOut
		clear(c.titles)
		halvings := c.halvings.Add(1)
		for i := range c.caches {
			c.caches[i].shrink(halvings)
		}
	}
}

func (c *Caches) simulate(e *Event) {
	if e.Now-c.windowStart > window.Seconds() {
		c.windowStart, c.inWindow = e.Now, 0
	}
	if len(c.titles) < minTitles {
		c.titles[cmp.Or(e.Place.Title, e.ID)] = true
	}
	c.inWindow, c.requests, c.sent = c.inWindow+1, c.requests+1, c.sent+e.Sent
	e.Viewer = c.tracker.Identify(e.Client, e.Place, time.Unix(0, int64(e.Now*1e9)))
	for i := range c.caches {
		cache := &c.caches[i]
		if e.Uncacheable {
			cache.missedBytes += e.Size
		} else if plan := cache.Lookup(&e.Request); plan.From == admission.Origin {
			cache.missedBytes += e.Size
			if plan.Unread == admission.Admitted {
				cache.Admit(&e.Request)
			}
		}
	}
}

// Estimate returns the estimates, given the bytes that the real cache has served and its byte hit ratio.
func (c *Caches) Estimate(served int64, ratio float64) Estimates {
	c.drainQueue()
	c.mu.Lock()
	defer c.mu.Unlock()
	halvings := c.halvings.Load()
	e := Estimates{Sample: 1 / float64(uint64(1)<<halvings)}
	// All the caches behave alike until the traffic served would have filled the disk.
	e.Enough = c.requests >= minRequests && c.sent > 0 && served >= c.caches[sameDisk].cfg.DiskSize && (halvings == 0 || len(c.titles) >= minTitles)
	if !e.Enough {
		return e
	}
	hitRatio := func(i int) float64 {
		missed := float64(c.caches[i].missedBytes) / float64(c.sent)
		if halvings > 0 { // sampling error is much the same for every cache, so correct it by the real ratio
			missed += 1 - ratio - float64(c.caches[sameDisk].missedBytes)/float64(c.sent)
		}
		return min(max(1-missed, 0), 1)
	}
	e.LRURatio, e.HalfDiskRatio, e.DoubleDiskRatio = hitRatio(lru), hitRatio(halfDisk), hitRatio(doubleDisk)
	written := float64(c.caches[lru].Stats().Disk.WrittenBytes) / float64(max(c.caches[lru].missedBytes, 1))
	e.LRUWritten = int64(written * (1 - e.LRURatio) * float64(served))
	return e
}
