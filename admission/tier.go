package admission

import (
	"iter"
	"math"

	"mproxy/segments"
)

// Level names a tier, or the origin.
type Level uint8

// Where a body can come from.
const (
	Disk Level = iota
	Memory
	Origin

	levels = 2 // the tiers that hold bodies
)

// String returns the level's name in lower case.
func (l Level) String() string { return [...]string{"disk", "memory", "origin"}[l] }

// Tier is the ledger of the disk or of memory, and its policy's view of the cache.
type Tier struct {
	c     *Controller
	level Level
	size  int64 // as configured
	taken int64 // of size, by things that the policy does not control
	used  int64

	policy       Policy
	viewerPolicy ViewerPolicy
	streamPolicy StreamPolicy
	stats        TierStats
}

// Level says which tier this is.
func (t *Tier) Level() Level { return t.level }

// Now returns the time in seconds.
func (t *Tier) Now() float64 { return t.c.now }

// Capacity returns the bytes that the policy may fill.
func (t *Tier) Capacity() int64 {
	if t.level == Memory {
		return max(t.size-t.taken-t.c.edge.bytes, 0)
	}
	return max(t.size-t.taken-t.c.pins.bytes, 0)
}

// Used returns the bytes that are filled.
func (t *Tier) Used() int64 { return t.used }

// Free returns the bytes that are not.
func (t *Tier) Free() int64 {
	free := t.Capacity() - t.used
	if t.level == Disk && len(t.c.volumes) > 1 && free > 0 {
		return max(free-t.c.stranded(), 0)
	}
	return free
}

// Cost returns the bytes that a segment takes in this tier.
func (t *Tier) Cost(s *Segment) int64 {
	if cost := t.c.cfg.Cost; cost != nil {
		return cost(t.level, s.Size) + extraCopies[t.level]*s.Extra()
	}
	return s.Size
}

// Budget returns the disk's bandwidth.
func (t *Tier) Budget() *Budget { return &t.c.budget }

// Other returns the other tier.
func (t *Tier) Other() *Tier { return t.c.tiers[1-t.level] }

// Policy returns the tier's policy, which is nil if the tier is off.
func (t *Tier) Policy() Policy { return t.policy }

// Holds reports whether the tier holds a segment.
func (t *Tier) Holds(s *Segment) bool { return s.held&(1<<t.level) != 0 }

// Held yields the segments of a file that the tier holds, from a position on.
// The tier must not change meanwhile.
func (t *Tier) Held(f *File, from int64) iter.Seq[*Segment] { return f.held[t.level].from(from) }

// Between appends to list the held segments of a file from one position to another, inclusive.
func (t *Tier) Between(list []*Segment, f *File, from, to int64) []*Segment {
	for s := range t.Held(f, from) {
		if s.Position > to {
			break
		}
		list = append(list, s)
	}
	return list
}

// HeldCount returns the number of a file's segments that the tier holds.
func (t *Tier) HeldCount(f *File) int { return f.held[t.level].count }

// Title returns a title that the controller knows, or nil.
func (t *Tier) Title(id segments.ID) *Title { return t.c.titles[id] }

// Viewers returns the number of viewers of all files.
func (t *Tier) Viewers() int { return len(t.c.viewers.byID) }

// LastHeld returns the held segment of a file with the highest position, or nil.
func (t *Tier) LastHeld(f *File) *Segment {
	for s := range f.held[t.level].before(math.MaxInt64) {
		return s
	}
	return nil
}

// Streams reports whether a viewer can count on the disk for what it holds.
func (t *Tier) Streams(v *Viewer) bool {
	if p := t.c.tiers[Disk].streamPolicy; p != nil {
		return p.HasStream(v) || !t.c.budget.Limited()
	}
	return v.stream > 0 || !t.c.budget.Limited()
}

// Evict removes a segment from the tier. The policy hears of it through Removed.
func (t *Tier) Evict(s *Segment) {
	if t.Holds(s) { // it may have gone with its batch
		t.stats.Evictions++
		t.remove(s)
	}
}

// Offer asks the disk's policy to take a segment that is in memory, as memory
// is about to give it up.
func (t *Tier) Offer(s *Segment) Reason { return t.offer(&Access{Segment: s}) }

