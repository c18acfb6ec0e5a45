package forecast

import (
	"math"
	"slices"

	"mproxy/admission"
	"mproxy/segments"
)

const (
	// poolSize is the number of eviction candidates remembered from one eviction to the next.
	poolSize = 24
	// A tier's price is adjusted so that marginalShare of its segments are worth less than the price.
	marginalShare = 0.015
	maxSamples    = 14
)

// samplesPerEviction is the number of segments examined for each eviction. The disk examines more, because it
// seldom evicts and a wrong choice there costs a write.
var samplesPerEviction = [...]int{admission.Disk: maxSamples, admission.Memory: 4}

// victimPool holds the least valuable segments that sampling has found. Worth changes whenever a viewer moves, so
// the whole tier cannot be kept sorted.
type victimPool struct {
	candidates []candidate // the worst last
	// price is the hits per second that a segment must bring to deserve its place in the tier.
	price      float64
	priceCalls uint
	// demoting is set while memory offers the disk a segment that it is about to evict.
	demoting bool
}

type candidate struct {
	segment *admission.Segment
	id      segments.ID // detects that the Segment has been reused for another object
	worth   float64
}

func (v *victimPool) insert(s *admission.Segment, worth float64) {
	c := candidate{s, s.ID, worth}
	i := len(v.candidates)
	if i == poolSize && c.worth >= v.candidates[0].worth {
		return
	}
	if stale := slices.IndexFunc(v.candidates, func(other candidate) bool { return other.id == c.id }); stale >= 0 {
		v.candidates, i = slices.Delete(v.candidates, stale, stale+1), i-1
	}
	for i > 0 && v.candidates[i-1].worth < c.worth {
		i--
	}
	v.candidates = slices.Insert(v.candidates, i, c)
	if len(v.candidates) > poolSize {
		v.candidates = slices.Delete(v.candidates, 0, 1)
	}
}

// lowest returns the worth of the worst candidate, as it was last judged.
func (v *victimPool) lowest() float64 {
	if len(v.candidates) == 0 {
		return math.Inf(1)
	}
	return v.candidates[len(v.candidates)-1].worth
}

// sample looks at some held segments, and moves the price towards a low quantile of their worth.
func (p *policy) sample(n int) {
	const step = 0.05
	v := &p.victims
	// Picking them all first lets the processor fetch them from memory together.
	var picks [maxSamples]*admission.Segment
	picked := picks[:min(n, p.held.Len())]
	for i := range picked {
		picked[i], _ = p.held.At(p.random.IntN(p.held.Len()))
	}
	for _, s := range picked {
		if !isStandalone(s) {
			p.file(s.File)
		}
	}
	for _, s := range picked {
		worth := p.worth(s)
		v.insert(s, worth)
		switch {
		case v.price == 0:
			v.price = worth
		case worth < v.price:
			v.price *= 1 - step*(1-marginalShare)
		default:
			v.price *= 1 + step*marginalShare
		}
	}
}

// price returns the tier's price. Some calls also sample the tier, so that the price can fall while nothing is
// admitted.
func (p *policy) price() float64 {
	const every = 8
	p.victims.priceCalls++
	if p.victims.priceCalls%every == 1 {
		p.sample(every / 2)
	}
	return max(p.victims.price, math.SmallestNonzeroFloat32)
}

// worst returns the segment to evict, and its worth. The worths in the pool may be out of date, so a candidate's
// is computed again before it is chosen.
func (p *policy) worst() (*admission.Segment, float64) {
	const retries = 4
	v := &p.victims
	p.sample(samplesPerEviction[p.tier.Level()])
	for tries := 0; ; {
		if len(v.candidates) == 0 {
			p.sample(samplesPerEviction[p.tier.Level()])
		}
		last := len(v.candidates) - 1
		c := v.candidates[last]
		v.candidates = slices.Delete(v.candidates, last, last+1)
		if c.segment.ID != c.id || !p.held.Has(c.segment) {
			continue
		}
		c.worth = p.worth(c.segment)
		tries++
		if last == 0 || c.worth <= v.candidates[last-1].worth || tries == retries {
			return c.segment, c.worth
		}
		v.insert(c.segment, c.worth)
	}
}
