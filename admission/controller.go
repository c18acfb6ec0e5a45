// Package admission is mproxy's engine. Its Controller is told that a viewer
// wants a segment, and answers with a Plan: where to read it, whether to keep
// it, and what to evict. The proxy carries plans out on real bytes, and the
// simulator only counts them.
//
// The controller keeps what every policy shares: the ledger of space and
// bandwidth, each file's audience in order of position, and its frequency. A
// Policy for each tier makes the choices.
package admission

import "mproxy/segments"

// StandardEdgeFloor is the EdgeFloor of the proxy, and so of any replay that predicts it.
const StandardEdgeFloor = 32 << 20

// Config describes a cache. Sizes are in bytes, and rates in bytes a second.
type Config struct {
	// Disk and Memory make the tiers' policies. A nil one turns its tier off.
	Disk, Memory         NewPolicy
	DiskSize, MemorySize int64
	// Volumes, if set, are the drives that make up the disk. DiskSize is then their sum.
	Volumes []Volume
	// MaxViewers bounds the viewers that are followed at once. Zero means StandardViewers.
	MaxViewers int
	// TitleMemory bounds the bytes that the records of titles and files take. Zero means StandardTitleMemory,
	// and more under a WholeFilePolicy.
	TitleMemory int64
	// Cost, if set, returns the space that a body takes with its bookkeeping.
	Cost func(level Level, size int64) int64
	// EdgeFloor is the memory that the live edge may use even if MemorySize is smaller.
	EdgeFloor int64

	// Bandwidth caps disk reads plus writes, and WriteBandwidth writes alone.
	// Zero means no cap.
	Bandwidth, WriteBandwidth float64
	// ReadDelay is the fraction of a segment's duration that a read may wait for
	// bandwidth: Srinilta's delayed deadline.
	ReadDelay float64
	// StrictStreams selects Almeida's model of a disk, in which a viewer gets a
	// stream for the whole file or reads none of it. Otherwise, viewers without
	// a stream use whatever bandwidth is idle.
	StrictStreams bool

	Estimator Estimator
	// TrueFrequency replaces the estimator, for models that know the plays a second.
	TrueFrequency func(file segments.ID) float64
}

// Controller joins a disk policy and a memory policy. It does no I/O and reads
// no clock. It is not safe for concurrent use.
type Controller struct {
	catalogue
	cfg     Config
	now     float64
	fading  fading
	tiers   [levels]*Tier
	budget  Budget
	volumes []volume
	viewers audience
	edge    edge
	// batches has the segments that are on disk through a spill.
	batches    map[*Segment]*batch
	batchCount int
	pins       pins

	diskFailing bool
	overrun     int64

	// These are reused from one call to the next.
	plan    Plan
	access  Access
	missing Segment
}

// New returns the controller of an empty cache.
func New(cfg Config) *Controller {
	c := &Controller{catalogue: newCatalogue(), cfg: cfg, viewers: newAudience(), batches: map[*Segment]*batch{}}
	c.pins = pins{wanted: map[segments.ID]bool{}, changed: map[segments.ID]bool{}}
	c.budget.strict = cfg.StrictStreams
	c.initVolumes()
	c.SetBandwidth(cfg.Bandwidth, cfg.WriteBandwidth)
	c.tiers[Disk] = &Tier{c: c, level: Disk, size: c.cfg.DiskSize}
	c.tiers[Memory] = &Tier{c: c, level: Memory, size: cfg.MemorySize}
	for level, newPolicy := range [levels]NewPolicy{cfg.Disk, cfg.Memory} {
		if newPolicy == nil {
			continue
		}
		t := c.tiers[level]
		t.policy = newPolicy(t)
		t.viewerPolicy, _ = t.policy.(ViewerPolicy)
		t.streamPolicy, _ = t.policy.(StreamPolicy)
		if _, ok := t.policy.(WholeFilePolicy); ok {
			c.wholeFiles = true
		}
		if p, ok := t.policy.(LearningPolicy); ok {
			c.learners = append(c.learners, p)
		}
	}
	c.viewers.patience = c.patience()
	c.setBounds()
	return c
}

