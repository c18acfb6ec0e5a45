package decide

import (
	"fmt"
	"time"

	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
)

// Statement is a fact in words.
type Statement struct {
	evidence.Fact
	Says string
	// Class is the guess that it is about, if any, and Refuted is set while that is stopped.
	Class   object.GuessClass
	Refuted bool
}

// Evidence returns the facts that the request would meet.
func (s *State) Evidence() []Statement {
	var all []Statement
	add := func(key evidence.Key, ifHolds, otherwise string) {
		f := s.known(key)
		if says := map[bool]string{true: ifHolds, false: otherwise}[f.Holds]; f.Known() && says != "" {
			all = append(all, Statement{Fact: f, Says: says})
		}
	}
	add(s.urlKey(evidence.Uncached), "its last response was not stored: "+s.WhyUncached().Meaning(), "")
	add(s.urlKey(evidence.Private), "its last response was for one viewer, so nobody waits for another's", "")
	add(s.urlKey(evidence.ExactRanges), "ranges of it are fetched as they are asked for, and not in blocks", "")
	add(s.urlKey(evidence.Changed), "it has lately changed its version", "")
	add(s.urlKey(evidence.Outage), "the origin has failed two viewers of it, so all share that failure", "")
	add(s.OpenKey(), "the origin gives it to a viewer without credentials", "the origin does not give it to a viewer without credentials")
	add(s.linkKey(), "the origin accepts this link after the time that looks like its expiry", "")
	for class := object.NoGuess + 1; class < object.GuessClasses; class++ {
		if f := s.known(s.GuessKey(class)); f.Known() {
			all = append(all, s.stateGuess(f, class))
		}
	}
	return all
}

func (s *State) stateGuess(f evidence.Fact, class object.GuessClass) Statement {
	r, says := f.Record, fmt.Sprintf("%v like %s", class, s.Shape())
	switch {
	case s.isRefuted(r):
		f.Until, says = r.RefutedUntil, says+" are not reused, since "+f.Text+" in a test"
	case r.Agreements == 0:
		says += " have yet to pass a test"
	case class == object.KnownMedia, class == object.LiveManifest, class == object.Refusal:
		says += fmt.Sprintf(" were the same in %d tests", r.Agreements)
	default:
		says += fmt.Sprintf(" were the same in %d tests, and are served untested for %v", r.Agreements, EarnedLifetime(r).Round(time.Second))
	}
	return Statement{f, says, class, s.isRefuted(r)}
}
