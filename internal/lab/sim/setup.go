package sim

import (
	"math"

	"mproxy/admission"
	"mproxy/internal/policies"
	"mproxy/segments"
)

// Setup is one cache to simulate.
type Setup struct {
	// Policy is a name as the user typed it, and Tuning the policies' settings.
	Policy string
	Tuning policies.Options
	// Config has the sizes and the budget. Its policies are filled in from Policy.
	Config admission.Config
	// DiskOverhead is the part of the disk's size that holds no segment.
	DiskOverhead int64
	// Nodes, if above one, is the number of such caches. Requests go to them by
	// title, or else in turn.
	Nodes   int
	ByTitle bool
	// Fleet lets a miss take a hop to the node that first missed its title, as serve does with --fleet.
	Fleet bool
}

// Start returns the cache, and the workload as it must be played through it.
func (s Setup) Start(w Workload, window Window) (*Cache, Workload, error) {
	s.Tuning.Simulated = true
	if policies.SeesFuture(s.Policy) {
		w, s.Tuning.NextUse = lookAhead(w)
	}
	if err := policies.Apply(&s.Config, s.Policy, s.Tuning); err != nil {
		return nil, nil, err
	}
	return newCache(s, window), w, nil
}

// Run plays a workload through the cache.
func (s Setup) Run(w Workload, window Window) (Result, error) {
	c, w, err := s.Start(w, window)
	if err != nil {
		return Result{}, err
	}
	for e := range w {
		c.Play(e)
	}
	return c.Result(), nil
}

// lookAhead reads a workload ahead. While the returned workload is played, nextUse
// gives the number of the event that will next ask for a segment.
func lookAhead(w Workload) (_ Workload, nextUse func(segments.ID) float64) {
	var next []uint32 // by event; zero if there is none
	upcoming := map[segments.ID]uint32{}
	for e := range w {
		if e.Fate == ByPolicy {
			last, seen := upcoming[e.ID]
			upcoming[e.ID] = uint32(len(next))
			if seen {
				next[last] = uint32(len(next))
			}
		}
		next = append(next, 0)
	}
	played := func(yield func(*Event) bool) {
		i := 0
		for e := range w {
			if i == len(next) { // reading ahead was cut short
				return
			}
			upcoming[e.ID], i = next[i], i+1
			if !yield(e) {
				return
			}
		}
	}
	return played, func(id segments.ID) float64 {
		if n := upcoming[id]; n != 0 {
			return float64(n)
		}
		return math.Inf(1)
	}
}
