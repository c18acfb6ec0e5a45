package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

const (
	// These bound the pending purges remembered for a disk that is not open. If either is exceeded, everything on
	// the disk is dropped.
	maxPendingKeys, maxPendingPrefixes = 100_000, 100
	// invalidateTimeout is how long a request that changes a URL waits for the disk to drop the old body.
	invalidateTimeout = time.Second
	// openPatience is how long a purge waits for a disk that is being opened.
	openPatience = 10 * time.Second
)

var (
	errNoDisk   = errors.New("a cache folder is not open or is set aside")
	errNoWrites = errors.New("the disk takes no writes")
)

// Selection is the keys that start with Prefix, or only the one that equals it.
type Selection struct {
	Prefix string
	Exact  bool
	// Scopes limits the selection to some origins. A prefix without scopes applies to every origin, including
	// those no longer configured.
	Scopes []segments.ID
}

func (sel *Selection) covers(scope segments.ID, key string) bool {
	return sel.has(key) && (sel.Scopes == nil || slices.Contains(sel.Scopes, scope))
}

// coversStored reports whether a disk entry is in one of the scopes. It compares IDs, since a summary has no
// scope. It misses further variants of a URL, but those can be found only through the first variant, which it does
// cover.
func (sel *Selection) coversStored(e diskstore.Summary) bool {
	return sel.Scopes == nil || slices.ContainsFunc(sel.Scopes, func(scope segments.ID) bool {
		base := scope.With(segments.Hash(e.Key))
		return segments.ID(e.ID) == base || segments.ID(e.ID) == object.Piece{Base: base, Block: e.Position}.ID()
	})
}

func (sel *Selection) has(key string) bool {
	return strings.HasPrefix(key, sel.Prefix) && (!sel.Exact || object.URLOf(key) == sel.Prefix)
}

// pendingPurges are the purges that a disk has missed. They are applied, to all scopes, when it is opened or
// returns to service.
type pendingPurges struct {
	keys     map[segments.ID]bool
	prefixes []string
}

func (o *pendingPurges) add(sel Selection) {
	if o.keys == nil {
		o.keys = map[segments.ID]bool{}
	}
	switch {
	case o.has(sel.Prefix) && sel.Exact, slices.Contains(o.prefixes, sel.Prefix):
	case len(o.keys) == maxPendingKeys, len(o.prefixes) == maxPendingPrefixes:
		*o = pendingPurges{prefixes: []string{""}}
	case sel.Exact:
		o.keys[segments.Hash(sel.Prefix)] = true
	default:
		o.prefixes = append(o.prefixes, sel.Prefix)
	}
}

