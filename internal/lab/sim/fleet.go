package sim

import (
	"cmp"

	"mproxy/admission"
	"mproxy/internal/hops"
	"mproxy/segments"
)

// fleet is what the nodes of a simulated fleet share.
type fleet struct {
	owners map[segments.ID]*admission.Controller
	hops   map[*admission.Controller]*hops.Counter
}

func newFleet() *fleet {
	return &fleet{map[segments.ID]*admission.Controller{}, map[*admission.Controller]*hops.Counter{}}
}

// owner returns the other node to which a miss would hop, or nil. The first node to be asked for a title becomes its owner. The fleet may be nil.
func (f *fleet) owner(node *admission.Controller, e *Event) *admission.Controller {
	if f == nil {
		return nil
	}
	title := cmp.Or(e.Place.Title, e.ID)
	if f.owners[title] = cmp.Or(f.owners[title], node); f.owners[title] == node {
		return nil
	}
	return f.owners[title]
}

// shouldCopy reports whether a node keeps what a hop has brought.
func (f *fleet) shouldCopy(node *admission.Controller, e *Event) bool {
	if f.hops[node] == nil {
		f.hops[node] = hops.NewCounter()
	}
	return f.hops[node].IsHot(e.ID, e.Now) || e.Place.Live
}

// hop plays an event at the node that has its title. It returns where that serves it from, and the bytes that its disk writes.
func hop(owner *admission.Controller, e *Event) (from admission.Level, moved int64) {
	e.Elsewhere = false
	plan := owner.Lookup(&e.Request)
	from, moved = plan.From, diskBytes(plan)
	if from == admission.Origin && plan.Unread == admission.Admitted {
		moved += diskBytes(owner.Admit(&e.Request))
	}
	return from, moved
}
