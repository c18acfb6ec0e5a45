package admission

import (
	"math"
	"slices"
)

const (
	// fileBytes and titleBytes are the memory that a file and a title take, with the policies' state for them.
	fileBytes, titleBytes = 640, 768
	// One file is saved for each savedEvery bytes of the smallest drive, which keeps their records, and those of
	// their titles, to half a percent of it.
	savedEvery, leastSaved = 128 << 10, 512
	// extraUnit is the step in which Request.Extra is charged. Less than one is covered by Config.Cost.
	extraUnit = 512
)

// extraCopies is how often a tier is charged for Request.Extra. The disk's catalogue has a key twice, and
// holds on to what is removed until it is compacted.
var extraCopies = [levels]int64{Disk: 4, Memory: 1}

func extraUnits(bytes int64) uint8 { return uint8(min(bytes/extraUnit, math.MaxUint8)) }

// Extra returns the part of Request.Extra that a segment is charged for.
func (s *Segment) Extra() int64 { return int64(s.extra) * extraUnit }

// StandardTitleMemory returns the TitleMemory that goes with a cache's sizes.
func (cfg *Config) StandardTitleMemory() int64 { return 16<<20 + cfg.MemorySize/8 + cfg.DiskSize/128 }

// StandardViewers returns the MaxViewers that goes with a cache's sizes.
func (cfg *Config) StandardViewers() int {
	return int(min(20_000+cfg.MemorySize>>13+cfg.DiskSize>>19, 2_000_000))
}

// setBounds works out the bounds that the configuration leaves open.
func (c *Controller) setBounds() {
	if c.cfg.MaxViewers == 0 {
		c.cfg.MaxViewers = c.cfg.StandardViewers()
	}
	if c.limit = c.cfg.TitleMemory; c.limit == 0 {
		c.limit = c.cfg.StandardTitleMemory()
		if c.wholeFiles { // each object that stands alone has a file too
			c.limit += c.cfg.MemorySize/2 + c.cfg.DiskSize/8
		}
	}
	c.maxSaved = max(int(c.smallestDrive()/savedEvery), leastSaved)
}

// TitleMemory returns the most that the records of titles and files take.
func (c *Controller) TitleMemory() int64 { return c.limit }

func (c *Controller) smallestDrive() int64 {
	if c.cfg.Cost == nil {
		return math.MaxInt64
	}
	smallest := c.cfg.DiskSize
	for _, v := range c.cfg.Volumes {
		smallest = min(smallest, v.Size)
	}
	return smallest
}

// SmallestDrive returns the size of the smallest drive. Each drive holds a copy of the checkpoints.
// It is unbounded without Config.Cost, since bookkeeping then takes no space.
func (t *Tier) SmallestDrive() int64 { return t.c.smallestDrive() }

func (c *catalogue) full() bool {
	return int64(len(c.files))*fileBytes+int64(len(c.titles))*titleBytes >= c.limit
}

// makeRoomForFile gives up a file that is in use, if a request needs a new one and no idle one can make way.
// It looks at a few, in turn, and takes the one with the least to lose.
func (c *Controller) makeRoomForFile(r *Request) {
	const lookedAt = 8
	if c.idle.count > 0 || !c.full() || c.files[r.Place.File] != nil || r.Place.File == 0 && (!c.wholeFiles || c.files[r.ID] != nil) {
		return
	}
	var least *File
	lowest := math.Inf(1)
	for range min(lookedAt, c.busy.count) {
		f := c.busy.first
		c.busy.remove(f)
		c.busy.push(f)
		if value := f.popularity.countAt(c.fading.age) + float64(f.users); value < lowest && f.pinned == 0 {
			least, lowest = f, value
		}
	}
	if least != nil {
		c.crowdedOut++
		c.vacate(least)
	}
}

// vacate removes a file's viewers and segments, which leaves it idle.
func (c *Controller) vacate(f *File) {
	for _, v := range slices.Collect(f.audience.from(math.MinInt64)) {
		c.removeViewer(v)
	}
	for _, t := range c.tiers {
		for _, s := range slices.Collect(t.Held(f, math.MinInt64)) {
			t.Evict(s)
		}
	}
	// What is left is at the live edge, which gives up its oldest first.
	for i := 0; i < mostShedForRoom && f.users > 0 && c.idle.count == 0 && len(c.edge.queue) > 0; i++ {
		c.retireFromEdge()
	}
}

// maySave reports whether the drives have room for a file's record. Half of that room is kept for files that
// have been asked for more than once.
func (c *Controller) maySave(f *File) bool {
	return f.saved || c.saved < c.maxSaved/2 || c.saved < c.maxSaved && f.popularity.count > 1
}

func (c *catalogue) setSaved(f *File, saved bool) {
	switch {
	case saved && !f.saved:
		c.saved++
	case f.saved && !saved:
		c.saved--
	}
	f.saved = saved
}

// Saved reports whether a checkpoint holds the file. A policy should save nothing of the others.
func (f *File) Saved() bool { return f.saved }

// Changed reports whether the file is waiting for a checkpoint.
func (f *File) Changed() bool { return f.dirty }
