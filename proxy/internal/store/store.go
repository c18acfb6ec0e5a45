// Package store carries out the admission controller's plans on the bodies in memory and on disk. No other package
// holds the cache's lock.
package store

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"runtime"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/descriptors"
	"mproxy/internal/lru"
	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

const (
	// workingFloor is the memory that fetches, waiting writes, manifests and the
	// live edge may use beyond the configured size, so that a size of zero works.
	workingFloor = 2 * admission.StandardEdgeFloor
	// openedPerCore bounds the disk entries kept open, each a descriptor or a small body. One whose key and header
	// pass maxOpenedText is not kept.
	openedPerCore, maxOpenedText = 512, 4 << 10
	// maxRemembered bounds the verdicts, and leastHeads is the memory for heads however small the cache is.
	maxRemembered, leastHeads = 20_000, 8 << 20
	// objectCost is the memory charged for the header and bookkeeping of a body.
	objectCost = 1024
)

// Options configure a Store.
type Options struct {
	// Cache gives the policies, sizes and budget. The store sets Cost and EdgeFloor.
	Cache admission.Config
	// Disks are the folders of Cache.Volumes. With AwaitFolders, one that is in use is waited for.
	Disks        []Disk
	AwaitFolders bool
	// StartPatience is how long Open waits for the disks' indexes. After that they are read in the background.
	StartPatience time.Duration
	Index         segments.IndexOptions
	Now           func() time.Time
	Logger        *slog.Logger
	// Panicked is called with the value of a panic in the store's own goroutines.
	Panicked func(value any)
}

// Entry is an object with its body. Whoever has an Entry holds a reference to the body.
type Entry struct {
	*object.Object
	Body *memstore.Body
}

type entryTable = lru.Table[segments.ID, Entry]

// Retain adds a reference to the body, and returns the entry for the new holder.
func (e Entry) Retain() Entry { return Entry{e.Object, e.Body.Retain()} }

// Store is the cache. It is safe for concurrent use.
//
// One lock covers the controller and the maps that mirror it, so they cannot disagree.
// Each exported method takes it, and gives it back in a deferred unlock, so that a panic
// cannot keep it. No I/O happens under it: disk changes are queued in order, and bodies
// are copied and freed after it is released. Unexported methods need it held, unless they take it.
type Store struct {
	opts       Options
	memory     *memstore.Store
	warnings   rate.Sometimes
	stop       context.CancelFunc
	background sync.WaitGroup
	volumes    []*volume

	mu         sync.Mutex
	controller *admission.Controller
	index      *segments.Index
	tracker    segments.Tracker
	// released is set once Release has given up the disks.
	released bool

	held shelf // the memory tier and the live edge
	// unwritten holds the entries that the controller counts as on disk, but that are not in a disk's catalogue:
	// they are queued for writing, or were spilled.
	unwritten shelf
	opened    *entryTable
	// unmanaged entries are outside the policies: manifests, errors and redirects.
	unmanaged      *entryTable
	unmanagedBytes int64
	unmanagedIndex finder
	// heads has the latest header of each body that is cached in blocks.
	heads  *lru.Sized[segments.ID, *object.Object]
	ranges rangeIndex
	// verdicts records why each tier admitted or refused the latest bodies offered, for Explain.
	verdicts *lru.Table[segments.ID, [admission.Origin]admission.Reason]

	flights map[segments.ID]*Flight // those that can be joined
	flying  map[*Flight]struct{}    // all
	watches map[*Watch]struct{}
	// purges are those under way.
	purges []*purge
	// staleBefore is the time of the last soft purge of everything, in Unix nanoseconds.
	staleBefore int64
	// changes counts the times that a piece is stored or dropped, indexed by ID modulo the array's length. It lets
	// a lease detect that its piece has changed since it was taken.
	changes [1 << 14]uint32

	toRelease []*memstore.Body
	toCopy    []segments.ID
}

