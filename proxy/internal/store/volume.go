package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/descriptors"
	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

const (
	// reopenInterval is how often a disk that could not be opened is tried again. awaitInterval is used instead
	// for a disk that the previous process is about to release.
	reopenInterval, awaitInterval = 5 * time.Second, 10 * time.Millisecond
	// maxAwait bounds the wait for the previous process, since the folder may belong to an unrelated mproxy.
	maxAwait = 15 * time.Second
	// Writes are gathered into batches of up to a sixteenth of the memory size, within these bounds.
	minWriteBatch, maxWriteBatch = 1 << 20, 16 << 20
	// entriesPerLock bounds the entries that are processed each time the lock is held.
	entriesPerLock = 512
)

// Disk is a folder for one of the cache's volumes.
type Disk struct {
	Path  string
	Fault func(write bool) error
}

// volume is the store's state for one disk. The store's lock guards the fields from store on.
type volume struct {
	Disk
	index int
	gate  *diskread.Gate
	// mountPoint is where its drive was at the start, and remounts is the store's count of them when it was last
	// taken back. Only the disk's own goroutine uses them.
	mountPoint string
	remounts   int64
	// tried is closed when the first attempt to open the disk has ended. failure is that attempt's error.
	tried   chan struct{}
	failure error
	// notes is cancelled, by notesRead, once the disk's notes have been read or have proved unreadable.
	notes     context.Context
	notesRead context.CancelFunc

	// store is set once the disk is open. restoring is set when the controller starts to learn the disk's
	// contents, and loaded when it knows them all.
	store             *diskstore.Store
	restoring, loaded bool
	// trouble is the reason why the disk is set aside, or nil. A disk that is set aside is neither read nor
	// written.
	trouble error
	// missedPrefixes are the missed purges that are saved in notes on the other disks. pending are the missed
	// purges that must still be applied to this disk.
	missedPrefixes []string
	pending        pendingPurges
	unwrittenBytes int64
}

func (v *volume) ready() bool { return v.loaded && v.trouble == nil }

func (v *volume) failing() bool { return !v.ready() || v.store.Failing() }

// isDiskTrouble reports whether an error comes from the disk and not from the settings, and so may be temporary.
func isDiskTrouble(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EDQUOT)
}

// openDisks starts a goroutine for each disk, and waits up to StartPatience for the disks to open. It returns an
// error only if every disk has by then failed because of a mistake in the settings.
func (s *Store) openDisks(ctx context.Context) error {
	waiting, cancel := context.WithTimeout(ctx, s.opts.StartPatience)
	defer cancel()
	for _, v := range s.volumes {
		s.background.Go(func() { s.runDisk(ctx, v) })
	}
	var configErrors []error
	for _, v := range s.volumes {
		select {
		case <-v.tried:
			if v.failure != nil && !isDiskTrouble(v.failure) {
				configErrors = append(configErrors, v.failure)
			}
		case <-waiting.Done():
		}
	}
	if len(configErrors) < len(s.volumes) {
		return nil
	}
	return errors.Join(configErrors...)
}

// AwaitDisks returns once each disk has been tried, or ctx has ended.
func (s *Store) AwaitDisks(ctx context.Context) {
	for _, v := range s.volumes {
		select {
		case <-v.tried:
		case <-ctx.Done():
		}
	}
}