// Lookup records a request and says where to serve it from. After a miss, the
// body may be offered with Admit.
func (c *Controller) Lookup(r *Request) *Plan {
	c.begin(r.Now)
	c.makeRoomForFile(r)
	f := c.file(r.ID, &r.Place)
	s := c.segments[r.ID]
	if s == nil {
		c.missing = Segment{ID: r.ID, File: f, Position: r.Place.Position, Size: r.Size}
		s = &c.missing
	}
	a := &c.access
	*a, c.plan.From = Access{Segment: s}, c.levelOf(s)
	if f != nil {
		c.learn(a, r, f)
	} else {
		c.age(float64(s.Size))
	}
	if s.File != f { // it was stored under another file, which it keeps
		*a = Access{Segment: s}
	}
	a.Elsewhere = r.Elsewhere
	if c.batchCount > 0 && c.plan.From == Disk && c.batches[s] != nil {
		c.read(a)
		if c.plan.From == Disk {
			c.unspill(s, c.batches[s])
		}
		c.observe(a)
		c.tiers[Memory].fit()
		return &c.plan
	}
	c.observe(a)
	if c.plan.From == Disk {
		c.read(a)
	} else if c.plan.From == Origin && a.Viewer != nil {
		c.releaseStream(a.Viewer)
	}
	if s.held&prefetched != 0 {
		c.usePrefetched(a, r)
	} else if c.plan.From != Origin && s.held&atEdge == 0 {
		if other := c.tiers[c.plan.From].Other(); other.policy != nil && !other.Holds(s) {
			c.plan.Refused[other.level] = other.offer(a)
		}
	}
	return &c.plan
}

func (c *Controller) observe(a *Access) {
	for _, t := range c.tiers {
		if t.policy != nil {
			t.policy.Observe(a)
		}
	}
}

// learn updates a file's audience and frequency.
func (c *Controller) learn(a *Access, r *Request, f *File) {
	if f.sized == 0 && a.Segment.Size > 0 {
		f.noteSize(a.Segment.Size)
	}
	if r.Viewer != 0 && f.Title != nil {
		c.move(a, r, f)
	}
	// A viewer that works through a block in several ranges reads it once.
	if rereads := a.Viewer != nil && a.Move == Stayed && a.From < r.Place.Position; !rereads {
		f.popularity.observe(c.now, c.fading.age, a.Viewer == nil || a.Move.Arrived() || f.First == f.Last)
	}
	c.age(f.MeanSize)
	c.markChanged(f)
}

// age fades every count by the passing of some bytes.
func (c *Controller) age(bytes float64) {
	if size := c.cfg.DiskSize + c.cfg.MemorySize; size > 0 {
		c.fading.advance(0, min(bytes/float64(size), 1)/halfLifeFills)
	}
}

// read charges a disk read to the budget, or sends the request to the origin.
func (c *Controller) read(a *Access) {
	s, stats := a.Segment, &c.tiers[Disk].stats
	longestWait := c.cfg.ReadDelay * defaultDuration
	if s.File != nil {
		longestWait = c.cfg.ReadDelay * s.File.Duration
	}
	hasStream := false
	if a.Viewer != nil {
		hasStream = c.reserveStream(a.Viewer)
	}
	if !hasStream {
		longestWait /= 2 // leave the end of the queue to those with a reservation
	}
	switch wait := max(c.budget.total.wait(c.now, s.Size, burst), c.volumes[s.volume].budget.total.wait(c.now, s.Size, burst)); {
	case c.budget.strict && a.Viewer != nil && !hasStream:
		c.plan.Unread = NoStream
	case c.budget.strict && hasStream:
	case wait > longestWait:
		c.plan.Unread = ReadBudget
	default:
		c.plan.Wait = wait
	}
	if c.plan.Unread != Admitted {
		c.plan.From = Origin
		stats.Refusals[c.plan.Unread]++
		stats.TurnedAwayBytes += s.Size
		return
	}
	c.chargeRead(s)
}

