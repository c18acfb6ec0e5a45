package admission

import "mproxy/segments"

// Request is a viewer's wish for a segment.
type Request struct {
	// Now is the time in seconds since any fixed moment. If it goes back, the
	// controller's clock stands still.
	Now float64
	// ID names the body, and Size is its length. Lookup needs no Size.
	ID   segments.ID
	Size int64
	// Extra is the bytes of its key and header, which Admit charges for if they are unusually many.
	Extra int64
	// Place and Viewer come from package segments.
	Place  segments.Place
	Viewer segments.ID
	// Partial is set if the viewer stops short of the body's end, and so is
	// likely to ask for it again.
	Partial bool
	// Prefetched tells Admit that no viewer has asked yet. The body waits in memory for
	// one, and only then is it offered to the policies.
	Prefetched bool
	// Wanted tells Admit to put the body on disk whatever the policy thinks of it. The
	// caller keeps to the budget, by waiting for WriteDelay first.
	Wanted bool
	// Elsewhere tells Lookup that another cache keeps this title, so a miss will seldom be offered to Admit.
	Elsewhere bool
}

// Plan is the controller's answer. It is valid until the controller is next called.
type Plan struct {
	// From is where to read the body, after Wait seconds.
	From Level
	Wait float64
	// Unread says why a body that is on disk must come from the origin.
	Unread Reason
	// Refused says, by Level, why each tier did not keep the body.
	Refused [levels]Reason
	// Actions change what the tiers hold. They must be carried out in order.
	Actions []Action
}

// Action is one change to a tier.
type Action struct {
	Verb  Verb
	Level Level
	*Segment
}

// Verb is what an Action does.
type Verb uint8

// The verbs. A body to be kept is the request's own, or else is in the other tier.
const (
	Keep Verb = iota
	Drop
	// Spill is Keep on disk for several bodies, which are in memory, in one write.
	// The actions of one batch are adjacent, and no other Spill is.
	Spill
	// Load is Keep in memory for the bodies of one spilled batch.
	Load
)

func (p *Plan) add(verb Verb, level Level, s *Segment) {
	p.Actions = append(p.Actions, Action{verb, level, s})
}
