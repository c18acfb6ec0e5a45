package proxy

import (
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/memstore"
	"mproxy/segments"
)

const (
	// workingFloor is the memory that fetches, waiting writes, manifests and the
	// live edge may use beyond the configured size, so that a size of zero works.
	workingFloor = 64 << 20
	// maxOpened bounds the disk entries kept ready, each a descriptor or a small body.
	maxOpened = 1024
	// maxRemembered bounds each table of hints about URLs.
	maxRemembered = 20_000
	// objectCost is the memory charged for the header and bookkeeping of a body.
	objectCost = 1024
)

// cache carries out the controller's plans on real bytes.
//
// One lock covers the controller and the maps that mirror it, so they cannot
// disagree. No I/O happens under it: disk changes are queued in order, and
// bodies are copied and freed in unlock, after it is released.
type cache struct {
	memory     *memstore.Store
	memorySize int64
	log        *slog.Logger
	complain   rate.Sometimes

	mu         sync.Mutex
	controller *admission.Controller
	index      *segments.Index
	tracker    segments.Tracker
	disk       *diskstore.Store // nil while there is none

	held map[segments.ID]entry // the memory tier and the live edge
	// unwritten entries are on disk by the ledger, but not in the catalogue: they
	// are in the store's queue, or were spilled.
	unwritten      map[segments.ID]entry
	unwrittenBytes int64
	opened         *simplelru.LRU[segments.ID, entry]
	// loose entries are outside the policies: manifests, errors and redirects.
	loose      *simplelru.LRU[segments.ID, entry]
	looseBytes int64
	// large has the latest header of each body that is cached in blocks.
	large *simplelru.LRU[segments.ID, *object]
	// private has the URLs whose last response could not be shared.
	private *simplelru.LRU[segments.ID, struct{}]
	// verdicts has what the tiers said of the latest bodies offered, for Explain.
	verdicts *simplelru.LRU[segments.ID, [admission.Origin]admission.Reason]

	flights map[segments.ID]*flight // those that can be joined
	flying  map[*flight]struct{}    // all, for purges
	// changes counts what is stored and dropped, by ID modulo its length. It lets
	// work done outside the lock notice that it has been overtaken.
	changes [4096]uint32

	toRelease []*memstore.Body
	toSettle  []segments.ID
}

func newLRU[V any](size int, onEvict func(segments.ID, V)) *simplelru.LRU[segments.ID, V] {
	table, err := simplelru.NewLRU(size, onEvict)
	if err != nil {
		panic(err) // only for a size below one, and sizes are constants
	}
	return table
}

func newCache(opts *Options) *cache {
	cfg := opts.Cache
	cfg.EdgeFloor = workingFloor / 2
	cfg.Cost = func(level admission.Level, size int64) int64 {
		if level == admission.Disk {
			return diskstore.Cost(size)
		}
		return memstore.Cost(size) + objectCost
	}
	c := &cache{
		// Slow viewers hold on to buffers, and must not squeeze out the whole tier.
		memory: memstore.New(cfg.MemorySize+workingFloor, cfg.MemorySize/2+workingFloor), memorySize: cfg.MemorySize,
		log: opts.Logger, complain: rate.Sometimes{Interval: 10 * time.Second},
		controller: admission.New(cfg),
		index:      segments.NewIndex(segments.IndexOptions{Rules: opts.KeyRules, Patterns: opts.Patterns, KeepURLs: opts.Prefetch}),
		held:       map[segments.ID]entry{}, unwritten: map[segments.ID]entry{},
		flights: map[segments.ID]*flight{}, flying: map[*flight]struct{}{},
		large: newLRU[*object](maxRemembered, nil), private: newLRU[struct{}](maxRemembered, nil),
		verdicts: newLRU[[admission.Origin]admission.Reason](maxRemembered, nil),
	}
	c.opened = newLRU(maxOpened, func(_ segments.ID, e entry) { c.release(e) })
	c.loose = newLRU(10*maxRemembered, func(_ segments.ID, e entry) {
		c.looseBytes -= e.footprint() + e.body.Size
		c.release(e)
	})
	return c
}

func (c *cache) release(e entry) { c.toRelease = append(c.toRelease, e.body) }

// unlock releases the lock, and then does the work that was put off under it.
func (c *cache) unlock() {
	bodies, ids := c.toRelease, c.toSettle
	c.toRelease, c.toSettle = nil, nil
	c.mu.Unlock()
	for _, b := range bodies {
		b.Release()
	}
	if len(ids) > 0 {
		go c.settle(ids)
	}
}