// Open returns a store, which must be closed. A disk that is full, read-only or
// failing is no error: it is tried again as the store runs.
func Open(opts Options) (*Store, error) {
	cfg := opts.Cache
	cfg.EdgeFloor, cfg.Cost = admission.StandardEdgeFloor, cost
	cores := max(runtime.GOMAXPROCS(0), 2)
	cfg.MaxViewers = cmp.Or(cfg.MaxViewers, cfg.StandardViewers())
	opts.Index.Memory = 24<<20 + cfg.MemorySize/4 + cfg.DiskSize/256
	s := &Store{
		opts: opts, warnings: rate.Sometimes{Interval: 10 * time.Second}, tracker: segments.Tracker{Limit: cfg.MaxViewers},
		controller: admission.New(cfg), index: segments.NewIndex(opts.Index),
		held: newShelf(), unwritten: newShelf(), unmanagedIndex: newFinder(), ranges: newRangeIndex(),
		flights: map[segments.ID]*Flight{}, flying: map[*Flight]struct{}{}, watches: map[*Watch]struct{}{},
		heads:    lru.NewSized(leastHeads+cfg.MemorySize/16, func(_ segments.ID, o *object.Object) int64 { return o.Footprint() }),
		verdicts: lru.New[segments.ID, [admission.Origin]admission.Reason](maxRemembered, nil),
	}
	// Slow viewers hold on to buffers, and must not squeeze out the whole tier.
	s.memory = memstore.New(memstore.Options{
		Limit: cfg.MemorySize + workingFloor, BufferLimit: cfg.MemorySize/2 + workingFloor, Floor: workingFloor / 2, Reclaim: s.reclaim,
	})
	s.opened = lru.New(min(openedPerCore*cores, descriptors.ForOpenBodies(descriptors.Limit())), func(_ segments.ID, e Entry) { s.release(e.Body) })
	s.unmanaged = lru.New(math.MaxInt, func(id segments.ID, e Entry) {
		s.unmanagedIndex.remove(id, e.Object)
		s.unmanagedBytes -= e.Footprint() + e.Body.Size
		s.release(e.Body)
	})
	for i := 0; i < len(opts.Disks) && cfg.Disk != nil; i++ {
		v := &volume{Disk: opts.Disks[i], index: i, tried: make(chan struct{})}
		v.gate = diskread.NewGate(func(err error) { s.setTrouble(v, err) })
		v.notes, v.notesRead = context.WithCancel(context.Background())
		s.volumes = append(s.volumes, v)
		s.controller.SetVolumeOverhead(i, cfg.Volumes[i].Size) // until it is open
		s.controller.SetVolumeFailing(i, true)
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	if err := s.openDisks(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.background.Go(func() { s.runUpkeep(ctx) })
	s.background.Go(func() { s.watchDisks(ctx) })
	return s, nil
}

func cost(level admission.Level, size int64) int64 {
	if level == admission.Disk {
		return diskstore.Cost(size)
	}
	return memstore.Cost(size) + objectCost
}

// Memory returns the allocator of bodies, which counts all their bytes.
func (s *Store) Memory() *memstore.Store { return s.memory }

func (s *Store) release(body *memstore.Body) { s.toRelease = append(s.toRelease, body) }

// unlock releases the lock, and then does the work that was put off under it.
func (s *Store) unlock() {
	if len(s.toRelease)+len(s.toCopy) == 0 {
		s.mu.Unlock()
		return
	}
	var few [4]*memstore.Body
	bodies, ids := append(few[:0], s.toRelease...), s.toCopy
	clear(s.toRelease)
	s.toRelease, s.toCopy = s.toRelease[:0], nil
	s.mu.Unlock()
	for _, b := range bodies {
		b.Release()
	}
	if len(ids) > 0 {
		go s.copyIntoMemoryTier(ids)
	}
}

// recoverPanic is deferred by work that no request is waiting on, so that a panic ends only that work.
func (s *Store) recoverPanic() {
	if value := recover(); value != nil {
		s.opts.Panicked(value)
	}
}

func (s *Store) stamp(id segments.ID) *uint32 { return &s.changes[id%segments.ID(len(s.changes))] }

func (s *Store) warn(message string, err error) {
	s.warnings.Do(func() { s.opts.Logger.Warn(message, "error", err) })
}

// Seconds returns a time as the controller counts it.
func Seconds(t time.Time) float64 { return float64(t.UnixNano()) / 1e9 }

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }
