package sim

import (
	"mproxy/admission"
	"mproxy/internal/policies"
)

// Setup is one cache to simulate.
type Setup struct {
	// Policy is a name as the user typed it, and Tuning the policies' settings.
	Policy string
	Tuning policies.Options
	// Config has the sizes and the budget. Its policies are filled in from Policy.
	Config admission.Config
}

// Start returns the cache, and the workload as it must be played through it.
func (s Setup) Start(w Workload, window Window) (*Cache, Workload, error) {
	s.Tuning.Simulated = true
	if err := policies.Apply(&s.Config, s.Policy, s.Tuning); err != nil {
		return nil, nil, err
	}
	return New(s.Policy, s.Config, window), w, nil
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