// settle moves bodies that have joined the memory tier out of the buffers and
// files they came in.
func (c *cache) settle(ids []segments.ID) {
	var batch readAhead
	for _, id := range ids {
		c.mu.Lock()
		e, ok := c.held[id]
		if ok {
			e.body.Retain()
		}
		c.unlock()
		if !ok {
			continue
		}
		kept, err := batch.from(e.body)
		if err == nil {
			kept, err = c.memory.Keep(kept)
		}
		c.mu.Lock()
		switch now := c.held[id]; {
		case err != nil && now.body == e.body:
			c.forget(id)
		case err != nil:
		case now.body == e.body:
			c.held[id] = entry{now.object, kept}
			c.release(now)
		default:
			c.release(entry{body: kept})
		}
		c.release(e)
		c.unlock()
	}
}

func (c *cache) stamp(id segments.ID) *uint32 { return &c.changes[id%segments.ID(len(c.changes))] }

// found is the result of looking for a piece. The entry is zero if there is none.
type found struct {
	entry
	level admission.Level
	loose bool
	stamp uint32
}

// find returns a stored entry, fresh or not, without telling the policies.
func (c *cache) find(id segments.ID) found {
	c.mu.Lock()
	f := c.findReady(id)
	disk := c.disk
	c.unlock()
	if f.object != nil || f.level != admission.Disk {
		return f
	}
	e, err := open(disk, id)
	c.mu.Lock()
	defer c.unlock()
	switch overtaken := *c.stamp(id) != f.stamp; {
	case err == nil && !overtaken:
		c.opened.Remove(id)
		c.opened.Add(id, e.retain())
	case err == nil, overtaken:
	case errors.Is(err, diskstore.ErrNotFound), errors.Is(err, diskstore.ErrDamaged), errors.Is(err, errBadObject):
		c.forget(id)
		go c.warn("a cached body is damaged; fetching it again", err)
	default: // the entry may be sound and the process short of descriptors
		c.opened.Purge()
		go c.warn("cannot read the cache folder; asking the origin instead", err)
	}
	f.entry = e
	return f
}

func (c *cache) findReady(id segments.ID) found {
	f := found{level: c.controller.Where(id), stamp: *c.stamp(id)}
	var ok bool
	switch f.level {
	case admission.Memory:
		f.entry, ok = c.held[id]
	case admission.Disk:
		if f.entry, ok = c.opened.Get(id); !ok {
			f.entry, ok = c.unwritten[id]
		}
	case admission.Origin:
		if f.entry, ok = c.loose.Get(id); ok {
			f.level, f.loose = admission.Memory, true
		}
	}
	if ok {
		f.body.Retain()
	}
	return f
}

func open(disk *diskstore.Store, id segments.ID) (entry, error) {
	stored, err := disk.Get(uint64(id))
	if err != nil {
		return entry{}, err
	}
	body := memstore.Borrow(stored.Data)
	if stored.Body != nil {
		body = memstore.FromFile(stored.Body, stored.Size)
	}
	o, err := decodeObject(stored.Meta)
	if err != nil {
		body.Release()
		return entry{}, err
	}
	return entry{o, body}, nil
}

// closeOpened gives back the descriptors that are held only for speed.
func (c *cache) closeOpened() {
	c.mu.Lock()
	defer c.unlock()
	c.opened.Purge()
}

func (c *cache) warn(message string, err error) {
	c.complain.Do(func() { c.log.Warn(message, "error", err) })
}

// lookup tells the policies of a request, for which e was found or is zero. It
// returns the viewer, how long to wait before reading e, and whether the budget
// forbids reading it at all.
func (c *cache) lookup(r *admission.Request, client segments.Client, now time.Time, e entry) (wait time.Duration, turnedAway bool) {
	c.mu.Lock()
	defer c.unlock()
	r.Viewer = c.tracker.Identify(client, r.Place, now)
	plan := c.controller.Lookup(r)
	wait, turnedAway = time.Duration(plan.Wait*float64(time.Second)), plan.Unread != admission.Admitted
	c.apply(plan, r.ID, e)
	return wait, turnedAway
}

// store offers a body that has come from the origin, in place of any stored one.
func (c *cache) store(r *admission.Request, e entry) {
	c.forget(r.ID)
	if e.kind == segments.Playlist || e.status != 200 && e.status != 206 {
		c.storeLoose(r.ID, e)
		return
	}
	c.account(e.body.Size)
	r.Now, r.Size = seconds(time.Now()), e.body.Size
	c.admit(r, e)
}

func (c *cache) admit(r *admission.Request, e entry) {
	plan := c.controller.Admit(r)
	c.verdicts.Add(r.ID, plan.Refused)
	c.apply(plan, r.ID, e)
}

func (c *cache) storeLoose(id segments.ID, e entry) {
	c.loose.Add(id, e.retain())
	c.looseBytes += e.footprint() + e.body.Size
	for c.looseBytes > max(c.memorySize/4, workingFloor/2) {
		c.loose.RemoveOldest()
	}
}