func (t *Tier) offer(a *Access) Reason {
	s := a.Segment
	reason := t.refusalBeforePolicy(s)
	if reason == Admitted {
		reason = t.policy.Admit(a)
	}
	if reason == Admitted && t.Cost(s) > t.Free() {
		reason = Unpopular // the ledger, not the policy, has the last word on space
	}
	if reason == Admitted && t.level == Disk {
		var found bool
		if s.volume, found = t.c.chooseVolume(s.Size, t.Cost(s), false); !found {
			reason = WriteBudget
		}
	}
	if reason != Admitted {
		t.stats.Refusals[reason]++
		return reason
	}
	t.write(s)
	t.add(s)
	return Admitted
}

// write plans the keeping of a body, and charges for it.
func (t *Tier) write(s *Segment) {
	if t.level == Disk {
		t.c.chargeWrite(s.volume, s.Size)
	}
	t.stats.WrittenBytes += s.Size
	t.c.plan.add(Keep, t.level, s)
}

// refusalBeforePolicy returns why a segment cannot be kept, whatever the policy says.
func (t *Tier) refusalBeforePolicy(s *Segment) Reason {
	switch c := t.c; {
	case t.policy == nil || t.size == 0:
		return TierOff
	case t.level == Disk && t.c.refusalOfVolumes(0) == DiskFailing:
		return DiskFailing
	case t.Cost(s) > t.Capacity():
		return TooLarge
	case t.level == Memory:
		return Admitted
	case s.held&pinned != 0:
		return OnDisk
	case c.diskFailing:
		return DiskFailing
	case !c.budget.canWrite(c.now, s.Size) && (!c.budget.strict || t.streamPolicy == nil):
		return WriteBudget
	}
	return t.c.refusalOfVolumes(s.Size)
}

func (t *Tier) add(s *Segment) {
	t.c.setHolders(s, s.held|1<<t.level)
	t.used += t.Cost(s)
	t.stats.Segments++
	if t.level == Disk {
		t.c.occupy(s, 1)
	}
	if s.File != nil {
		s.File.held[t.level].insert(s.Position, s)
	}
	t.policy.Added(s)
}

func (t *Tier) remove(s *Segment) {
	if t.level == Disk && t.c.batchCount > 0 && t.c.batches[s] != nil {
		t.c.removeBatch(t.c.batches[s])
		return
	}
	t.c.plan.add(Drop, t.level, s)
	t.removeFromPolicy(s)
}

// removeFromPolicy takes a segment from the policy, and leaves its body where it is.
func (t *Tier) removeFromPolicy(s *Segment) {
	t.used -= t.Cost(s)
	t.stats.Segments--
	if t.level == Disk {
		t.c.occupy(s, -1)
	}
	if s.File != nil {
		s.File.held[t.level].remove(s.Position, s)
	}
	t.c.setHolders(s, s.held&^(1<<t.level))
	t.policy.Removed(s)
}

// MakeRoom has the policy shed until a segment fits.
func (t *Tier) MakeRoom(s *Segment) Reason {
	t.shedUntil(t.Cost(s))
	return Admitted
}

// fit evicts until the tier is within its capacity.
func (t *Tier) fit() { t.shedUntil(0) }

// shedUntil evicts until some bytes are free.
func (t *Tier) shedUntil(free int64) {
	for t.Free() < free && (t.stats.Segments > 0 || len(t.c.volumes) == 1) { // what is free may all be stranded
		before := t.stats.Segments
		t.policy.Shed()
		if t.stats.Segments == before {
			panic("admission: a policy shed nothing") // rather than spin under the caller's lock
		}
	}
}

// FileState returns the policy's own state for a file, which starts as the zero T.
func FileState[T any](t *Tier, f *File) *T { return state[T](&f.state[t.level]) }

// TitleState returns the policy's own state for a title, which starts as the zero T.
func TitleState[T any](t *Tier, title *Title) *T { return state[T](&title.state[t.level]) }

// ViewerState returns the policy's own state for a viewer, which starts as the zero T.
func ViewerState[T any](t *Tier, v *Viewer) *T { return state[T](&v.state[t.level]) }

func state[T any](slot *any) *T {
	s, ok := (*slot).(*T)
	if !ok {
		s = new(T)
		*slot = s
	}
	return s
}
