package store

import (
	"context"
	"fmt"
	"slices"

	"mproxy/admission"
	"mproxy/proxy/internal/object"
)

// Presence is where a piece is, and how much room there is to fetch it.
type Presence struct {
	Stored, Fetching bool
	// Flights counts all running fetches. Spare is set while memory is not short.
	Flights int
	Spare   bool
}

// Presence looks for a piece without reading it.
func (s *Store) Presence(piece object.Piece) Presence {
	id := piece.ID()
	s.mu.Lock()
	defer s.unlock()
	return Presence{
		Stored: s.controller.Where(id) != admission.Origin, Fetching: s.flights[id] != nil,
		Flights: len(s.flying), Spare: s.memory.Used() < s.opts.Cache.MemorySize+workingFloor/2,
	}
}

// Explanation is what the policies make of a piece.
type Explanation struct {
	admission.Explanation
	// Verdicts has what each tier said when it was last offered, if Offered is set.
	Verdicts [admission.Origin]admission.Reason
	Offered  bool
	// Disk is the folder that has it, if any.
	Disk string
}

// Explain describes a piece, and changes nothing.
func (s *Store) Explain(r *admission.Request) Explanation {
	s.mu.Lock()
	defer s.unlock()
	e := Explanation{Explanation: s.controller.Explain(r.ID, &r.Place)}
	if i := s.controller.VolumeOf(r.ID); i >= 0 {
		e.Disk = s.volumes[i].Path
	}
	e.Verdicts, e.Offered = s.verdicts.Peek(r.ID)
	return e
}

// TopTitles returns pictures of the n most played titles.
func (s *Store) TopTitles(n int) []admission.TitleView {
	s.mu.Lock()
	defer s.unlock()
	return s.controller.TopTitles(n)
}

// Stats are the store's state and running totals.
type Stats struct {
	Cache admission.Stats
	Disks []DiskStats
	// DiskFailing is set if any of them is.
	DiskFailing bool
	// Unwritten is the bytes that wait for the disk.
	Unwritten int64
}

// Stats returns a snapshot.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.unlock()
	stats := Stats{Cache: s.controller.Stats()}
	for _, v := range s.volumes {
		d := s.statsOf(v)
		stats.Disks, stats.DiskFailing, stats.Unwritten = append(stats.Disks, d), stats.DiskFailing || d.Failing, stats.Unwritten+d.unwritten
	}
	return stats
}

// Flights returns how many fetches are running, and how many requests have joined them.
func (s *Store) Flights() (running, joined int) {
	s.mu.Lock()
	defer s.unlock()
	for f := range s.flying {
		joined += f.joined
	}
	return len(s.flying), joined
}

// Sync waits until all that has been stored and dropped is durable.
func (s *Store) Sync(ctx context.Context) error {
	for _, v := range s.readyVolumes() {
		if err := v.store.Sync(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) readyVolumes() []*volume {
	s.mu.Lock()
	defer s.unlock()
	return slices.DeleteFunc(slices.Clone(s.volumes), func(v *volume) bool { return !v.ready() })
}

// Leaks describes what is still held although no request or fetch is running. It is for tests, after Close.
func (s *Store) Leaks() error {
	s.mu.Lock()
	defer s.unlock()
	counted := int64(0)
	for _, e := range s.unmanaged.Values() {
		counted += e.Footprint() + e.Body.Size
	}
	counted -= s.unmanagedBytes
	s.unmanaged.Purge()
	for id, e := range s.unwritten.entries {
		s.unwritten.take(id)
		s.release(e.Body)
	}
	s.unlock() // This frees those bodies, unless a lease or a source still holds them.
	s.mu.Lock()
	if len(s.flying)+len(s.flights)+len(s.watches) > 0 || counted != 0 || s.memory.Used() != 0 {
		return fmt.Errorf("%d flights (%d joinable), %d open responses, %d bytes of bodies, and %d bytes miscounted",
			len(s.flying), len(s.flights), len(s.watches), s.memory.Used(), counted)
	}
	return nil
}