func (o *pendingPurges) has(key string) bool {
	return len(o.keys) > 0 && o.keys[segments.Hash(object.URLOf(key))] ||
		slices.ContainsFunc(o.prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

// purge is a purge in progress. The store's lock guards dropped.
type purge struct {
	Selection
	dropped map[segments.ID]bool
}

// Purge drops every selected piece and fetch, and returns their number once that is durable.
func (s *Store) Purge(ctx context.Context, sel Selection) (int, error) {
	p := &purge{sel, map[segments.ID]bool{}}
	defer s.endPurge(&p.Selection)
	s.beginPurge(p)
	began := time.Now()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make([]chan error, len(s.volumes))
	for i, v := range s.volumes {
		outcomes[i] = make(chan error, 1)
		go func() { outcomes[i] <- s.purgeDisk(ctx, v, p) }()
	}
	var err error
	var missed []*volume
	for i, v := range s.volumes {
		if outcome := s.awaitPurge(ctx, v, sel, outcomes[i], began); outcome != nil {
			err, missed = errors.Join(err, fmt.Errorf("%s: %w", v.Path, outcome)), append(missed, v)
		}
	}
	if err != nil && s.saveMissedPurge(ctx, missed, sel.Prefix) {
		err = nil
	}
	s.mu.Lock()
	defer s.unlock()
	if err != nil {
		return len(p.dropped), fmt.Errorf("the purge is not durable, so repeat it once the disk works: %w", err)
	}
	return len(p.dropped), nil
}

// awaitPurge returns the outcome of a disk's part in a purge. It gives up on a disk that is stuck, which then gets
// the purge when it returns.
func (s *Store) awaitPurge(ctx context.Context, v *volume, sel Selection, outcome <-chan error, began time.Time) (err error) {
	for err == nil {
		select {
		case err := <-outcome:
			return err
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(diskread.WatchInterval):
			err = s.whyStuck(v, time.Since(began))
		}
	}
	s.deferPurge(v, sel)
	return err
}

// whyStuck returns why a disk is not worth waiting for any longer, or nil.
func (s *Store) whyStuck(v *volume, waited time.Duration) error {
	s.mu.Lock()
	defer s.unlock()
	switch {
	case v.trouble != nil:
		return v.trouble
	case !v.loaded && waited > openPatience:
		return errNoDisk
	case v.loaded && waited > syncTimeout && v.store.Stalled():
		return errNoWrites
	}
	return nil
}

// beginPurge drops what is known without reading a disk. Until endPurge, nothing
// selected is served, so no copy can slip from one place to another behind the scan.
func (s *Store) beginPurge(p *purge) {
	s.mu.Lock()
	defer s.unlock()
	s.purges[&p.Selection] = struct{}{}
	s.invalidateFlights(&p.Selection)
	s.deferPurgeForUnloaded(p.Selection)
	if p.Exact {
		s.eraseURL(p)
		return
	}
	looked := 0
	look := func(id segments.ID, o *object.Object) {
		if o != nil && p.covers(o.Scope, o.Key) {
			s.erase(id, p)
		}
		if looked++; looked%entriesPerLock == 0 {
			s.unlock()
			runtime.Gosched()
			s.mu.Lock()
		}
	}
	for _, entries := range [...]map[segments.ID]Entry{s.held, s.unwritten} {
		for id, e := range entries {
			look(id, e.Object)
		}
	}
	for _, entries := range [...]*entryTable{s.opened, s.unmanaged} {
		for _, id := range entries.Keys() {
			e, _ := entries.Peek(id)
			look(id, e.Object)
		}
	}
	for _, id := range s.heads.Keys() {
		if o, _ := s.heads.Peek(id); p.covers(o.Scope, o.Key) {
			s.heads.Remove(id)
		}
	}
}

// eraseURL drops the pieces of one URL, which the controller can name without a search.
func (s *Store) eraseURL(p *purge) {
	for _, scope := range p.Scopes {
		s.eachPiece(scope, p.Prefix, func(id segments.ID) { s.erase(id, p) })
	}
}

func (s *Store) purgeDisk(ctx context.Context, v *volume, p *purge) (err error) {
	err = errNoDisk //nolint:wastedassign // it is what a panic returns
	defer s.recoverPanic()
	select {
	case <-v.tried: // the purges pending when it was opened have been applied
	case <-ctx.Done():
	}
	if !s.isReady(v) {
		s.deferPurge(v, p.Selection)
		return errNoDisk
	}
	if !p.Exact {
		if err := s.eraseFrom(v, p.Prefix, p.coversStored, p); err != nil {
			s.deferPurge(v, p.Selection)
			return err
		}
	}
	s.checkpointSome() // save the removal of pins
	return v.store.Sync(ctx)
}

func (s *Store) isReady(v *volume) bool {
	s.mu.Lock()
	defer s.unlock()
	return v.ready() && !s.released
}

// deferPurge records a prefix purge that a loaded disk could not carry out, and sets the disk aside until it has
// been applied.
func (s *Store) deferPurge(v *volume, sel Selection) {
	s.mu.Lock()
	defer s.unlock()
	if v.loaded && !sel.Exact {
		v.pending.add(sel)
		s.setAside(v, cmp.Or(v.trouble, errMissedPurge))
	}
}

// eraseFrom drops the entries of a disk that have a prefix and are chosen. p may be nil.
func (s *Store) eraseFrom(v *volume, prefix string, chosen func(diskstore.Summary) bool, p *purge) error {
	turn, err := v.gate.Enter(nil)
	if err != nil {
		return err
	}
	defer turn.Leave()
	return v.store.Find("", func(e diskstore.Summary) {
		if turn.Progress(); strings.HasPrefix(e.Key, prefix) && chosen(e) {
			s.mu.Lock()
			defer s.unlock()
			s.erase(segments.ID(e.ID), p)
		}
	})
}

// deferPurgeForUnloaded records a purge for the disks whose contents the controller does not know yet.
func (s *Store) deferPurgeForUnloaded(sel Selection) {
	for _, v := range s.volumes {
		if !v.loaded {
			v.pending.add(sel)
		}
	}
}

func (s *Store) endPurge(sel *Selection) {
	s.mu.Lock()
	defer s.unlock()
	delete(s.purges, sel)
}

func (s *Store) beingPurged(scope segments.ID, key string) bool {
	for sel := range s.purges {
		if sel.covers(scope, key) {
			return true
		}
	}
	return false
}

// erase removes a piece and its pin.
func (s *Store) erase(id segments.ID, p *purge) {
	if p != nil && (s.controller.Where(id) != admission.Origin || s.unmanaged.Contains(id)) {
		p.dropped[id] = true
	}
	s.forget(id)
	s.apply(s.controller.Pin(id, false), 0, Entry{})
}

// eachPiece visits the pieces that a URL may have, and forgets its head.
func (s *Store) eachPiece(scope segments.ID, key string, visit func(segments.ID)) {
	base := scope.With(segments.Hash(key))
	visit(base)
	s.eachBlock(base, s.index.Locate(scope, key).Block(0, 0).File, visit)
	for id := range s.ranges.of(key) {
		visit(id)
	}
}

// Invalidate drops one URL, after an unsafe method has changed it (RFC 9111, section 4.4).
func (s *Store) Invalidate(ctx context.Context, scope segments.ID, key string) {
	if fromDisk := s.invalidate(scope, key); fromDisk {
		ctx, cancel := context.WithTimeout(ctx, invalidateTimeout)
		defer cancel()
		_ = s.Sync(ctx) // the origin has made the change, so the viewer must get its reply even if this fails
	}
}

func (s *Store) invalidate(scope segments.ID, key string) (fromDisk bool) {
	sel := Selection{Prefix: key, Exact: true}
	s.mu.Lock()
	defer s.unlock()
	before := s.controller.Used(admission.Disk)
	s.invalidateFlights(&sel)
	s.deferPurgeForUnloaded(sel)
	s.eachPiece(scope, key, s.forget)
	return s.controller.Used(admission.Disk) != before
}