// Admit offers a whole body that has come from the origin. To replace a body
// that is held with a new version, Forget it first.
func (c *Controller) Admit(r *Request) *Plan {
	c.begin(r.Now)
	c.makeRoomForFile(r)
	s := c.segments[r.ID]
	if s == nil {
		s = c.slabs.new(Segment{ID: r.ID, File: c.file(r.ID, &r.Place), Position: r.Place.Position, Size: r.Size, extra: extraUnits(r.Extra)})
		c.slabs.released = append(c.slabs.released, s)
		if s.File != nil {
			s.File.noteSize(s.Size)
		}
	}
	a := &c.access
	v := a.Viewer // the latest request's, which is often this one's
	*a = (Access{Segment: s})
	if v == nil || v.ID != r.Viewer || v.Gone {
		v = c.viewers.byID[r.Viewer]
	}
	if v != nil && v.File == s.File {
		a.Viewer = v
	}
	switch {
	case r.Wanted || c.pins.wanted[s.ID]:
		c.plan.Refused[Disk] = c.forceToDisk(a)
	case s.held&atEdge != 0:
	case r.Prefetched:
		c.holdPrefetched(s, r.Place.Live)
	default:
		c.admitRequested(a, r)
	}
	return &c.plan
}

// admitRequested keeps a body that a viewer has asked for: at the live edge if it belongs
// there and fits, and otherwise wherever the policies want it.
func (c *Controller) admitRequested(a *Access, r *Request) {
	s := a.Segment
	if r.Place.Live && c.atLiveEdge(s) {
		held := c.holdAtEdge(s, true)
		if held {
			c.plan.Refused[Disk] = LiveEdge
			c.tiers[Disk].stats.Refusals[LiveEdge]++
			return
		}
	}
	c.place(a)
	if r.Partial && s.held == 0 {
		c.holdAtEdge(s, false)
	}
}

// place offers a segment to each tier that lacks it, the disk first.
func (c *Controller) place(a *Access) {
	for _, t := range c.tiers {
		if !t.Holds(a.Segment) {
			c.plan.Refused[t.level] = t.offer(a)
		}
	}
}

// Forget removes a segment from every tier: it was purged, replaced or lost.
func (c *Controller) Forget(id segments.ID) *Plan {
	c.begin(c.now)
	if s := c.segments[id]; s != nil {
		if s.held&atEdge != 0 {
			c.leaveEdge(s)
			c.plan.add(Drop, Memory, s)
		}
		if s.held&pinned != 0 {
			c.setPinned(s, false)
			c.plan.add(Drop, Disk, s)
		}
		for _, t := range c.tiers {
			if t.Holds(s) {
				t.remove(s)
			}
		}
	}
	return &c.plan
}

// Tick lets time pass without a request.
func (c *Controller) Tick(now float64) *Plan {
	c.begin(now)
	return &c.plan
}

// begin starts a plan, and does whatever has fallen due.
func (c *Controller) begin(now float64) {
	c.plan = Plan{From: Origin, Actions: c.plan.Actions[:0]}
	c.slabs.sweep()
	if now > c.now {
		if c.now != 0 {
			c.fading.advance(now-c.now, (now-c.now)/halfLifeSeconds)
		}
		c.now = now
		c.expireViewers()
		c.expireEdge()
	}
	c.fitEdge()
	c.fitVolumes()
	for _, t := range c.tiers {
		t.fit()
	}
}

// Where returns the fastest level that has a segment, without counting a request.
func (c *Controller) Where(id segments.ID) Level {
	if s := c.segments[id]; s != nil {
		return c.levelOf(s)
	}
	return Origin
}

func (c *Controller) levelOf(s *Segment) Level {
	switch {
	case s.held&inMemory != 0:
		return Memory
	case s.held != 0:
		return Disk
	}
	return Origin
}

// SetOverhead says how many bytes of a tier's size are taken by things other
// than cached segments. The next plan evicts to make up for them.
func (c *Controller) SetOverhead(level Level, bytes int64) {
	if level == Disk && len(c.volumes) > 1 {
		for i := range c.volumes {
			c.SetVolumeOverhead(i, int64(float64(bytes)*float64(c.volumes[i].Size)/float64(c.cfg.DiskSize)))
		}
		return
	}
	c.tiers[level].taken = bytes
	if level == Disk {
		c.volumes[0].Overhead = bytes
	}
}

// SetDiskFailing stops or resumes admissions to the disk.
func (c *Controller) SetDiskFailing(failing bool) { c.diskFailing = failing }

// Overrun records a disk read made past the budget, because the origin failed.
func (c *Controller) Overrun(bytes int64) {
	c.overrun += bytes
	c.tiers[Disk].stats.ReadBytes += bytes
}