// runDisk opens a disk and then monitors it. Each disk has its own goroutine, so that one that hangs does not hold
// up the others.
func (s *Store) runDisk(ctx context.Context, v *volume) {
	defer s.recoverPanic()
	v.mountPoint = diskstore.MountPoint(v.Path)
	v.failure = s.openDisk(ctx, v, true)
	v.notesRead()
	if v.failure == nil && !s.isReady(v) {
		s.checkHealth(ctx, v)
	}
	close(v.tried)
	if v.failure != nil && (isDiskTrouble(v.failure) || len(s.volumes) > 1 || s.opts.AwaitFolders) {
		s.opts.Logger.Error("cannot use the cache folder; serving without it meanwhile", "error", v.failure)
	}
	for err, tried := v.failure, s.opts.Now(); err != nil; {
		if !sleep(ctx, upkeepInterval) {
			return
		} else if now := s.opts.Now(); now.Sub(tried) >= reopenInterval {
			if tried, err = now, s.openDisk(ctx, v, false); err != nil {
				s.warn("still cannot use the cache folder", err)
			} else {
				s.opts.Logger.Info("the cache folder is usable again", "dir", v.Path)
			}
		}
	}
	for check := (scrubber{}); sleep(ctx, upkeepInterval); {
		if s.checkHealth(ctx, v) {
			s.clearMissedPurges(ctx, v)
			s.fitToFileSystem(ctx, v)
			s.scrub(v, &check)
		}
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// openDisk opens a disk and tells the controller what it holds, a little at a time, while requests are served.
// What the policies had learnt is recalled only at the first try; later it would be out of date.
func (s *Store) openDisk(ctx context.Context, v *volume, first bool) error {
	gather := min(max(s.opts.Cache.MemorySize/16, minWriteBatch), maxWriteBatch) / int64(len(s.volumes))
	opts := diskstore.Options{Size: s.opts.Cache.Volumes[v.index].Size, Gather: gather, Logger: s.opts.Logger, Fault: v.Fault}
	opts.MountPoint, opts.OpenFiles = v.mountPoint, max(descriptors.ForWrites(descriptors.Limit())/len(s.volumes), 1)
	opts.Labels = labelsOf
	disk, err := diskstore.Open(v.Path, opts)
	waiting, cancel := context.WithTimeout(ctx, maxAwait)
	defer cancel()
	for first && s.opts.AwaitFolders && errors.Is(err, diskstore.ErrInUse) && sleep(waiting, awaitInterval) {
		disk, err = diskstore.Open(v.Path, opts)
	}
	if err == nil && !s.attach(v, disk, diskstore.Overhead(opts.Size)) {
		err = errors.Join(context.Canceled, disk.Close())
	}
	if err != nil {
		s.setTrouble(v, err)
		return err
	}
	charges := extras{}
	err = disk.Notes(func(key string, value []byte) {
		if path, isMissedPurges := strings.CutPrefix(key, missedPurgesKeyPrefix); isMissedPurges {
			s.loadMissedPurges(path, value)
		} else if key == staleBeforeKey {
			s.loadStaleBefore(value)
		} else if !charges.load(key, value) && (first || key[0] == 'k') { // pins always count
			s.recall(key, value)
		}
	})
	s.awaitNotes(ctx, v)
	batch := make([]diskstore.Summary, 0, entriesPerLock)
	err = errors.Join(err, disk.Find("", func(e diskstore.Summary) {
		if batch = append(batch, e); len(batch) == entriesPerLock {
			s.restore(v, batch, charges, false)
			batch = batch[:0]
		}
	}))
	s.restore(v, batch, charges, true)
	if err != nil { // what was not read is never served, and goes when the catalogue is rebuilt
		s.warn("cannot read all of the cache folder's catalogue", err)
	}
	return nil
}

func (s *Store) attach(v *volume, disk *diskstore.Store, overhead int64) bool {
	s.mu.Lock()
	defer s.unlock()
	if !s.released {
		v.store, v.trouble = disk, nil
		s.controller.SetVolumeOverhead(v.index, overhead)
	}
	return !s.released
}

func (s *Store) recall(key string, value []byte) {
	s.mu.Lock()
	defer s.unlock()
	s.controller.Recall(key, slices.Clone(value))
	s.controller.SetClock(Seconds(s.opts.Now()))
}

func (s *Store) restore(v *volume, batch []diskstore.Summary, charges extras, last bool) {
	s.mu.Lock()
	defer s.unlock()
	if len(v.pending.labels) > 0 && v.trouble == nil { // A summary does not show those, so they are applied afterwards.
		s.setAside(v, errMissedPurge)
	}
	for _, e := range batch {
		switch id := segments.ID(e.ID); {
		case v.pending.has(e.Key):
			v.store.Remove(e.ID)
			s.apply(s.controller.Pin(id, false), 0, Entry{})
		case s.controller.Where(id) != admission.Origin || s.unmanaged.Contains(id): // a later copy came meanwhile
			v.store.Remove(e.ID)
		default:
			s.controller.RestoreTo(v.index, admission.Stored{
				ID: id, Title: segments.ID(e.Title), File: segments.ID(e.File), Position: e.Position, Size: e.Size, Extra: charges.take(id, e.Key),
			})
			if object.URLOf(e.Key) != e.Key {
				s.ranges.add(e.Key, id)
			}
		}
	}
	if last {
		for id := range charges { // their entries have gone
			v.noteExtra(id, 0)
		}
		if v.loaded = true; v.trouble == nil { // otherwise some purges arrived too late for the first entries, and must stay pending
			v.pending = pendingPurges{}
		}
		s.account(0)
		s.saveStaleBefore()
		s.controller.CheckpointSome(s.saveNote, 0) // from now on, changes are tracked
	}
	s.apply(s.controller.Tick(Seconds(s.opts.Now())), 0, Entry{})
}

// saveNote saves a note, such as what the policies have learnt, on every disk that works, so that it survives the
// loss of any one.
func (s *Store) saveNote(key string, value []byte) {
	for _, v := range s.volumes {
		if !v.failing() {
			v.store.SetNote(key, value)
		}
	}
}
