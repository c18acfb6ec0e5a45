package forecast

import (
	"mproxy/admission"
)

const (
	// Only a segment's nearest few followers are examined, so that the cost of computing its worth does not grow
	// with the audience. A segment with that many followers is worth keeping in any case.
	maxFollowers, maxViewersExamined = 5, 12
	maxSiblings                      = 8
	// curvePrior is the weight, in requests, of the title's viewing curve against a segment's own request count.
	curvePrior = 16
)

// visit is a possible request: it comes after some seconds, with some chance.
type visit struct{ after, chance float64 }

// demand describes the requests that a segment is expected to get.
type demand struct {
	titleDemand
	// visits are the possible requests by viewers now behind the segment, soonest first. The first visitCount are
	// valid.
	visits [maxFollowers + maxSiblings]visit
	// ownRequests is the number of requests that the segment's own history predicts on each time scale, over
	// ownSpan seconds.
	ownRequests, ownSpan [scales]float64
}

// titleDemand is the part of a demand that comes from the segment's title. It is zero for a standalone object.
type titleDemand struct {
	visitCount int
	// moreFollowers is set if there are more followers than were looked at.
	moreFollowers bool
	// Future viewers are predicted as shares of the title's starts. The share fromBeginning starts at the
	// beginning and takes delay seconds to reach the segment. The share anyTime may request it at any time.
	startHistory           *history
	rates                  *rateModel
	starts                 float64 // the current starts per second
	fromBeginning, anyTime float64
	delay                  float64
	// rewindRate is the requests per second by viewers who have just passed the segment, and totalRewinds is the
	// number of such requests expected in all.
	rewindRate, totalRewinds float64
}

// ownRate returns the requests per second that the segment's own history predicts, averaged over the next seconds.
func (p *demand) ownRate(seconds float64) (sum float64) {
	for i, count := range p.ownRequests {
		sum += count / (p.ownSpan[i] + 0.7*seconds)
	}
	return sum
}

// startRate returns the title's predicted starts per second, averaged over the next seconds.
func (p *demand) startRate(seconds float64) float64 {
	if p.startHistory == nil {
		return 0
	}
	return p.rates.rate(p.startHistory, seconds)
}

func (p *demand) addVisit(v visit) {
	i := p.visitCount
	p.visitCount++
	for ; i > 0 && p.visits[i-1].after > v.after; i-- {
		p.visits[i] = p.visits[i-1]
	}
	p.visits[i] = v
}

// predictDemand fills in the demand for a segment of a title.
func (m *model) predictDemand(d *demand, s *admission.Segment) {
	f, est := s.File, &m.estimates
	state := m.file(f)
	track, at := state.track, f.Index(s.Position)
	seconds, leaveRateFactor := f.Duration*est.pace, track.leaveRateFactor()
	phase := steadyState
	if at-track.Beginning < openingSegments {
		phase = opening
	}
	share := m.renditionShare(f, state, phase)
	d.visitCount, d.moreFollowers, d.rewindRate, d.totalRewinds, d.startHistory, d.rates = 0, false, 0, 0, &track.Starts, &m.starts
	if state.ratedAt != m.starts.Clock { // it changes only when some title starts
		state.ratedAt, state.startRate = m.starts.Clock, m.starts.rate(&track.Starts, 0)
		remembered := min(m.objects.scales[scales-1], 4*m.objects.Clock) * m.objects.secondsPerTick()
		state.startCount = m.starts.count(&track.Starts, remembered/m.starts.secondsPerTick())
	}
	d.starts = state.startRate
	if track.isLive(f) {
		d.fromBeginning, d.anyTime, d.delay = 0, share*est.catchUp[bucket(track.Frontier-at)], 0
	} else {
		middle := track.Middle.chance(0.1, 4)
		depth := max(at-track.Beginning, 0)
		d.fromBeginning, d.delay = share*(1-middle)*expNeg(leaveRateFactor*est.cumulativeHazard(fromBeginning, depth)), depth*seconds
		d.anyTime = share * middle * min(est.middleStartLength/leaveRateFactor, depth+1) / (track.Frontier - track.Beginning + 1 + est.middleStartLength/4)
		// The segment's own request count corrects the title's viewing curve: up at a bookmark, and down in an
		// intro that viewers skip.
		correction := (d.ownRequests[scales-1] + curvePrior) / (state.startCount*(d.fromBeginning+d.anyTime) + curvePrior)
		d.fromBeginning, d.anyTime = d.fromBeginning*correction, d.anyTime*correction
	}
	if f.Viewers() > 0 {
		m.addFollowers(d, s, seconds)
		if !d.moreFollowers {
			m.addRewinds(d, s, track, seconds)
		}
	}
	if !d.moreFollowers && len(f.Title.Files) > 1 {
		m.addSwitchers(d, f, at, share, seconds)
	}
}

// chanceOfWatching returns the chance that a viewer is still there and plays some segments more.
func (m *model) chanceOfWatching(viewer *admission.Viewer, v *viewerState, more, seconds float64) float64 {
	est := &m.estimates
	leaveRateFactor, played := v.track.leaveRateFactor(), v.played
	hazard := leaveRateFactor * est.hazard[v.startKind][bucket(played)]
	// The longer its silence, the likelier that it has left after its last segment.
	slow := est.gapsOver[bucket(4*(m.tier.Now()-viewer.Seen)/seconds)] + 1e-9
	chance := slow / (slow + hazard)
	if more > 1 {
		chance *= expNeg(leaveRateFactor * (est.cumulativeHazard(v.startKind, played+more) - est.cumulativeHazard(v.startKind, played+1)))
	}
	return chance
}

