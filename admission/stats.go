package admission

import "mproxy/segments"

// TierStats are one tier's state and running totals.
type TierStats struct {
	// Size is the configured size. Used counts cached segments and Overhead the rest.
	Size, Used, Overhead int64
	Segments, Evictions  int64
	// Writes counts the disk's write operations. ReadBytes is kept for the disk only.
	Writes, WrittenBytes, ReadBytes int64
	// TurnedAwayBytes were on disk, but the budget sent them to the origin.
	TurnedAwayBytes int64
	// Refusals counts by Reason.
	Refusals [Reasons]int64
}

// Stats are the controller's state and running totals.
type Stats struct {
	Disk, Memory           TierStats
	Viewers, Files, Titles int
	// CrowdedOut counts the files that lost their segments or viewers for lack of TitleMemory.
	CrowdedOut int64
	// Bandwidth and WriteBandwidth are the budget, and Reserved is the part of
	// Bandwidth that is set aside.
	Bandwidth, WriteBandwidth, Reserved float64
	// OverrunBytes were read past the budget while the origin was failing.
	OverrunBytes int64
	PinnedBytes  int64
	// These count the prefetched bytes that a viewer did and did not come for.
	PrefetchUsedBytes, PrefetchWastedBytes int64
}

// Used returns the bytes that a tier holds. They include the live edge, or what is pinned.
func (c *Controller) Used(level Level) int64 {
	if level == Memory {
		return c.tiers[Memory].used + c.edge.bytes
	}
	return c.tiers[Disk].used + c.pins.bytes
}

// Stats returns a snapshot.
func (c *Controller) Stats() Stats {
	s := Stats{
		Disk: c.tiers[Disk].snapshot(), Memory: c.tiers[Memory].snapshot(),
		Viewers: len(c.viewers.byID) - c.viewers.resting.count, Files: len(c.files), Titles: len(c.titles), CrowdedOut: c.crowdedOut,
		Bandwidth: c.budget.total.rate, WriteBandwidth: c.budget.writes.rate, Reserved: c.budget.reserved,
		OverrunBytes: c.overrun, PinnedBytes: c.pins.bytes, PrefetchUsedBytes: c.edge.used, PrefetchWastedBytes: c.edge.wasted,
	}
	s.Disk.Used, s.Memory.Used = c.Used(Disk), c.Used(Memory)
	return s
}

func (t *Tier) snapshot() TierStats {
	s := t.stats
	s.Size, s.Used, s.Overhead = t.size, t.used, t.taken
	return s
}

// Held returns the number of a file's segments that a tier holds.
func (c *Controller) Held(level Level, file segments.ID) int {
	if f := c.files[file]; f != nil {
		return f.held[level].count
	}
	return 0
}

// Extent returns a position at or past that of every segment held of a file, or -1 if the file is unknown.
func (c *Controller) Extent(file segments.ID) int64 {
	if f := c.files[file]; f != nil {
		return f.Last
	}
	return -1
}

// Outgrows reports whether a Request.Extra is well above what a cached segment is charged for.
func (c *Controller) Outgrows(id segments.ID, extra int64) bool {
	s := c.segments[id]
	return s != nil && extra >= s.Extra()+2*extraUnit
}

// ExtraInMemory returns the part of the memory's Used that is charged for Request.Extra.
func (c *Controller) ExtraInMemory() int64 { return c.extraInMemory }
