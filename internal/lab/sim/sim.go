// Package sim drives the proxy's controller from a log or a model, on a simulated
// clock, and counts what the plans would do.
package sim

import (
	"cmp"
	"iter"
	"math"

	"mproxy/admission"
	"mproxy/segments"
)

// peakWindow is the seconds over which the peak rates are averaged.
const peakWindow = 10

// Fate is what becomes of a request whatever the policy.
type Fate uint8

// The fates.
const (
	ByPolicy   Fate = iota
	AlwaysMiss      // it cannot be cached
	AlwaysHit       // a manifest that the proxy would still have
)

// Event is a request for one segment.
type Event struct {
	admission.Request
	// Sent is the bytes that the viewer gets, which may be fewer than Size.
	Sent int64
	Fate Fate
	// Continues marks a further block of the request before.
	Continues bool
}

// Workload yields events in order of time, and the same ones each time it is
// ranged over. An event is valid only until the next.
type Workload = iter.Seq[*Event]

// Result is what one cache would have done.
type Result struct {
	Policy string `json:"policy"`
	// Nodes is the number of caches. The sizes and the budget are those of each.
	Nodes          int     `json:"nodes"`
	DiskBytes      int64   `json:"disk_bytes"`
	MemoryBytes    int64   `json:"memory_bytes"`
	Bandwidth      float64 `json:"disk_bandwidth"`
	WriteBandwidth float64 `json:"disk_write_bandwidth"`

	Requests        int64   `json:"requests"`
	RequestedBytes  int64   `json:"requested_bytes"`
	ByteHitRatio    float64 `json:"byte_hit_ratio"`
	RequestHitRatio float64 `json:"request_hit_ratio"`
	OriginBytes     int64   `json:"origin_bytes"`
	MemoryHitBytes  int64   `json:"memory_hit_bytes"`
	// The peaks are in bytes a second, over ten seconds.
	PeakOriginRate float64 `json:"peak_origin_rate"`
	PeakDiskRate   float64 `json:"peak_disk_rate"`

	DiskWrittenBytes int64 `json:"disk_written_bytes"`
	DiskWrites       int64 `json:"disk_writes"`
	DiskReadBytes    int64 `json:"disk_read_bytes"`
	TurnedAwayBytes  int64 `json:"turned_away_bytes"`
	// Refusals counts the disk's, by reason.
	Refusals map[string]int64 `json:"refusals"`

	// Periods divide the counted time evenly.
	Periods []Period `json:"-"`
}

// Period is the traffic of one stretch of time.
type Period struct{ Requested, Origin int64 }

// ByteHitRatio returns the share of the requested bytes that the origin was spared.
func (p Period) ByteHitRatio() float64 {
	if p.Requested == 0 {
		return 0
	}
	return max(1-float64(p.Origin)/float64(p.Requested), 0)
}

// Window is the time that is counted, and the number of periods to divide it into.
// Earlier events only warm the cache.
type Window struct {
	From, To float64
	Periods  int
}

// Cache is a simulated cache, or a cluster of them.
type Cache struct {
	// Controller is that of the node which served the latest event.
	*admission.Controller
	nodes []*admission.Controller
	ring  ring // nil unless routing is by title
	turn  int
	fleet *fleet // nil unless the nodes are one

	tally
}

// tally adds up what a cache does within a window.
type tally struct {
	window   Window
	result   Result
	counting bool
	warm     admission.TierStats // the disk's totals when counting began
	misses   int64
	missed   bool // the request under way has had a miss

	origin, disk peak
}

func newTally(s Setup, w Window) tally {
	cfg := &s.Config
	return tally{window: w, result: Result{
		Policy: s.Policy, Nodes: max(s.Nodes, 1), DiskBytes: cfg.DiskSize, MemoryBytes: cfg.MemorySize,
		Bandwidth: cfg.Bandwidth, WriteBandwidth: cfg.WriteBandwidth, Periods: make([]Period, max(w.Periods, 1)),
	}}
}

// peak finds the busiest window.
type peak struct{ end, bytes, most float64 }

func (p *peak) add(now float64, bytes int64) {
	if now >= p.end {
		p.end, p.bytes = (math.Floor(now/peakWindow)+1)*peakWindow, 0
	}
	p.bytes += float64(bytes)
	p.most = max(p.most, p.bytes)
}

func newCache(s Setup, w Window) *Cache {
	if s.Config.Disk == nil {
		s.Config.DiskSize, s.Config.Volumes = 0, nil
	}
	c := &Cache{tally: newTally(s, w)}
	if s.ByTitle {
		c.ring = newRing(c.result.Nodes)
	}
	if s.Fleet && s.Nodes > 1 {
		c.fleet = newFleet()
	}
	for range c.result.Nodes {
		c.Controller = admission.New(s.Config)
		c.SetOverhead(admission.Disk, s.DiskOverhead)
		c.nodes = append(c.nodes, c.Controller)
	}
	return c
}

