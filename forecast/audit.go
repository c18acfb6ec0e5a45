package forecast

import (
	"cmp"
	"math"

	"mproxy/admission"
	"mproxy/segments"
)

// These are the sources of a segment's hits. Its own history counts as one source for each time scale.
const (
	byFollowers = iota
	byStarts
	byRewinds
	byHistory
	sources = byHistory + scales
)

const (
	// maxOpenChecks bounds the checks that run at once.
	maxOpenChecks = 2048
	// Evidence decays over a window of the latest recentCheckShare of all finished checks, within these bounds. A
	// new model's forecasts can be wrong a thousandfold, and those errors must not count against it later.
	recentCheckShare, minEvidenceWindow, maxEvidenceWindow = 0.3, 20, 20_000
	// Until the evidence outweighs priorHits hits, the trust stays near its prior: priorHistory for each time
	// scale of history, and 1 for the other sources.
	priorHits, priorHistory = 0.1, 0.05
	// After the first warmupRequests requests, only one request in checkEvery may start a check.
	checkEvery, warmupRequests = 4, 10_000
	// heldCheckShare is the share of checks made on a random cached segment instead of the one just requested.
	heldCheckShare = 0.75
	// A check lasts as long as a segment at the tier's price takes to earn one hit, halved a random number of
	// times up to maxCheckHalvings.
	maxCheckHalvings = 8
	// Rewinds come in bursts, which their forecast ignores. They are therefore trusted fully once this share of
	// the predicted hits comes true.
	fullRewindTrust = 0.33
)

// audit measures how accurate the model is. It records the hits predicted for some segments, counts the hits that
// they really get, and learns by expectation-maximisation how far to trust each source. If titles and viewers
// predict nothing, only each segment's own recency and frequency keeps any weight.
type audit struct {
	evidence
	trust  [sources]float64
	checks []forecastCheck
	open   map[segments.ID]*forecastCheck
	next   int
	// firstRequestAt is the time of the first request that could have started a check.
	firstRequestAt float64
}

// evidence holds the hits credited to each source and the hits that it predicted. Settled counts the finished
// checks.
type evidence struct {
	Credited, Foretold [sources]float64
	Settled            float64
}

// forecastCheck compares the hits predicted for one segment with the hits that it gets before a deadline.
type forecastCheck struct {
	id        segments.ID
	until     float64
	predicted [sources]float32
	hits      float32
}

func newAudit() audit {
	a := audit{open: map[segments.ID]*forecastCheck{}}
	a.updateTrust()
	return a
}

func (a *audit) updateTrust() {
	for i := range a.trust {
		prior := 1.0
		if i >= byHistory {
			prior = priorHistory
		}
		a.trust[i] = (a.Credited[i] + prior*priorHits) / (a.Foretold[i] + priorHits)
	}
}

// countRequest adds a hit to the segment's open check, if it has one.
func (a *audit) countRequest(id segments.ID, now float64) {
	if check := a.open[id]; check != nil && now <= check.until {
		check.hits++
	}
}

// nextFreeSlot advances to the next slot and finishes its check if the deadline has passed. It returns the slot if
// that is free, and otherwise nil.
func (a *audit) nextFreeSlot(now float64) *forecastCheck {
	if a.checks == nil {
		a.checks = make([]forecastCheck, maxOpenChecks)
	}
	// Cycle through few slots while few checks are open, so that a new cache gets its first results soon.
	a.next = (a.next + 1) % min(len(a.open)+len(a.open)/2+8, maxOpenChecks)
	check := &a.checks[a.next]
	if check.id != 0 && now > check.until {
		a.finishCheck(check)
	}
	if check.id != 0 {
		return nil
	}
	return check
}

// finishCheck credits a check's hits to the sources in proportion to their predictions, and frees its slot.
func (a *audit) finishCheck(check *forecastCheck) {
	expected := 1e-9
	for i, hits := range check.predicted {
		expected += a.trust[i] * float64(hits)
	}
	// Accuracy matters most for borderline segments, so a popular segment gets less weight.
	weight := 1 / (1 + expected)
	a.Settled++
	kept := 1 - 1/min(minEvidenceWindow+recentCheckShare*a.Settled, maxEvidenceWindow)
	for i, hits := range check.predicted {
		a.Credited[i] = a.Credited[i]*kept + weight*float64(check.hits)*a.trust[i]*float64(hits)/expected
		a.Foretold[i] = a.Foretold[i]*kept + weight*float64(hits)
	}
	a.updateTrust()
	delete(a.open, check.id)
	check.id = 0
}

// startCheck records the hits that d predicts for the next seconds. Trust must not have been applied to d yet.
func (a *audit) startCheck(check *forecastCheck, id segments.ID, d *demand, now, seconds float64) {
	if a.open[id] != nil || d.moreFollowers { // not all its followers were looked at
		return
	}
	*check, a.open[id] = forecastCheck{id: id, until: now + seconds}, check
	for _, v := range d.visits[:d.visitCount] {
		check.predicted[byFollowers] += float32(v.chance * min(max(2*seconds/v.after-1.5, 0), 1))
	}
	check.predicted[byStarts] = float32(d.startRate(seconds) * (d.anyTime*seconds + d.fromBeginning*max(seconds-d.delay, 0)))
	check.predicted[byRewinds] = float32(min(d.rewindRate*seconds, d.totalRewinds))
	for i, count := range d.ownRequests {
		check.predicted[byHistory+i] = float32(count * seconds / (d.ownSpan[i] + 0.7*seconds))
	}
}

// applyTrust scales each source of a demand by the trust in it.
func (a *audit) applyTrust(d *demand) {
	for i := range d.visits[:d.visitCount] {
		d.visits[i].chance *= min(a.trust[byFollowers], 1)
	}
	d.fromBeginning, d.anyTime = d.fromBeginning*a.trust[byStarts], d.anyTime*a.trust[byStarts]
	rewinds := min(a.trust[byRewinds]/fullRewindTrust, 1)
	d.rewindRate, d.totalRewinds = d.rewindRate*rewinds*rewinds, d.totalRewinds*rewinds*rewinds
	for i := range d.ownRequests {
		d.ownRequests[i] *= a.trust[byHistory+i]
	}
}

// maybeStartCheck is called on each request for a segment of a title, and sometimes starts a check of a forecast.
func (p *policy) maybeStartCheck(s *admission.Segment) {
	a, now := &p.audit, p.tier.Now()
	a.firstRequestAt = cmp.Or(a.firstRequestAt, now)
	if p.requests > warmupRequests && p.random.IntN(checkEvery) != 0 {
		return
	}
	check := a.nextFreeSlot(now)
	if check == nil {
		return
	}
	if p.held.Len() > 0 && p.random.Float64() < heldCheckShare {
		s, _ = p.held.At(p.random.IntN(p.held.Len()))
	}
	if !isStandalone(s) {
		twoSegments := 2 * s.File.Duration * p.estimates.pace
		longest := min(1/max(p.victims.price, 1e-9), now-a.firstRequestAt+twoSegments)
		a.startCheck(check, s.ID, p.rawDemand(s), now, longest*math.Exp2(-maxCheckHalvings*p.random.Float64()))
	}
}
