package baseline

import (
	"math"

	"mproxy/admission"
	"mproxy/segments"
)

// ranked evicts the segment with the highest rank.
type ranked struct {
	tier    *admission.Tier
	ranking *admission.Ranking
	// observe hears of each request, and rank is asked afterwards.
	observe func(*admission.Segment)
	rank    func(*admission.Segment) float64
	// mayDecline lets it refuse a segment that would be the first to go.
	mayDecline bool
}

func (p *ranked) Observe(a *admission.Access) {
	if p.observe != nil {
		p.observe(a.Segment)
	}
	if p.tier.Holds(a.Segment) {
		p.Added(a.Segment)
	}
}

func (p *ranked) Admit(a *admission.Access) admission.Reason {
	rank := p.rank(a.Segment)
	if p.mayDecline && math.IsInf(rank, 1) {
		return admission.Unpopular
	}
	for p.tier.Cost(a.Segment) > p.tier.Free() {
		if _, highest := p.ranking.Top(); p.mayDecline && highest <= rank {
			return admission.Unpopular
		}
		p.Shed()
	}
	return admission.Admitted
}

func (p *ranked) Added(s *admission.Segment)   { p.ranking.Set(s, p.rank(s)) }
func (p *ranked) Removed(s *admission.Segment) { p.ranking.Remove(s) }

func (p *ranked) Shed() {
	top, _ := p.ranking.Top()
	p.tier.Evict(top)
}

// Belady returns the policy that evicts what is next wanted furthest ahead. Unlike
// every other, it is told the future: nextUse ranks a segment's next request, and is
// infinite if there is none. With unequal sizes it is close to optimal, not exactly so.
func Belady(nextUse func(segments.ID) float64) admission.NewPolicy {
	return func(t *admission.Tier) admission.Policy {
		rank := func(s *admission.Segment) float64 { return nextUse(s.ID) }
		return &ranked{tier: t, ranking: admission.NewRanking(t), rank: rank, mayDecline: true}
	}
}

// MRU returns the policy that evicts the most recently used.
func MRU(t *admission.Tier) admission.Policy {
	uses := 0.0
	return &ranked{
		tier: t, ranking: admission.NewRanking(t),
		observe: func(*admission.Segment) { uses++ }, rank: func(*admission.Segment) float64 { return uses },
	}
}

// LRUK returns LRU-2, which evicts by the time of the use before last. Those used
// only once go first, the oldest first. It remembers every segment, so it is only
// for simulation.
func LRUK(t *admission.Tier) admission.Policy {
	const usedOnce = 1 << 52
	uses, history := 0.0, map[segments.ID][2]float64{}
	return &ranked{
		tier: t, ranking: admission.NewRanking(t),
		observe: func(s *admission.Segment) {
			uses++
			history[s.ID] = [2]float64{uses, history[s.ID][0]}
		},
		rank: func(s *admission.Segment) float64 {
			if h := history[s.ID]; h[1] == 0 {
				return usedOnce - h[0]
			}
			return -history[s.ID][1]
		},
	}
}
