// Package forecast is mproxy's own policy. It keeps the segments that are expected to
// bring the most hits for the time that they take up space.
//
// A segment's expected hits are the sum of four sources: viewers who are now behind it (its followers), viewers
// who have just passed it and may rewind, viewers who have not started yet, and the frequency and recency of its
// own requests. The policy learns from past requests how often titles start, how far viewers get, which renditions
// they watch, and how they switch and rewind. It also learns how far each source can be trusted. LFU, LRU,
// interval caching and PIC are each a special case.
//
// A segment's worth is its expected hits per second. A tier's price is the worth that a segment needs to stay in
// that tier. Memory is cheap to write, so it admits nearly every segment that is worth more than its worst one.
// The disk is charged for each write, and admits only segments that are expected to repay the charge. Segments
// that are valuable only briefly therefore stay in memory. The charge applies only while the policy gets more hits
// than simulated LRU and S3-FIFO caches. If the policy falls behind LRU, it acts as LRU for a while.
package forecast

import (
	"mproxy/admission"
)

type policy struct {
	*model
	tier *admission.Tier
	// feedsModel is set for the one tier that feeds the model.
	feedsModel bool
	held       *admission.Table[struct{}]
	victims    victimPool
	// churn counts, in Trials, the bytes served from the disk or offered to it. Its Events are the bytes whose
	// admission evicted something, except those admitted for expected rewinds.
	churn tally
	// scratch is reused by demandFor.
	scratch demand
}

// New returns the policy for either tier. If both have it, they share what is learnt.
func New(t *admission.Tier) admission.Policy {
	p := &policy{tier: t, held: admission.NewTable[struct{}](t)}
	if disk := p.peer(); disk != nil {
		p.model = disk.model
	} else {
		p.model, p.feedsModel = newModel(t), true
	}
	return p
}

// peer returns the other tier's policy, if that is forecast too.
func (p *policy) peer() *policy {
	other, _ := p.tier.Other().Policy().(*policy)
	return other
}

// isStandalone reports whether a segment belongs to no title, so that only its own history can predict it.
func isStandalone(s *admission.Segment) bool { return s.File == nil || s.File.Title == nil }

func (p *policy) Observe(a *admission.Access) {
	if p.feedsModel {
		p.learn(a)
	}
	if p.tier.Level() == admission.Disk && p.tier.Holds(a.Segment) {
		p.noteTraffic(a.Segment)
	}
	// A segment's worth falls most when its last follower has read it.
	if s := a.Segment; p.held.Has(s) && p.tier.Free() < 4*s.Size && !closelyFollowed(s) {
		p.victims.insert(s, p.worth(s))
	}
}

func (p *policy) learn(a *admission.Access) {
	bytes := p.tier.Capacity() + p.tier.Other().Capacity()
	p.histories.quota = max(int(min(bytes/bytesPerCell, maxCells)), minCells, cellsPerHeld*p.held.Len())
	p.recordHistory(a.Segment)
	if !a.Elsewhere || a.Segment.Cached() {
		p.rivals.simulate(a.Segment, bytes)
	}
	if isStandalone(a.Segment) {
		return
	}
	if a.Viewer != nil {
		p.observe(a)
	}
	p.maybeStartCheck(a.Segment)
}

// closelyFollowed reports whether a viewer will request the segment soon, so that it need not be considered for
// eviction after a request. It is also true for a standalone object.
func closelyFollowed(s *admission.Segment) bool {
	if isStandalone(s) {
		return true // a hit only raises its worth
	}
	follower := s.File.Follower(s.Position)
	return follower != nil && s.File.Index(s.Position-follower.Position) < nearEdge
}

// Patience returns how many seconds a viewer may be silent before it counts as gone. It is long because the model
// itself discounts viewers by how long they have been silent.
func (p *policy) Patience() float64 { return 300 }

func (p *policy) Left(v *admission.Viewer, f *admission.File, position int64) {
	if p.feedsModel && v.Gone {
		p.observeDeparture(v, f, position)
	}
}

// rawDemand returns what each source predicts for a segment, before the audit's trust is applied.
func (p *policy) rawDemand(s *admission.Segment) *demand {
	d, clock, h := &p.scratch, &p.objects, p.histories.get(s.ID)
	d.ownRequests = clock.decayedCounts(&h)
	if isStandalone(s) {
		d.titleDemand = titleDemand{}
		for i, weight := range p.standalone.Classes[classOf(&h)].Weights {
			d.ownRequests[i], d.ownSpan[i] = d.ownRequests[i]*weight, clock.scales[i]*clock.secondsPerTick()
		}
		return d
	}
	for i, timeScale := range clock.scales { // a count cannot span more than the cache's lifetime
		d.ownSpan[i] = min(timeScale, clock.Clock+clock.scales[0]) * clock.secondsPerTick()
	}
	p.predictDemand(d, s)
	return d
}

// demandFor returns the demand for a segment, which is valid until the next call.
func (p *policy) demandFor(s *admission.Segment) *demand {
	d := p.rawDemand(s)
	if !isStandalone(s) {
		p.audit.applyTrust(d)
	}
	return d
}

// worth returns the hits per second that a segment is expected to bring in this tier.
func (p *policy) worth(s *admission.Segment) float64 {
	if p.tier.Level() == admission.Disk || !p.tier.Other().Holds(s) {
		return p.worthIgnoringOtherTier(s)
	}
	// A second copy helps only as far as the disk is short of bandwidth.
	if pressure := p.tier.Budget().ReadPressure(p.tier.Now()); pressure > 0 {
		return pressure * p.worthIgnoringOtherTier(s)
	}
	return 0
}

// worthIgnoringOtherTier is like worth, but does not discount a segment that the other tier also holds.
func (p *policy) worthIgnoringOtherTier(s *admission.Segment) float64 {
	if p.rivals.inLRUFallback() {
		return 1 / ((p.objects.Clock - p.histories.get(s.ID).Clock + 1) * p.objects.secondsPerTick())
	}
	return p.demandFor(s).worth()
}

// Shed evicts the worst segment that sampling has found. Memory offers it to the disk first.
func (p *policy) Shed() {
	victim, worth := p.worst()
	if disk := p.peer(); disk != nil && p.tier.Level() == admission.Memory && !disk.tier.Holds(victim) && (worth > disk.victims.price || p.rivals.inLRUFallback()) {
		disk.victims.demoting = true
		disk.tier.Offer(victim)
		disk.victims.demoting = false
	}
	p.tier.Evict(victim)
}

func (p *policy) Added(s *admission.Segment) {
	p.held.Add(s, struct{}{})
	if isStandalone(s) && p.histories.find(s.ID) == nil { // it was found on disk, so it counts as asked for once
		p.histories.quota = max(p.histories.quota, cellsPerHeld*p.held.Len())
		p.histories.put(s.ID, &history{Clock: max(p.objects.Clock-p.objects.scales[2], 1)})
	}
}

func (p *policy) Removed(s *admission.Segment) { p.held.Remove(s) }

// Worth returns the hits per second that a segment is expected to bring, and the worth that it needs to stay in
// this tier.
func (p *policy) Worth(s *admission.Segment) (worth, price float64) {
	return p.demandFor(s).worth(), p.victims.price
}
