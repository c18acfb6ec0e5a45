package diskstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// ErrUnmounted means that the drive which held the folder is no longer mounted.
var ErrUnmounted = errors.New("its drive is not mounted")

func deviceOf(path string) (uint64, error) {
	var info syscall.Stat_t
	if err := syscall.Stat(path, &info); err != nil {
		return 0, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	return uint64(info.Dev), nil //nolint:unconvert // its type varies by system
}

// MountPoint returns where the file system that a folder is on, or would be on, is mounted.
func MountPoint(dir string) string {
	dir, _ = filepath.Abs(dir) // or it stays as it is
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if resolved, err := filepath.EvalSymlinks(dir); err == nil {
			dir = resolved
			break
		}
	}
	for dir != filepath.Dir(dir) && checkMounted(dir) != nil {
		dir = filepath.Dir(dir)
	}
	return dir
}

// checkMounted returns ErrUnmounted unless a file system is mounted at a path. Any will do, since a
// drive may come back under another device number.
func checkMounted(point string) error {
	if point == filepath.Dir(point) {
		return nil
	}
	device, err := deviceOf(point)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if beneath, _ := deviceOf(filepath.Dir(point)); err != nil || device == beneath {
		return fmt.Errorf("%w at %s", ErrUnmounted, point)
	}
	return nil
}

// CheckMount returns an error if the folder's drive has been unmounted, or does not answer. The store then closes
// its files on an unmounted drive, and opens them again with the first change after the drive is back.
func (s *Store) CheckMount() error {
	err := checkMounted(s.opts.MountPoint)
	if errors.Is(err, ErrUnmounted) {
		_ = s.reading(func(c *contents) error { // Without contents, there is nothing to close.
			c.fs.detach(err)
			return nil
		})
	}
	return err
}

// Remounts counts the times that the store has opened its drive again. The changes that were queued while the
// drive was away have been lost, removals included.
func (s *Store) Remounts() int64 { return s.remounts.Load() }

// makeBodyFolder makes the folder for a body's path, but never on the file system beneath the drive.
func (s *Store) makeBodyFolder(path string) error {
	if err := checkMounted(s.opts.MountPoint); err != nil {
		return err
	}
	return os.MkdirAll(filepath.Dir(path), 0o700)
}