func (m *model) addFollowers(d *demand, s *admission.Segment, seconds float64) {
	const negligible = 0.02
	visited, unvisited := 0, 1.0
	for viewer := range s.File.Behind(s.Position) {
		if v := m.viewer(viewer); v.track != nil {
			distance := s.File.Index(s.Position - viewer.Position)
			if chance := m.chanceOfWatching(viewer, v, distance, seconds) * m.estimates.same[bucket(distance)]; chance > negligible {
				d.addVisit(visit{distance * seconds, chance})
				unvisited *= 1 - chance
			}
		}
		visited++
		if d.visitCount == maxFollowers || visited == maxViewersExamined || unvisited < negligible {
			d.moreFollowers = true
			return
		}
	}
}

// addSwitchers adds the nearest viewer on each other rendition, who may switch to this one.
func (m *model) addSwitchers(d *demand, f *admission.File, at, share, seconds float64) {
	for _, sibling := range f.Title.Files[:min(len(f.Title.Files), maxSiblings)] {
		if sibling == f || sibling.Viewers() == 0 || sibling.Track != f.Track {
			continue
		}
		viewer := sibling.Follower(int64(at * float64(sibling.Step)))
		if viewer == nil || m.viewer(viewer).track == nil {
			continue
		}
		distance := at - sibling.Index(viewer.Position)
		toThis := share / max(1-m.renditionShare(sibling, m.file(sibling), steadyState), share)
		d.addVisit(visit{distance * seconds, m.chanceOfWatching(viewer, m.viewer(viewer), distance, seconds) * m.estimates.other[bucket(distance)] * toThis})
	}
}

func (m *model) addRewinds(d *demand, s *admission.Segment, track *trackStats, seconds float64) {
	const maxLeaders = 1.5
	est, leaders, visited, rewindFactor := &m.estimates, 0.0, 0, track.Rewinds.chance(1, 4)
	for viewer := range s.File.Ahead(s.Position) {
		v, back := m.viewer(viewer), bucket(s.File.Index(viewer.Position-s.Position))
		if v.track == nil || est.rewindsOver[v.justRewound()][back] == 0 {
			return
		}
		watching := m.chanceOfWatching(viewer, v, 1, seconds)
		weight := rewindFactor * watching
		d.rewindRate += weight * est.rewindsOver[v.justRewound()][back] / seconds
		d.totalRewinds += weight * est.rewindsAhead[v.justRewound()][back]
		leaders, visited = leaders+watching, visited+1
		if leaders > maxLeaders || visited == maxViewersExamined/2 {
			return
		}
	}
}

// worth is the expected hits per second of keeping a segment until its next request,
// at the best time to give up waiting. After a miss it can be kept again, so later
// requests do not count.
func (p *demand) worth() float64 {
	starts := p.starts
	unvisited, waited, last, best := 1.0, 0.0, 0.0, 0.0
	for _, v := range p.visits[:p.visitCount] {
		waited += unvisited * (v.after - last)
		unvisited, last = unvisited*(1-v.chance), v.after
		best = max(best, (1-unvisited)/waited)
	}
	if rate := starts * p.fromBeginning; rate > 0 {
		wait := 1 / rate
		if !p.moreFollowers {
			wait += max(p.delay-last, 0)
		}
		best = max(best, 1/(waited+unvisited*wait))
	}
	return best + starts*p.anyTime + p.rewindRate + p.ownRate(0)
}

// gain returns the hits that storing a segment would bring, minus those that the same space would bring at the
// given price in hits per second. longStayGain is the gain if only a long stay is considered. churnCharge is
// subtracted from everything except rewinds, which are each unlikely but add up.
func (p *demand) gain(price, churnCharge float64) (gain, longStayGain float64) {
	horizon := 1 / price // the time in which a marginal segment earns one hit
	starts, own := p.startRate(horizon), p.ownRate(horizon)
	hits := 0.0
	for _, v := range p.visits[:p.visitCount] {
		hits += v.chance
		gain = max(gain, hits+(starts*p.anyTime+own-price)*v.after)
	}
	// A burst of interest may repay a short stay where it would not repay a long one.
	for stay := horizon / 4; stay > horizon/1000; stay /= 4 {
		rate := p.ownRate(stay)
		if p.delay < stay {
			rate += p.startRate(stay) * (p.fromBeginning + p.anyTime)
		}
		gain = max(gain, (rate-price)*stay)
	}
	steady := starts*(p.fromBeginning+p.anyTime) + own
	longStayGain = (steady - price) * horizon
	gain = max(gain-churnCharge, 0)
	if p.rewindRate > price {
		gain += p.totalRewinds * (1 - price/p.rewindRate) * (1 - price/p.rewindRate)
	}
	if !p.moreFollowers && p.delay > 0 { // until new viewers reach the segment, only its current followers request it
		longStayGain += hits - starts*p.fromBeginning*min(p.delay, horizon)
	}
	return max(gain, longStayGain-churnCharge), min(longStayGain, (steady-price)*horizon)
}
