package diskstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

var (
	errEmptied  = errors.New("its files have been removed")
	errUnmarked = errors.New("its " + markerName + " file is missing or damaged")
	errFlagged  = errors.New("an earlier run found damage")
)

// writeError is a write that the disk has refused.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

// isMissing reports whether an error says that a file is gone, or is not of the kind expected.
func isMissing(err error) bool {
	return errors.Is(err, os.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.EISDIR) || errors.Is(err, syscall.ESTALE)
}

// isDamage reports whether an error from the catalogue is about what it holds. Pebble has no one
// mark for those. An error from the system, such as a full disk or a lack of descriptors or of
// permission, says nothing against the catalogue.
func isDamage(err error) bool {
	var errno syscall.Errno
	return err != nil && !errors.As(err, &writeError{}) && (!errors.As(err, &errno) || isMissing(errno))
}

// checked passes on an error from reading the catalogue. Damage gets the catalogue replaced.
func (c *contents) checked(err error) error {
	if !isDamage(err) {
		return err
	}
	c.fs.detach(err)
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// inPlace reports whether the folder still holds these contents.
func (c *contents) inPlace(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, markerName))
	return !isMissing(err) && isAt(c.slots.file, filepath.Join(dir, slotsName)) && isAt(c.fs.synced, filepath.Join(dir, catalogueName, syncedName))
}

// flagDamage has the writer replace the contents, or the next start if the process ends first.
func (s *Store) flagDamage(c *contents) {
	if !errors.Is(c.fs.err(), ErrUnmounted) && c.inPlace(s.dir) {
		_ = os.WriteFile(filepath.Join(s.dir, rebuildName), nil, 0o600) // or the damage is found again
	}
	s.writer.enqueue(change{apply: func(*batch) error { return nil }, weight: s.opts.Gather})
}

// repair replaces contents that are damaged, or have been removed, with empty ones. Those of a drive that was
// unmounted are opened again as they are. If it fails, the store has none until a later call succeeds. Only the
// writer calls it.
func (s *Store) repair() error {
	if old := s.contents; old != nil {
		if !old.inPlace(s.dir) {
			old.fs.detach(errEmptied)
		}
		if old.fs.err() == nil {
			return nil
		}
		s.unmounted = errors.Is(errors.Join(old.fs.err(), checkMounted(s.opts.MountPoint)), ErrUnmounted)
		if !s.unmounted {
			s.warnOfDamage(old.fs.err())
		}
		s.setContents(nil)
		_ = old.close() // nothing more can be written to them
		if s.unmounted {
			s.releaseFolder()
		}
	}
	fresh, live, err := s.openContents(!s.unmounted)
	if errors.Is(err, ErrUnmounted) {
		return err
	} else if err != nil {
		s.repairFailed.Do(func() { s.opts.Logger.Error("cannot rebuild the cache; storing nothing on disk", "error", err) })
		return err
	}
	s.sweep(live.files)
	fresh.slots.sweep(live.slots)
	if n := len(live.files); n > 0 {
		s.writer.nextNumber = max(s.writer.nextNumber, live.files[n-1]+1)
	}
	if s.unmounted {
		s.unmounted = false
		s.remounts.Add(1)
	}
	s.verified.Clear()
	s.setContents(fresh)
	fresh.fs.running.Store(true)
	return nil
}

func (s *Store) setContents(c *contents) {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	s.contents = c
}

func (s *Store) warnOfDamage(cause error) {
	s.opts.Logger.Warn("the cache folder is damaged; going on with an empty cache", "dir", s.dir, "error", cause)
}
