package store

import (
	"errors"

	"mproxy/diskstore"
	"mproxy/segments"
)

// This file checks each disk for damaged bodies.

const (
	// The scrubber checks up to scrubBytes each second, and counts each body as at least minScrubCharge. After a
	// whole pass it pauses for ten times as long as the pass took, within these bounds in seconds.
	scrubBytes, minScrubCharge       = 8 << 20, 64 << 10
	minScrubPause, maxScrubPause int = 10, 24 * 3600
)

// scrubber tracks the progress of checking a disk for damaged bodies.
type scrubber struct {
	next uint64
	// elapsed is the seconds spent on this pass, and pause the seconds left before the next pass.
	elapsed, pause int
}

// scrub checks the next few bodies, as long as the disk has unused bandwidth in its budget.
func (s *Store) scrub(v *volume, at *scrubber) {
	if at.pause--; at.pause > 0 {
		return
	}
	at.elapsed++
	for left := int64(scrubBytes); left > 0; {
		e, err := v.store.Next(at.next)
		if err != nil {
			*at = scrubber{pause: min(max(10*at.elapsed, minScrubPause), maxScrubPause)}
			return
		}
		lease, idle := s.readIfIdle(v, e)
		if !idle {
			return
		}
		at.next, left = e.ID+1, left-max(e.Size, minScrubCharge)
		if err := s.verify(v, &lease); err != nil {
			s.setTrouble(v, err)
			return
		}
	}
}

// verify reads a body, and drops it if it is damaged or unreadable. It returns any fault of the disk.
func (s *Store) verify(v *volume, l *Lease) error {
	err := v.call(func() error { return v.store.Verify(uint64(l.id)) })
	damaged := errors.Is(err, diskstore.ErrDamaged)
	if !damaged && !diskstore.IsFault(err) {
		return nil
	}
	if !errors.Is(err, diskstore.ErrUnmounted) && s.dropDamaged(l) {
		s.warn("a cached body is damaged; it will be fetched again", err)
	}
	if damaged {
		return nil
	}
	return err
}

func (s *Store) readIfIdle(v *volume, e diskstore.Summary) (Lease, bool) {
	s.mu.Lock()
	defer s.unlock()
	id := segments.ID(e.ID)
	return Lease{id: id, stamp: *s.stamp(id)}, s.controller.ReadIfIdle(v.index, Seconds(s.opts.Now()), e.Size)
}

func (s *Store) dropDamaged(l *Lease) bool {
	s.mu.Lock()
	defer s.unlock()
	if _, replaced := s.unwritten.entries[l.id]; replaced || s.overtaken(l) || s.controller.VolumeOf(l.id) < 0 {
		return false
	}
	s.forget(l.id)
	return true
}
