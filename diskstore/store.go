// Package diskstore holds cached bodies on disk. It decides nothing.
//
// A Pebble catalogue is the source of truth: it says which entries exist, and where.
// A large body is a file beside it, so that it can be sent with sendfile. A small one
// takes one slot of a shared file. Either is written only once.
//
// Changes are queued and applied in order by one goroutine. A body is synced
// before its record is committed, so an entry is visible only when it is whole
// and durable. Removal unlinks the body before anything later is written, so the
// folder never holds more than its caller has asked it to keep.
//
// Damage to the catalogue, whenever it is found, costs all the entries and nothing else:
// the store goes on with an empty one.
package diskstore

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// ErrNotFound means that the store has no such entry.
var ErrNotFound = errors.New("no such entry")

// ErrDamaged means that an entry's body is missing, cut short or altered, or that
// the catalogue is.
var ErrDamaged = errors.New("damaged body")

// Options configure a Store. The zero value is ready to use.
type Options struct {
	// Size is the disk space that the caller means to fill. It scales the
	// catalogue's write-ahead log; the store does not enforce it.
	Size int64
	// Gather is the bytes of bodies that may wait a moment for others to be written with.
	Gather int64
	// OpenFiles, if set, lowers the number of bodies that are open at once to be written.
	OpenFiles int
	// MountPoint is where the folder's drive is mounted. By default it is where Open finds it.
	MountPoint string
	Logger     *slog.Logger
	// Labels, if set, returns the labels by which Select finds an entry with some metadata, which may be nil.
	Labels func(meta []byte) []uint64
	// Fault, if set, is called with each operation on the disk, and an error
	// from it fails the operation. It lets tests break or slow the disk.
	Fault func(write bool) error
}

// Summary is the part of an entry that is read for every entry at the start.
type Summary struct {
	ID uint64
	// Key is matched by Find. It is empty in a Summary from Scan.
	Key  string
	Size int64
	// Title, File and Position are kept for the caller.
	Title, File uint64
	Position    int64
}

// Entry is a stored body, ready to be read. It stays readable if the entry is removed meanwhile.
type Entry struct {
	Meta []byte
	Size int64
	// A large body is in Body, which the caller must close.
	Body *os.File
	// A small one is in Data. Recycle may then be called once, when neither it nor Meta is in use.
	Data    []byte
	Recycle func()
}

// Store is an open cache folder. It is safe for concurrent use.
type Store struct {
	dir    string
	opts   Options
	folder *os.File // holds a lock
	// firstNumber is the number of the first body that this process writes.
	firstNumber uint64
	// verified holds the numbers of earlier bodies whose checksums have matched.
	verified sync.Map
	// stalled counts the catalogue's writes that are waiting for the disk to recover.
	stalled      atomic.Int32
	repairFailed rate.Sometimes
	writer       writer
	// unmounted is set, by the writer, from when it finds the drive gone until it has opened it again.
	unmounted bool
	remounts  atomic.Int64

	// replacing keeps the contents open while they are read. The writer needs no lock to
	// use them, since only it replaces them. They are nil while it cannot.
	replacing sync.RWMutex
	*contents
	closed bool
}

// Open opens the cache in dir, creating it if dir is empty or absent. It refuses,
// and leaves untouched, a folder that is in use, is not mproxy's or has a newer format.
// A cache whose catalogue or marker is damaged is emptied, with a warning.
func Open(dir string, opts Options) (*Store, error) {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	if opts.Fault == nil {
		opts.Fault = func(bool) error { return nil }
	}
	if opts.Labels == nil {
		opts.Labels = func([]byte) []uint64 { return nil }
	}
	if opts.MountPoint == "" {
		opts.MountPoint = MountPoint(dir)
	}
	s := &Store{dir: dir, opts: opts, repairFailed: rate.Sometimes{Interval: time.Minute}}
	c, live, err := s.openContents(false)
	if err != nil {
		s.releaseFolder()
		return nil, err
	}
	s.contents, s.firstNumber = c, uint64(time.Now().UnixMicro())
	if n := len(live.files); n > 0 {
		s.firstNumber = max(s.firstNumber, live.files[n-1]+1)
	}
	s.writer.start(s, live)
	c.fs.running.Store(true)
	return s, nil
}

// Cost returns the disk space that a body of the given size takes, with its records.
func Cost(size int64) int64 {
	const record, block = 768, slotSize
	return max((size+block-1)/block, 1)*block + record
}

