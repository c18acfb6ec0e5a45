package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"syscall"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/units"
	"mproxy/segments"
)

// This file looks after each disk: it sets the disk aside while it fails, keeps it within the room on its file
// system, and checks it for damaged bodies.

const (
	// diskReadTimeout is how long a request waits for a disk before it asks the origin.
	diskReadTimeout = 2 * time.Second
	// A twentieth of the cache's size, within these bounds, is left free on the file system.
	minFreeSpace, maxFreeSpace = 4 << 20, 1 << 30
	// The scrubber checks up to scrubBytes each second, and counts each body as at least minScrubCharge. After a
	// whole pass it pauses for ten times as long as the pass took, within these bounds in seconds.
	scrubBytes, minScrubCharge       = 8 << 20, 64 << 10
	minScrubPause, maxScrubPause int = 10, 24 * 3600
)

var errHung = errors.New("the disk does not answer")

func (s *Store) setTrouble(v *volume, err error) {
	s.mu.Lock()
	defer s.unlock()
	s.setAside(v, err)
}

func (s *Store) setAside(v *volume, err error) {
	if v.ready() {
		go s.opts.Logger.Error("a disk is set aside until it works", "dir", v.Path, "error", err) // off the lock
	}
	v.trouble = err
	s.controller.SetVolumeFailing(v.index, true)
}

// checkHealth sets aside a disk that hangs. Once a disk works again, it applies the purges that the disk missed
// and returns it to service. It reports whether the disk is ready.
func (s *Store) checkHealth(ctx context.Context, v *volume) bool {
	if v.store.Hung() {
		s.setTrouble(v, errHung)
		return false
	}
	if s.volumeStats(v).Problem == "" {
		return true
	}
	if v.store.Probe() != nil || v.store.Sync(ctx) != nil {
		return false
	}
	for pending, done := s.tryMarkReady(v); !done; pending, done = s.tryMarkReady(v) {
		if err := s.eraseFrom(v, "", func(e diskstore.Summary) bool { return pending.has(e.Key) }, nil); err != nil {
			s.deferFullPurge(v)
			return false
		}
	}
	s.opts.Logger.Info("a disk works again", "dir", v.Path)
	return true
}

// tryMarkReady marks a disk as ready if it has no pending purges. Otherwise it hands them to the caller to apply.
func (s *Store) tryMarkReady(v *volume) (pending pendingPurges, done bool) {
	s.mu.Lock()
	defer s.unlock()
	pending, v.pending = v.pending, pendingPurges{}
	if done = len(pending.keys)+len(pending.prefixes) == 0; done {
		v.trouble = nil
		s.account(0)
	}
	return pending, done
}

func (s *Store) deferFullPurge(v *volume) {
	s.mu.Lock()
	defer s.unlock()
	v.pending.add(Selection{})
}

// fitToFileSystem shrinks a disk to what its file system has room for, and lets it grow back.
func (s *Store) fitToFileSystem(ctx context.Context, v *volume) {
	var fs syscall.Statfs_t
	before := s.volumeStats(v)
	spare, usual := min(max(before.Size/20, minFreeSpace), maxFreeSpace), diskstore.Overhead(before.Size)
	room := func() int64 {
		if syscall.Statfs(v.Path, &fs) != nil || fs.Blocks == 0 {
			return math.MaxInt64 / 2
		}
		return int64(fs.Bavail)*int64(fs.Bsize) - spare //nolint:unconvert // their types vary by system
	}
	if room() < 0 && !v.store.Failing() { // evicted bodies may not have been deleted yet
		_ = v.store.Sync(ctx) // a failure shows in Failing
	}
	target := min(max(before.Size-s.volumeStats(v).written()-room(), usual), before.Size)
	if before.Overhead == usual && target > usual+spare {
		s.warn("the file system would fill before the cache does; keeping to what fits",
			fmt.Errorf("%s has room for %s of %s", v.Path, units.Size(before.Size-target), units.Size(before.Size)))
	}
	for done := false; !done; {
		done = s.shrinkTowards(v, target)
	}
}

// shrinkTowards moves a disk's overhead towards target, in a step that causes only a few evictions. It reports
// whether target was reached.
func (s *Store) shrinkTowards(v *volume, target int64) bool {
	s.mu.Lock()
	defer s.unlock()
	now := s.controller.VolumeStats(v.index)
	step := min(target, max(now.Overhead, now.Size-now.Used)+1+now.Used/max(now.Segments, 1)*entriesPerLock/4)
	s.controller.SetVolumeOverhead(v.index, step)
	s.apply(s.controller.Tick(Seconds(s.opts.Now())), 0, Entry{})
	return step == target
}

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
		if err := v.store.Verify(e.ID); errors.Is(err, diskstore.ErrDamaged) && s.dropDamaged(&lease) {
			s.warn("a cached body is damaged; it will be fetched again", err)
		}
		at.next, left = e.ID+1, left-max(e.Size, minScrubCharge)
	}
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
	if _, replaced := s.unwritten[l.id]; replaced || s.overtaken(l) || s.controller.VolumeOf(l.id) < 0 {
		return false
	}
	s.forget(l.id)
	return true
}

// DiskStats are one disk's state and running totals.
type DiskStats struct {
	admission.VolumeStats
	Path string
	// Loading is set while its index is being read, and Failing while it takes no writes.
	Loading, Failing bool
	// Problem is why it is set aside, if it is.
	Problem   string
	unwritten int64
}

// Short returns the part of the disk's size that its file system has no room for.
func (d DiskStats) Short() int64 { return max(d.Overhead-diskstore.Overhead(d.Size), 0) }

func (d DiskStats) written() int64 { return d.Used - d.unwritten }

func (s *Store) volumeStats(v *volume) DiskStats {
	s.mu.Lock()
	defer s.unlock()
	return s.statsOf(v)
}

func (s *Store) statsOf(v *volume) DiskStats {
	d := DiskStats{VolumeStats: s.controller.VolumeStats(v.index), Path: v.Path, Loading: !v.loaded && v.trouble == nil, unwritten: v.unwrittenBytes}
	d.Failing = v.failing() && !d.Loading
	if v.trouble != nil {
		d.Problem = v.trouble.Error()
	}
	return d
}
