package store

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"syscall"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/units"
	"mproxy/proxy/internal/diskread"
	"mproxy/segments"
)

// This file looks after each disk: it sets the disk aside while it fails, and keeps it within the room on its
// file system.

const (
	// syncTimeout is how long upkeep waits for a disk's writes, and how long a purge waits for a disk that refuses them.
	syncTimeout = 3 * time.Second
	// A twentieth of the cache's size, within these bounds, is left free on the file system.
	minFreeSpace, maxFreeSpace = diskstore.MinFreeSpace, 1 << 30
)

// sync waits up to syncTimeout for what is queued to be durable.
func (v *volume) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	return v.store.Sync(ctx)
}

// watchDisks sets aside the disks that hang. It never calls a disk, so it cannot hang itself.
func (s *Store) watchDisks(ctx context.Context) {
	defer s.recoverPanic()
	for len(s.volumes) > 0 && sleep(ctx, diskread.WatchInterval) {
		for _, v := range s.volumes {
			if hung := v.gate.Watch(); s.isReady(v) && (hung || v.store.Hung()) {
				s.setTrouble(v, diskread.ErrHung)
			}
		}
	}
}

func (s *Store) setTrouble(v *volume, err error) {
	s.mu.Lock()
	defer s.unlock()
	s.setAside(v, err)
}

func (s *Store) setAside(v *volume, err error) {
	if v.ready() {
		go s.opts.Logger.Error("a disk is set aside until it works", "dir", v.Path, "error", err) // off the lock
		s.opened.Purge()                                                                          // Open bodies would keep an unmounted drive busy.
	}
	v.trouble = err
	s.controller.SetVolumeFailing(v.index, true)
}

// checkHealth sets aside a disk that is not mounted. Once a disk works again, it applies the purges that the disk missed
// and returns it to service. It reports whether the disk is ready.
func (s *Store) checkHealth(ctx context.Context, v *volume) bool {
	if err := v.call(v.store.CheckMount); diskstore.IsFault(err) {
		s.setTrouble(v, err)
		return false
	}
	if s.volumeStats(v).Problem == "" && v.remounts == v.store.Remounts() {
		return true
	}
	if !s.works(ctx, v) || s.dropStrays(v) != nil {
		return false
	}
	for pending, done := s.tryMarkReady(v); !done; pending, done = s.tryMarkReady(v) {
		if err := s.applyPending(v, pending); err != nil {
			s.deferFullPurge(v)
			return false
		}
	}
	s.opts.Logger.Info("a disk works again", "dir", v.Path)
	return true
}

// works reports whether a disk takes writes, and gives back both a new body and an old one.
func (s *Store) works(ctx context.Context, v *volume) bool {
	if v.gate.Hung() || v.store.Hung() || v.store.Stalled() || v.sync(ctx) != nil || v.call(v.store.Probe) != nil {
		return false
	}
	e, err := v.store.Next(rand.Uint64())
	if err != nil {
		e, err = v.store.Next(0)
	}
	if err != nil {
		return !diskstore.IsFault(err)
	}
	return s.verify(v, new(s.leaseOf(segments.ID(e.ID)))) == nil
}

func (s *Store) leaseOf(id segments.ID) Lease {
	s.mu.Lock()
	defer s.unlock()
	return Lease{id: id, stamp: *s.stamp(id)}
}

// dropStrays removes, from a drive that has been mounted again, the entries that were dropped while it was away.
func (s *Store) dropStrays(v *volume) error {
	remounts := v.store.Remounts()
	if remounts == v.remounts {
		return nil
	}
	err := v.store.Scan(func(e diskstore.Summary) {
		s.mu.Lock()
		defer s.unlock()
		if s.controller.VolumeOf(segments.ID(e.ID)) != v.index {
			v.store.Remove(e.ID)
		}
	})
	if err == nil {
		v.remounts = remounts
	}
	return err
}

// tryMarkReady marks a disk as ready if it has no pending purges. Otherwise it hands them to the caller to apply.
func (s *Store) tryMarkReady(v *volume) (pending pendingPurges, done bool) {
	s.mu.Lock()
	defer s.unlock()
	pending, v.pending = v.pending, pendingPurges{}
	if done = len(pending.keys)+len(pending.prefixes)+len(pending.labels) == 0; done {
		v.trouble = nil
		s.account(0)
		s.saveStaleBefore()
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
		// A size far above the file system's must not set all of that aside.
		spare = min(spare, max(int64(fs.Blocks)*int64(fs.Bsize)/20, minFreeSpace)) //nolint:unconvert // their types vary by system
		return int64(fs.Bavail)*int64(fs.Bsize) - spare                            //nolint:unconvert // their types vary by system
	}
	if room() < 0 && !v.store.Failing() { // evicted bodies may not have been deleted yet
		_ = v.sync(ctx) // a failure shows in Failing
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

// call makes a call to the disk in a turn at its gate, so that a hang is noticed.
func (v *volume) call(read func() error) error {
	turn, err := v.gate.Enter(nil)
	if err != nil {
		return err
	}
	defer turn.Leave()
	return read()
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
