package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/proxy/internal/diskread"
)

// upkeepInterval is how often the controller's clock advances in an idle cache, and how often checkpoints are
// taken. A crash loses up to this much of what the policies have learnt.
const upkeepInterval = time.Second

// runUpkeep does the store's periodic work until ctx ends.
func (s *Store) runUpkeep(ctx context.Context) {
	for sleep(ctx, upkeepInterval) {
		s.tick(s.opts.Now())
		s.checkpoint()
		s.memory.Trim()
	}
}

func (s *Store) tick(now time.Time) {
	defer s.recoverPanic()
	s.mu.Lock()
	defer s.unlock()
	s.account(0)
	s.apply(s.controller.Tick(Seconds(now)), 0, Entry{})
	for range 4 * entriesPerLock {
		if _, e, ok := s.unmanaged.GetOldest(); !ok || !e.Obsolete(now) {
			break
		}
		s.unmanaged.RemoveOldest()
	}
}

// checkpoint queues what the policies have learnt.
func (s *Store) checkpoint() {
	const maxBatches = 1000
	for i := 0; i < maxBatches && s.checkpointSome(); i++ { //nolint:revive // the condition does the work
	}
}

func (s *Store) checkpointSome() (more bool) {
	defer s.recoverPanic()
	s.mu.Lock()
	defer s.unlock()
	return s.anyWritable() && s.controller.CheckpointSome(s.saveNote, entriesPerLock/2)
}

func (s *Store) anyWritable() bool {
	return slices.ContainsFunc(s.volumes, func(v *volume) bool { return !v.failing() })
}

// Release writes what is queued and closes the disks, so that another process can open them. From then on nothing
// is cached, because that process's purges would not reach this store.
func (s *Store) Release() error {
	s.stop()
	disks := s.detachDisks()
	errs := make([]error, len(disks))
	var closing sync.WaitGroup
	for i, disk := range disks {
		closing.Go(func() { errs[i] = disk.Close() })
	}
	closing.Wait()
	return errors.Join(errs...)
}

func (s *Store) detachDisks() (disks []*diskstore.Store) {
	s.mu.Lock()
	defer s.unlock()
	if s.released {
		return nil
	}
	if s.anyWritable() {
		s.controller.Flush(s.saveNote)
	}
	s.released = true
	s.opened.Purge()
	for id, e := range s.held.entries { // the other process needs the memory
		s.held.take(id)
		s.release(e.Body)
	}
	for _, v := range s.volumes {
		if v.store != nil {
			disks = append(disks, v.store)
		}
	}
	return disks
}

// Close calls Release, and then frees the store's memory.
func (s *Store) Close() error {
	err, stopped := s.Release(), make(chan struct{})
	go func() {
		s.background.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(diskread.Timeout): // a disk hangs
	}
	return errors.Join(err, s.memory.Close())
}

// SetBandwidth changes the combined budget of the disks. It also changes each disk's own budget, if cfg has the
// same number of disks as before.
func (s *Store) SetBandwidth(cfg *admission.Config) {
	s.mu.Lock()
	defer s.unlock()
	for i := 0; i < len(s.volumes) && len(cfg.Volumes) == len(s.volumes); i++ {
		s.controller.SetVolumeBandwidth(i, cfg.Volumes[i].Bandwidth, cfg.Volumes[i].WriteBandwidth)
	}
	s.controller.SetBandwidth(cfg.Bandwidth, cfg.WriteBandwidth)
}
