package admission

import "mproxy/segments"

// mostPinned is the part of the disk that may be pinned. The policy needs the rest.
const mostPinned = 0.9

// pins are the segments that an operator wants on disk whatever the policy thinks.
type pins struct {
	wanted map[segments.ID]bool
	// changed has the new state of each pin since the last checkpoint.
	changed map[segments.ID]bool
	bytes   int64
}

// Pin keeps a segment on disk, from now if it is there and otherwise from when it is
// next admitted. Unpinning hands it to the policy.
func (c *Controller) Pin(id segments.ID, on bool) *Plan {
	c.begin(c.now)
	if c.pins.wanted[id] == on {
		return &c.plan
	}
	c.pins.wanted[id], c.pins.changed[id] = on, on
	if !on {
		delete(c.pins.wanted, id)
	}
	switch s, disk := c.segments[id], c.tiers[Disk]; {
	case s == nil:
	case on && disk.Holds(s) && c.batches[s] == nil && c.canPin(s):
		disk.removeFromPolicy(s)
		c.setPinned(s, true)
	case !on && s.held&pinned != 0:
		c.setPinned(s, false)
		disk.add(s)
	}
	return &c.plan
}

func (c *Controller) canPin(s *Segment) bool {
	disk := c.tiers[Disk]
	return float64(c.pins.bytes+disk.Cost(s)) <= mostPinned*float64(disk.size-disk.taken)
}

func (c *Controller) setPinned(s *Segment, on bool) {
	cost := c.tiers[Disk].Cost(s)
	if f := s.File; f != nil && on {
		f.pinned++
	} else if f != nil {
		f.pinned--
	}
	if on {
		c.pins.bytes += cost
		c.occupy(s, 1)
		c.setHolders(s, s.held|pinned)
	} else {
		c.pins.bytes -= cost
		c.occupy(s, -1)
		c.setHolders(s, s.held&^pinned)
	}
}

// force puts a segment on disk without asking the policy.
func (c *Controller) forceToDisk(a *Access) Reason {
	s, disk := a.Segment, c.tiers[Disk]
	if disk.Holds(s) || s.held&pinned != 0 {
		return Admitted
	}
	if reason := disk.refusalBeforePolicy(s); reason != Admitted && reason != WriteBudget {
		return reason
	}
	disk.MakeRoom(s)
	var found bool
	if s.volume, found = c.chooseVolume(s.Size, disk.Cost(s), true); !found {
		return TooLarge
	}
	disk.write(s)
	c.pinOrAdd(s)
	return Admitted
}

// pinOrAdd pins a segment that is on disk, if that is wanted and there is room. Otherwise the policy gets it.
func (c *Controller) pinOrAdd(s *Segment) {
	if c.pins.wanted[s.ID] && c.canPin(s) {
		c.setPinned(s, true)
	} else {
		c.tiers[Disk].add(s)
	}
}

// WriteDelay returns the seconds until the disk's budget is idle, which is when a write
// that can wait should be made.
func (c *Controller) WriteDelay(now float64) float64 {
	return max(c.budget.total.busyUntil-now, c.budget.writes.busyUntil-now, 0)
}