// Overhead returns the part of a disk of the given size that should be left for the
// catalogue's logs and unused space.
func Overhead(size int64) int64 { return size / 50 }

// Get opens an entry. The first time that it opens a file written by an earlier
// process, it reads the whole body to check it.
func (s *Store) Get(id uint64) (Entry, error) {
	e, err := s.lookUp(id, false)
	if errors.Is(err, ErrDamaged) { // or an update has just moved it
		e, err = s.lookUp(id, false)
	}
	// It comes last, so that a slow read returns what was there when it began, as a real one does.
	if fault := s.opts.Fault(false); fault != nil {
		e.release()
		return Entry{}, fault
	}
	return e, err
}

func (e Entry) release() {
	if e.Body != nil {
		_ = e.Body.Close() // it was only read
	}
	if e.Recycle != nil {
		e.Recycle()
	}
}

// locate returns a small entry, or else the record of a large one.
func (c *contents) locate(id uint64) (Entry, record, error) {
	if slot, ok := c.slots.hint(id); ok {
		if e, err := c.slots.read(slot, id); err == nil {
			return e, record{}, nil
		}
	}
	r, err := c.getRecord(c.db, id)
	if errors.Is(err, ErrNotFound) {
		_, r.number, err = c.getSummary(c.db, id)
	}
	if slot, ok := slotOf(r.number); ok {
		e, err := c.slots.read(slot, id)
		return e, record{}, err
	}
	return Entry{}, r, err
}

func (s *Store) lookUp(id uint64, recheck bool) (Entry, error) {
	var small Entry
	var r record
	err := s.reading(func(c *contents) (err error) {
		small, r, err = c.locate(id)
		return err
	})
	if err != nil || small.Recycle != nil {
		return small, err
	}
	body, err := openBody(s.bodyPath(r.number))
	if errors.Is(err, os.ErrNotExist) {
		return Entry{}, cmp.Or(checkMounted(s.opts.MountPoint), fmt.Errorf("%w: %w", ErrDamaged, err))
	} else if err != nil {
		return Entry{}, err
	}
	if err := s.verify(body, &r, recheck); err != nil {
		return Entry{}, errors.Join(err, body.Close())
	}
	return Entry{Meta: r.meta, Size: r.size, Body: body}, nil
}

// Scan calls visit for every entry. Here and in Find and Notes, visit may queue
// changes, but must not read from the store or wait for it.
func (s *Store) Scan(visit func(Summary)) error {
	return s.reading(func(c *contents) error {
		return c.scanSummaries(func(sum Summary, _ uint64, _ []byte) { visit(sum) })
	})
}

// Find calls visit for every entry whose key starts with prefix.
func (s *Store) Find(prefix string, visit func(Summary)) error {
	return s.reading(func(c *contents) error {
		return c.scanSummaries(func(sum Summary, _ uint64, key []byte) {
			sum.Key = string(key)
			if strings.HasPrefix(sum.Key, prefix) {
				visit(sum)
			}
		})
	})
}

// Notes calls visit for every note, in the order of their keys. The value is
// valid only during the call.
func (s *Store) Notes(visit func(key string, value []byte)) error {
	return s.reading(func(c *contents) error {
		return c.scan(notePrefix, func(key, value []byte) { visit(string(key), value) })
	})
}

var errRebuilding = fmt.Errorf("%w: the catalogue is being rebuilt", ErrDamaged)

func (s *Store) reading(read func(*contents) error) error {
	s.replacing.RLock()
	defer s.replacing.RUnlock()
	switch {
	case s.closed:
		return os.ErrClosed
	case s.contents == nil:
		return errRebuilding
	}
	return read(s.contents)
}

// Close applies what is queued and closes the store. If the disk takes no
// writes, it gives up on them, as a crash would.
func (s *Store) Close() error {
	const longestWait = 20 * time.Second
	stopped := s.writer.stop()
	for deadline := time.Now().Add(longestWait); ; {
		select {
		case <-stopped:
			return s.closeFiles()
		case <-time.After(100 * time.Millisecond):
			if s.stalled.Load() > 0 || s.Hung() || time.Now().After(deadline) {
				return fmt.Errorf("cache folder %s takes no writes; its latest entries are lost", s.dir)
			}
		}
	}
}

func (s *Store) closeFiles() error {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	defer s.releaseFolder()
	c := s.contents
	s.contents, s.closed = nil, true
	if c == nil {
		return nil
	}
	return c.close()
}

// MinFreeSpace is the least that a cache leaves free on its file system.
const MinFreeSpace = 4 << 20
