package admission

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Estimator is a way to estimate a file's access frequency (Almeida, section 2.1).
type Estimator uint8

// The estimators.
const (
	// AgedCounts counts requests, weighted by the fraction of the file that each
	// reads, and lets the count fade exponentially.
	AgedCounts Estimator = iota
	// MeanTime inverts a weighted mean of the times between viewers.
	MeanTime
	// KDistance divides k by the time since the k-th latest viewer.
	KDistance
)

var estimatorNames = []string{"aged-counts", "mean-time", "k-distance"}

// String returns the estimator's name.
func (e Estimator) String() string { return estimatorNames[e] }

// ParseEstimator returns the estimator with the given name.
func ParseEstimator(name string) (Estimator, error) {
	if i := slices.Index(estimatorNames, name); i >= 0 {
		return Estimator(i), nil
	}
	return 0, fmt.Errorf("%q is not an estimator; use one of %s", name, strings.Join(estimatorNames, ", "))
}

const (
	// Counts halve in a day, which spans the daily cycle. They also halve each
	// time the traffic would have filled the cache 16 times, so that a busy
	// cache follows a change as soon as it has the evidence.
	halfLifeSeconds = 24 * 3600
	halfLifeFills   = 16
	// latestWeight is the latest gap's share in MeanTime.
	latestWeight = 0.25
	// kDistance is the k of KDistance. Almeida cites LRU-3 as the best LRU-k.
	kDistance = 3
)

// popularity is a file's history, for every estimator.
type popularity struct {
	count    float64            // segment requests, faded to countAge
	countAge float64            // the clock's age when count was last brought up to date
	meanGap  float64            // seconds between viewers; zero before the second
	arrivals [kDistance]float64 // the latest first; zero where there was none
}

// fading is the clock by which counts fade.
type fading struct {
	age    float64 // half-lives so far
	window float64 // the seconds that the faded counts stand for
}

func (f *fading) advance(seconds, halfLives float64) {
	f.age += halfLives
	if x := halfLives * math.Ln2; x < 1e-3 { // spares the hot path an exponential
		f.window = f.window*(1-x) + seconds
	} else {
		f.window = f.window*math.Exp(-x) + seconds*-math.Expm1(-x)/x
	}
}

func (p *popularity) countAt(age float64) float64 {
	if x := (age - p.countAge) * math.Ln2; x < 1e-3 {
		return p.count * (1 - x)
	}
	return p.count * math.Exp2(p.countAge-age)
}

func (p *popularity) observe(now, age float64, arrived bool) {
	p.count, p.countAge = p.countAt(age)+1, age
	if !arrived {
		return
	}
	if latest := p.arrivals[0]; latest != 0 {
		gap := max(now-latest, 1e-3)
		if p.meanGap == 0 {
			p.meanGap = gap
		}
		p.meanGap += latestWeight * (gap - p.meanGap)
	}
	copy(p.arrivals[1:], p.arrivals[:])
	p.arrivals[0] = now
}

// Frequency estimates how many times a second a file is played through.
func (t *Tier) Frequency(f *File) float64 {
	c, p := t.c, &f.popularity
	if c.cfg.TrueFrequency != nil {
		return c.cfg.TrueFrequency(f.ID)
	}
	switch oldest := p.arrivals[kDistance-1]; {
	case c.cfg.Estimator == MeanTime && p.meanGap > 0:
		// A silence longer than the mean counts as if a viewer had just ended it.
		return 1 / max(p.meanGap, p.meanGap+latestWeight*(c.now-p.arrivals[0]-p.meanGap))
	case c.cfg.Estimator == KDistance && oldest != 0:
		return kDistance / max(c.now-oldest, 1e-3)
	}
	// The other estimators also start from counts, until they have enough viewers.
	return p.countAt(c.fading.age) / f.span() / t.History()
}

// History returns the seconds of past requests that Frequency rests on. It is
// infinite if the true frequencies are known.
func (t *Tier) History() float64 {
	if t.c.cfg.TrueFrequency != nil {
		return math.Inf(1)
	}
	return max(t.c.fading.window, 1e-3)
}
