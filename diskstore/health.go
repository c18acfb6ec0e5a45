package diskstore

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// longestStep is how long one write or sync may take before the disk counts as hung.
const longestStep = 3 * time.Second

// ErrInUse means that another process has the folder open.
var ErrInUse = errors.New("in use")

// Hung reports whether the writer is stuck in one call to the disk.
func (s *Store) Hung() bool {
	since := s.writer.stepAt.Load()
	return since != 0 && s.stalled.Load() == 0 && time.Since(time.Unix(0, since)) > longestStep
}

// step records that the writer has made progress.
func (w *writer) step() { w.stepAt.Store(time.Now().UnixNano()) }

// Stalled reports whether the disk is refusing a write to the catalogue. Sync waits for as long as it does.
func (s *Store) Stalled() bool { return s.stalled.Load() > 0 }

// IsFault reports whether an error from a read is the disk's own, and not a lack of descriptors, memory or permission.
func IsFault(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	harmless := []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.EACCES, syscall.EPERM, syscall.ENOENT}
	return ok && !slices.Contains(harmless, errno) || errors.Is(err, ErrUnmounted)
}

// Probe lists the folder and reads back a new body, and returns any error. It may hang if the disk does.
func (s *Store) Probe() error {
	_, err := os.ReadDir(s.dir)
	if err = errors.Join(err, s.opts.Fault(false)); err != nil {
		return err
	}
	path := s.bodyPath(0) // No entry has this number, so the next start sweeps it if it stays.
	defer func() { _ = os.Remove(path) }()
	if s.makeBodyFolder(path) != nil || os.WriteFile(path, make([]byte, slotSize), 0o600) != nil {
		return nil //nolint:nilerr // A disk that is full can still be read.
	}
	f, err := openBody(path)
	if err != nil {
		return err
	}
	defer f.Close()
	uncache(f)
	_, err = f.ReadAt(make([]byte, slotSize), 0)
	return err
}

// Next returns the first entry whose ID is at least from, or ErrNotFound.
func (s *Store) Next(from uint64) (sum Summary, err error) {
	err = s.reading(func(c *contents) error {
		it, err := c.db.NewIter(&pebble.IterOptions{LowerBound: entryKey(summaryPrefix, from), UpperBound: []byte{summaryPrefix + 1}})
		if err != nil {
			return c.checked(err)
		}
		err = ErrNotFound
		if it.First() && len(it.Key()) == 1+8 && len(it.Value()) >= summaryHead {
			sum, _ = decodeSummary(binary.BigEndian.Uint64(it.Key()[1:]), it.Value())
			err = nil
		}
		return errors.Join(err, c.checked(it.Close()))
	})
	return sum, err
}

// Verify reads all of an entry, and returns ErrDamaged unless it is as it was written.
func (s *Store) Verify(id uint64) error {
	e, err := s.lookUp(id, true)
	e.release()
	return err
}
