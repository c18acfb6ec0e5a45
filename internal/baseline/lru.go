// Package baseline holds the general-purpose policies that mproxy's own are measured against.
package baseline

import "mproxy/admission"

type lru struct {
	tier  *admission.Tier
	queue *admission.Queue[struct{}]
}

// LRU returns the policy that admits everything and evicts the least recently used.
func LRU(t *admission.Tier) admission.Policy { return newLRU(t) }

func newLRU(t *admission.Tier) *lru { return &lru{t, admission.NewQueue[struct{}](t)} }

func (p *lru) Observe(a *admission.Access) {
	if p.tier.Holds(a.Segment) {
		p.queue.Push(a.Segment, struct{}{})
	}
}

func (p *lru) Admit(a *admission.Access) admission.Reason {
	return p.tier.MakeRoom(a.Segment)
}
func (p *lru) Added(s *admission.Segment)   { p.queue.Push(s, struct{}{}) }
func (p *lru) Removed(s *admission.Segment) { p.queue.Remove(s) }
func (p *lru) Shed()                        { p.tier.Evict(p.queue.Oldest()) }
