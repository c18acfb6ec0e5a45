package forecast

import (
	"math"
	"math/bits"
)

// Counts of segments up to 65,536 are grouped into this many buckets, two for each doubling.
const buckets = 32

func bucket(x float64) int {
	n := uint(min(max(x, 0), 65_535))
	if n < 4 {
		return int(n)
	}
	octave := bits.Len(n) - 1
	return 2*octave + int(n>>(octave-1)&1)
}

// bucketStart returns the smallest count in a bucket.
func bucketStart(b int) float64 {
	if b < 4 {
		return float64(b)
	}
	return float64((2 + b&1) << (b/2 - 1))
}

// tally counts how often something happened, out of the times that it could have.
type tally struct{ Events, Trials float64 }

func (t *tally) add(happened bool) {
	t.Trials++
	if happened {
		t.Events++
	}
}

// chance returns the observed frequency, smoothed towards prior as if that had been seen in the given number of
// trials.
func (t *tally) chance(prior, trials float64) float64 {
	return (t.Events + prior*trials) / (t.Trials + trials)
}

func (t *tally) decay(kept float64) { t.Events, t.Trials = t.Events*kept, t.Trials*kept }

// Viewers are of two kinds, by where they start, and the kinds leave at different rates.
const (
	fromBeginning = iota
	fromMiddle
	startKinds
)

// Rendition shares are learnt in two phases, since players start low and then climb.
const (
	opening = iota
	steadyState
	phases

	openingSegments = 3
	// rateClasses group renditions by track and half octave of size, across titles.
	rateClasses = 3 * buckets
)

// behaviour is how viewers behave, counted over all titles.
type behaviour struct {
	// Leaving counts departures, by the kind of start and the number of segments played.
	Leaving [startKinds][buckets]tally
	// Same and Other hold the results of probes, by distance. A viewer who got that far ahead read the segment
	// there from the same file, read it from another file, or skipped it.
	Same, Other [buckets]tally
	// Rewinds counts rewinds by length, and Plays counts the segments played. Index 1 of each is for viewers who
	// have just rewound, and index 0 for the others.
	Rewinds [2][buckets]float64
	Plays   [2]float64
	// Gaps counts the times between requests, in quarters of a segment's usual time.
	Gaps [buckets]float64
	// Pace holds elapsed seconds in Events, and the seconds of media played during them in Trials.
	Pace tally
	// Joins counts how far behind the edge a live channel's viewers start.
	Joins [buckets]float64
	// Chosen counts how often a rendition of each class was the one watched.
	Chosen [phases][rateClasses]tally
}

// estimates are the tables that follow from behaviour. They are rebuilt every so often.
type estimates struct {
	// hazard is the chance of leaving after a segment, and cumulative its sum up to each bucket.
	hazard, cumulative [startKinds][buckets]float64
	same, other        [buckets]float64
	// rewindsOver is the rewinds per segment played that go back at least a given distance. rewindsAhead sums it
	// over all the greater distances that the viewer will reach as it plays on.
	rewindsOver, rewindsAhead [2][buckets]float64
	// gapsOver is the share of gaps between requests that are longer than each bucket.
	gapsOver [buckets]float64
	pace     float64
	// middleStartLength is the mean number of segments played by a viewer who starts in the middle.
	middleStartLength float64
	// catchUp is the chance that a new viewer of a live channel requests a segment, by its distance behind the
	// edge.
	catchUp [buckets]float64
}

// cumulativeHazard sums the hazard over the segments played. A viewer gets so far with a chance of exp(-sum).
func (o *estimates) cumulativeHazard(startKind int, played float64) float64 {
	b := bucket(played)
	return o.cumulative[startKind][b] + o.hazard[startKind][b]*(played-bucketStart(b))
}

// rebuild recomputes the estimates. It also multiplies the behaviour counts by kept, so that they follow a
// changing audience.
func (o *estimates) rebuild(h *behaviour, kept float64) {
	h.Pace.decay(kept)
	o.pace = math.Max(h.Pace.chance(1, 1e-9), 1e-6)
	for startKind := range startKinds {
		hazard, sum := 0.02, 0.0
		for b := range buckets {
			h.Leaving[startKind][b].decay(kept)
			hazard = h.Leaving[startKind][b].chance(hazard*0.8, 1/hazard) // the bucket before is the prior
			hazard = min(max(hazard, 1e-6), 0.9)
			o.hazard[startKind][b], o.cumulative[startKind][b] = -math.Log1p(-hazard), sum
			sum += o.hazard[startKind][b] * (bucketStart(b+1) - bucketStart(b))
		}
	}
	same, other := 1.0, 0.0
	o.middleStartLength = 0
	for b := range buckets {
		h.Same[b].decay(kept)
		h.Other[b].decay(kept)
		same, other = h.Same[b].chance(same, 8), h.Other[b].chance(other, 8)
		o.same[b], o.other[b] = same, other
		o.middleStartLength += math.Exp(-o.cumulative[fromMiddle][b]) * min(bucketStart(b+1)-bucketStart(b), 1/o.hazard[fromMiddle][b])
	}
	for justRewound := range h.Rewinds {
		h.Plays[justRewound] *= kept
		over, ahead := 0.0, 0.0
		for b := buckets - 1; b >= 0; b-- {
			h.Rewinds[justRewound][b] *= kept
			here := h.Rewinds[justRewound][b] / (h.Plays[justRewound] + 100)
			o.rewindsOver[justRewound][b], over = over+here/2, over+here
			ahead += o.rewindsOver[justRewound][b] * (bucketStart(b+1) - bucketStart(b))
			o.rewindsAhead[justRewound][b] = ahead
		}
	}
	rebuildGapShares(&h.Gaps, &o.gapsOver, kept)
	o.rebuildCatchUp(h, kept)
	for phase := range phases {
		for class := range rateClasses {
			h.Chosen[phase][class].decay(kept)
		}
	}
}

func rebuildGapShares(counts, shares *[buckets]float64, kept float64) {
	sum := 0.0
	for b := buckets - 1; b >= 0; b-- {
		counts[b] *= kept
		shares[b], sum = sum+counts[b]/2, sum+counts[b]
	}
	for b := range shares {
		// Until there is evidence, a viewer is as likely to be gone as slow after two segments.
		prior := 1 / (1 + math.Pow(bucketStart(b)/8, 4))
		shares[b] = (shares[b] + prior) / (sum + 1)
	}
}

func (o *estimates) rebuildCatchUp(h *behaviour, kept float64) {
	joins := 1.0
	for b := range buckets {
		h.Joins[b] *= kept
		joins += h.Joins[b]
	}
	for behind := range buckets {
		o.catchUp[behind] = h.Joins[behind] / 2 / joins
		for b := behind + 1; b < buckets; b++ {
			if h.Joins[b] > 0 {
				o.catchUp[behind] += h.Joins[b] / joins * expNeg(o.cumulativeHazard(fromMiddle, (bucketStart(b)+bucketStart(b+1)-bucketStart(behind)-bucketStart(behind+1))/2))
			}
		}
	}
}