// Fetched returns the bytes that a miss takes from the origin. The proxy finishes
// fetching media that a viewer abandons. Other objects whose lines differ in size
// have more likely changed, so they count as logged.
func Fetched(kind segments.Kind, size, sent int64) int64 {
	if kind == segments.Other {
		return sent
	}
	return size
}

// route picks the node for an event.
func (c *Cache) route(e *Event) {
	switch {
	case len(c.nodes) == 1:
	case c.ring != nil && e.Place.TitleName != "":
		c.Controller = c.nodes[c.ring.nearest(sdbm(e.Place.TitleName))]
	case c.ring != nil:
		c.Controller = c.nodes[c.ring.nearest(uint32(cmp.Or(e.Place.Title, e.ID)))]
	case !e.Continues:
		c.turn++
		c.Controller = c.nodes[c.turn%len(c.nodes)]
	}
}

// Play serves one event, and returns where from.
func (c *Cache) Play(e *Event) admission.Level {
	if !c.counting && e.Now >= c.window.From {
		c.counting, c.warm = true, c.diskTotals()
	}
	c.route(e)
	from, fetched, moved := admission.Memory, e.Sent, int64(0)
	switch e.Fate {
	case AlwaysMiss:
		from = admission.Origin
	case ByPolicy:
		owner := c.fleet.owner(c.Controller, e)
		e.Elsewhere = owner != nil
		plan := c.Lookup(&e.Request)
		from, moved = plan.From, diskBytes(plan)
		fetched = e.Size
		if e.Place.File == 0 {
			fetched = Fetched(e.Place.Kind, e.Size, e.Sent)
		}
		keeps := plan.Unread == admission.Admitted
		if from == admission.Origin && owner != nil {
			var ownersMoved int64
			from, ownersMoved = hop(owner, e)
			if moved += ownersMoved; keeps && c.fleet.shouldCopy(c.Controller, e) {
				moved += diskBytes(c.Admit(&e.Request))
			}
		} else if from == admission.Origin && keeps {
			moved += diskBytes(c.Admit(&e.Request))
		}
	}
	if from == admission.Disk {
		moved += e.Size
	}
	if from != admission.Origin {
		fetched = 0
	}
	if c.counting {
		c.count(e, from, fetched, moved)
	}
	return from
}

// diskTotals adds up the counters of every node's disk.
func (c *Cache) diskTotals() (sum admission.TierStats) {
	for _, node := range c.nodes {
		s := node.Stats().Disk
		sum.Writes, sum.WrittenBytes = sum.Writes+s.Writes, sum.WrittenBytes+s.WrittenBytes
		sum.ReadBytes, sum.TurnedAwayBytes = sum.ReadBytes+s.ReadBytes, sum.TurnedAwayBytes+s.TurnedAwayBytes
		for reason, n := range s.Refusals {
			sum.Refusals[reason] += n
		}
	}
	return sum
}

func diskBytes(plan *admission.Plan) (moved int64) {
	for _, a := range plan.Actions {
		if a.Level == admission.Disk && a.Verb != admission.Drop || a.Verb == admission.Load {
			moved += a.Size
		}
	}
	return moved
}

func (c *tally) count(e *Event, from admission.Level, fetched, moved int64) {
	r, w := &c.result, &c.window
	if !e.Continues {
		r.Requests, c.missed = r.Requests+1, false
	}
	if from == admission.Origin && !c.missed {
		c.misses, c.missed = c.misses+1, true
	}
	if from == admission.Memory {
		r.MemoryHitBytes += e.Sent
	}
	i := 0
	if w.To > w.From {
		i = min(max(int((e.Now-w.From)/(w.To-w.From)*float64(len(r.Periods))), 0), len(r.Periods)-1)
	}
	r.Periods[i].Requested += e.Sent
	r.Periods[i].Origin += fetched
	c.origin.add(e.Now, fetched)
	c.disk.add(e.Now, moved)
}

// Result returns the totals so far.
func (c *Cache) Result() Result { return c.resultWith(c.diskTotals()) }

func (c *tally) resultWith(disk admission.TierStats) Result {
	r := c.result
	if !c.counting {
		c.warm = disk
	}
	for _, p := range r.Periods {
		r.RequestedBytes += p.Requested
		r.OriginBytes += p.Origin
	}
	r.ByteHitRatio = Period{r.RequestedBytes, r.OriginBytes}.ByteHitRatio()
	r.RequestHitRatio = Period{r.Requests, c.misses}.ByteHitRatio()
	r.PeakOriginRate, r.PeakDiskRate = c.origin.most/peakWindow, c.disk.most/peakWindow
	r.DiskWrittenBytes, r.DiskWrites = disk.WrittenBytes-c.warm.WrittenBytes, disk.Writes-c.warm.Writes
	r.DiskReadBytes, r.TurnedAwayBytes = disk.ReadBytes-c.warm.ReadBytes, disk.TurnedAwayBytes-c.warm.TurnedAwayBytes
	r.Refusals = map[string]int64{}
	for reason := range admission.Reasons {
		if n := disk.Refusals[reason] - c.warm.Refusals[reason]; n > 0 {
			r.Refusals[reason.String()] = n
		}
	}
	return r
}
