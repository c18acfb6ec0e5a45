package diskstore

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// lockName is Pebble's lock file, by which every release tells that a folder is in use.
const lockName = "LOCK"

// contents are the open files of a cache. After damage they are replaced together.
type contents struct {
	lock  *pebble.Lock
	db    *pebble.DB
	fs    *retryingFS
	slots slotFile
	// sum is what the seal should be, and only the writer uses it. indexed is set while the index is whole.
	sum     uint64
	indexed atomic.Bool
}

// inventory is the bodies that the catalogue names at the start.
type inventory struct {
	files []uint64 // sorted
	slots []uint32
	hints map[uint32]uint32
}

// openContents opens what the folder holds. If that is damaged, or discard is set, it starts
// an empty catalogue instead: the origin has it all. Nothing is removed before the locks are held.
func (s *Store) openContents(discard bool) (*contents, inventory, error) {
	if err := cmp.Or(s.opts.Fault(true), checkMounted(s.opts.MountPoint)); err != nil {
		return nil, inventory{}, fmt.Errorf("cache folder %s: %w", s.dir, err)
	}
	state, err := s.claimFolder()
	if err != nil {
		return nil, inventory{}, err
	}
	c := &contents{}
	c.lock, err = s.lockCatalogue(state)
	if err != nil {
		return nil, inventory{}, err
	}
	var live inventory
	if !discard {
		live, err = s.openExisting(c, state)
		discard = isDamage(err)
		if discard {
			s.warnOfDamage(err)
		}
	}
	if discard {
		live, err = s.openEmpty(c, state)
	}
	if err == nil {
		c.slots.hints.slots = live.hints
		c.slots.file, err = openSlots(filepath.Join(s.dir, slotsName))
	}
	if err != nil {
		_ = c.close() // err is the cause
		return nil, inventory{}, fmt.Errorf("cache folder %s: %w", s.dir, err)
	}
	return c, live, nil
}

// lockCatalogue takes Pebble's lock, after marking a folder that is new.
func (s *Store) lockCatalogue(state folderState) (lock *pebble.Lock, err error) {
	path := filepath.Join(s.dir, catalogueName)
	if state == unused {
		err = writeMarker(s.dir)
	} else if info, bad := os.Stat(path); bad == nil && !info.IsDir() {
		err = os.Remove(path)
	}
	if err == nil {
		err = os.MkdirAll(path, 0o700)
	}
	if err == nil {
		lock, err = pebble.LockDirectory(path, vfs.Default)
	}
	switch {
	case err == nil:
		return lock, nil
	case errors.Is(err, syscall.EAGAIN), strings.Contains(err.Error(), "lock held by current process"):
		return nil, s.errInUse()
	}
	return nil, fmt.Errorf("cache folder %s: %w", s.dir, err)
}

func (s *Store) openExisting(c *contents, state folderState) (inventory, error) {
	if state == unmarked {
		return inventory{}, errUnmarked
	}
	if exists(filepath.Join(s.dir, rebuildName)) {
		return inventory{}, errFlagged
	}
	// The slots are made last, so without them there may never have been a catalogue.
	if err := checkFiles(filepath.Join(s.dir, catalogueName), !exists(filepath.Join(s.dir, slotsName))); err != nil {
		return inventory{}, err
	}
	return s.openCatalogue(c)
}

// openEmpty removes the catalogue, all but its lock, and opens a new one. The sweep then removes the bodies.
func (s *Store) openEmpty(c *contents, state folderState) (inventory, error) {
	path, rebuild := filepath.Join(s.dir, catalogueName), filepath.Join(s.dir, rebuildName)
	_ = os.WriteFile(rebuild, nil, 0o600) // for a crash halfway; a full disk must not prevent the removal
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		if e.Name() != lockName {
			err = errors.Join(err, os.RemoveAll(filepath.Join(path, e.Name())))
		}
	}
	if err == nil && state == unmarked {
		err = writeMarker(s.dir)
	}
	if err == nil {
		err = os.RemoveAll(rebuild)
	}
	if err != nil {
		return inventory{}, err
	}
	return s.openCatalogue(c)
}

// openCatalogue opens Pebble and reads all that a start needs. If it fails, it leaves only the lock open.
func (s *Store) openCatalogue(c *contents) (live inventory, err error) {
	path := filepath.Join(s.dir, catalogueName)
	synced, err := os.OpenFile(filepath.Join(path, syncedName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return live, err
	}
	c.fs = &retryingFS{FS: vfs.Default, fault: s.opts.Fault, stalled: &s.stalled, synced: synced, damaged: func() { s.flagDamage(c) }}
	defer func() {
		if r := recover(); r != nil { // Pebble asserts some things about what it reads
			err = fmt.Errorf("reading the catalogue: %v", r)
		}
		if err != nil {
			c.fs.detach(err)
		}
		// The first error is the cause: once detached, Pebble misses the files that it has just written.
		err = c.fs.err()
		if err != nil {
			_ = c.closeCatalogue()
		}
	}()
	c.db, err = pebble.Open(path, s.pebbleOptions(c))
	if err != nil {
		return live, err
	}
	return c.takeInventory()
}

func (c *contents) takeInventory() (inventory, error) {
	live := inventory{hints: map[uint32]uint32{}}
	c.sum = 0
	err := c.scanSummaries(func(sum Summary, number uint64, _ []byte) {
		c.sum += sealOf(sum.ID, number)
		if slot, ok := slotOf(number); ok {
			live.slots, live.hints[uint32(sum.ID)] = append(live.slots, slot), slot
		} else {
			live.files = append(live.files, number)
		}
	})
	if err != nil {
		return live, err
	}
	slices.Sort(live.files)
	c.checkSeal()
	return live, c.scan(notePrefix, func(_, _ []byte) {})
}

func (c *contents) closeCatalogue() (err error) {
	if c.db != nil {
		err = c.db.Close()
		c.db = nil
	}
	if c.fs != nil {
		_ = c.fs.synced.Close() // it may be out of date, so no error matters
	}
	return err
}

func (c *contents) close() error {
	err := c.closeCatalogue()
	if c.slots.file != nil {
		err = errors.Join(err, c.slots.file.Close())
	}
	return errors.Join(err, c.lock.Close())
}
