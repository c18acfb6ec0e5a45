package forecast

import (
	"mproxy/admission"
	"mproxy/internal/baseline"
)

const (
	// The sample is halved when a rival holds more than maxRivalObjects objects.
	maxRivalObjects = 3000
	// A standing scores the policy against one rival. For each cache's worth of traffic, it changes by
	// standingGain times the amount by which the policy's lead in hit ratio exceeds wantedLead. The bounds leave
	// room for a long lead or lag to survive a short run of luck.
	wantedLead, standingGain = 0.015, 20
	minStanding, maxStanding = -1.0, 2.0
	// Once the policy is maxLag hits behind LRU, it acts as LRU for firstFallbackLength sampled requests. Each
	// further fallback is twice as long. Up to maxLeadCredit hits of an earlier lead offset a later lag.
	maxLag, maxLeadCredit                  = 50, 400
	firstFallbackLength, maxFallbackLength = 2 * maxRivalObjects, 1 << 20
	// rivalNominalSize is each rival's configured size. Its real capacity is set by declaring the rest as
	// overhead.
	rivalNominalSize = 1 << 60
)

// These constants index the rivals.
const (
	lru = iota
	s3fifo
	rivalCount
)

// rivals simulates general-purpose policies in small caches, on a hashed sample of the requests (Waldspurger and
// others, "Cache Modeling and Optimization using Miniature Simulations"). Charging for writes loses some hits, so
// the charges apply only to the extent that the policy stays ahead of these rivals.
type rivals struct {
	caches   [rivalCount]*admission.Controller
	standing [rivalCount]float64
	// One object in 2^halvings is sampled. sampled is roughly how many of them the LRU rival holds.
	halvings uint
	sampled  int64
	meanSize int64
	// lag is how many hits the policy is behind LRU. fallbackLeft is the number of sampled requests for which it
	// will still act as LRU, and fallbackLength is the length of the latest fallback.
	lag                          float64
	fallbackLeft, fallbackLength int
	request                      admission.Request
}

// newRivals starts with a standing of zero against LRU, so a new cache admits as freely as LRU does.
func newRivals() rivals {
	r := rivals{standing: [rivalCount]float64{s3fifo: maxStanding}}
	for i, policy := range [rivalCount]admission.NewPolicy{lru: baseline.LRU, s3fifo: baseline.S3FIFO} {
		r.caches[i] = admission.New(admission.Config{Disk: policy, DiskSize: rivalNominalSize})
	}
	return r
}

// simulate runs a sampled request through the rivals and updates the standings. capacity is that of the real
// cache.
func (r *rivals) simulate(s *admission.Segment, capacity int64) {
	if s.ID.With(1)&(1<<r.halvings-1) != 0 {
		return
	}
	size := r.estimateSize(s)
	capacity = max(capacity>>r.halvings, 1)
	r.request.ID, r.request.Size = s.ID, size
	missed := false
	for i, rival := range r.caches {
		rival.SetOverhead(admission.Disk, rivalNominalSize-capacity)
		lead := -wantedLead
		if s.Cached() {
			lead++
		}
		if rival.Lookup(&r.request).From == admission.Origin {
			rival.Admit(&r.request)
			missed = missed || i == lru
		} else {
			lead--
		}
		if i == lru {
			r.noteLag(-(lead + wantedLead) * min(float64(size)/float64(max(r.meanSize, 1)), 2))
		}
		// A small cache is judged over as many requests as a large one's sample.
		share := float64(size) / float64(max(capacity, maxRivalObjects*r.meanSize, size))
		r.standing[i] = min(max(r.standing[i]+lead*standingGain*share, minStanding), maxStanding)
	}
	if missed {
		r.resample()
	}
}

func (r *rivals) noteLag(hits float64) {
	const tolerated = 0.003
	if r.fallbackLeft > 0 {
		r.fallbackLeft--
		return
	}
	switch r.lag = max(r.lag+hits-tolerated, -maxLeadCredit); {
	case r.lag > maxLag:
		r.fallbackLength = min(max(2*r.fallbackLength, firstFallbackLength), maxFallbackLength)
		r.lag, r.fallbackLeft = 0, r.fallbackLength
	case r.lag == -maxLeadCredit:
		r.fallbackLength = 0
	}
}

// inLRUFallback reports whether the model has been so wrong that the policy must act as LRU for now.
func (r *rivals) inLRUFallback() bool { return r.fallbackLeft > 0 }

// estimateSize guesses the size of a miss, which the proxy learns only later.
func (r *rivals) estimateSize(s *admission.Segment) int64 {
	switch {
	case s.Size > 0:
		r.meanSize += (s.Size - r.meanSize) / 64
		return s.Size
	case s.File != nil && s.File.MeanSize > 0:
		return int64(s.File.MeanSize)
	}
	return r.meanSize
}

// resample counts an object that LRU has taken, and halves the sample if it holds too many.
func (r *rivals) resample() {
	if r.sampled = min(r.sampled+1, r.caches[lru].Stats().Disk.Segments); r.sampled > maxRivalObjects {
		r.halvings, r.sampled = r.halvings+1, r.sampled/2
	}
}

// writeChargeFactor returns the share of the write charges that applies, from 0 to 1. If the policy is behind
// S3-FIFO but not LRU, request frequency matters, and a small charge then helps.
func (r *rivals) writeChargeFactor() float64 {
	const smallCharge = 0.15
	standing := min(max(r.standing[lru], 0), max(r.standing[s3fifo], smallCharge), 1)
	return standing * standing
}