// account tells the controller how much memory is out of its hands, not counting
// a body that it is about to be offered, and whether the disk is keeping up.
func (c *cache) account(offered int64) {
	inTier := c.controller.Used(admission.Memory) - int64(len(c.held))*objectCost
	c.controller.SetOverhead(admission.Memory, max(c.memory.Used()-inTier-offered, 0))
	backlog := c.unwrittenBytes > (c.memorySize+workingFloor)/2
	c.controller.SetDiskFailing(c.disk == nil || c.disk.Failing() || backlog)
}

// forget removes a piece from everywhere.
func (c *cache) forget(id segments.ID) {
	*c.stamp(id)++
	c.loose.Remove(id)
	c.apply(c.controller.Forget(id), 0, entry{})
}

// drop is forget for callers that do not hold the lock.
func (c *cache) drop(id segments.ID) {
	c.mu.Lock()
	defer c.unlock()
	c.forget(id)
}

// apply carries out a plan that was made for the piece id, whose entry is own.
func (c *cache) apply(plan *admission.Plan, id segments.ID, own entry) {
	var lost, batch []segments.ID
	for _, a := range plan.Actions {
		if a.Verb != admission.Spill && len(batch) > 0 {
			c.spill(batch)
			batch = nil
		}
		*c.stamp(a.ID)++
		e := c.held[a.ID]
		if a.Verb == admission.Load {
			e = c.unwritten[a.ID]
		} else if a.ID == id && own.object != nil && a.Verb == admission.Keep {
			e = own
		}
		switch {
		case a.Verb == admission.Drop:
			c.discard(a.Level, a.ID)
		case e.object == nil: // the body went missing after the controller counted on it
			lost = append(lost, a.ID)
		case a.Verb == admission.Spill:
			batch = append(batch, a.ID)
		case a.Level == admission.Disk:
			c.write(a.Segment, e)
		case c.held[a.ID].object == nil:
			c.held[a.ID] = e.retain()
			c.toSettle = append(c.toSettle, a.ID)
		}
	}
	for _, id := range lost {
		c.forget(id)
	}
}

func (c *cache) discard(level admission.Level, id segments.ID) {
	if level == admission.Disk {
		c.opened.Remove(id)
		c.disk.Remove(uint64(id))
	}
	from := [...]map[segments.ID]entry{admission.Disk: c.unwritten, admission.Memory: c.held}[level]
	if e, ok := from[id]; ok {
		delete(from, id)
		c.release(e)
	}
}

func (c *cache) write(s *admission.Segment, e entry) {
	id := s.ID
	summary := diskstore.Summary{ID: uint64(id), Key: e.key, Size: e.body.Size, Position: s.Position}
	if s.File != nil && s.File.Title != nil {
		summary.Title, summary.File = uint64(s.File.Title.ID), uint64(s.File.ID)
	}
	c.unwritten[id] = e.retain()
	c.unwrittenBytes += e.body.Size + objectCost
	c.disk.Put(summary, e.encode(), e.body.Retain(), func(err error) { c.written(id, e, err) })
}

// written hears from the store that a body is durable, or never will be.
func (c *cache) written(id segments.ID, e entry, err error) {
	if err != nil {
		c.warn("cannot write to the cache folder; serving from memory and the origin meanwhile", err)
	}
	c.mu.Lock()
	defer c.unlock()
	c.unwrittenBytes -= e.body.Size + objectCost
	c.release(e)
	if now := c.unwritten[id]; now.body == e.body {
		delete(c.unwritten, id)
		c.release(now)
		if err != nil {
			c.forget(id)
		}
	}
}

// refresh gives a stored body a new header, unless it was replaced meanwhile.
func (c *cache) refresh(id segments.ID, stale found, o *object) {
	if e, ok := c.loose.Peek(id); ok && e.object == stale.object {
		c.loose.Remove(id)
		c.storeLoose(id, entry{o, stale.body})
	}
	if e := c.held[id]; e.object != nil && e.generation == o.generation {
		c.held[id] = entry{o, e.body}
	}
	if e := c.unwritten[id]; e.object != nil && e.generation == o.generation {
		c.unwritten[id] = entry{o, e.body}
	}
	e, ok := c.opened.Peek(id)
	if ok && e.generation == o.generation {
		c.opened.Add(id, entry{o, e.body})
	}
	if c.disk != nil && !stale.loose {
		c.disk.Update(uint64(id), func(meta []byte) []byte {
			if stored, err := decodeObject(meta); err == nil && stored.generation == o.generation {
				return o.encode()
			}
			return meta
		})
	}
	*c.stamp(id)++
}

func seconds(t time.Time) float64 { return float64(t.UnixNano()) / 1e9 }
