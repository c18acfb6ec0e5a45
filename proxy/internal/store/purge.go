package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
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
	maxPendingKeys, maxPendingPrefixes, maxPendingLabels = 100_000, 100, 2000
	// sampleSize is how many keys a purge reports.
	sampleSize = 10
	// invalidateTimeout is how long a request that changes a URL waits for the disk to drop the old body.
	invalidateTimeout = time.Second
	// openPatience is how long a purge waits for a disk that is being opened.
	openPatience = 10 * time.Second
)

var (
	errNoDisk   = errors.New("a cache folder is not open or is set aside")
	errNoWrites = errors.New("the disk takes no writes")
)

// Order is a purge: of what, and how.
type Order struct {
	Selections []Selection
	// Soft marks the pieces stale instead of dropping them, and DryRun only counts them.
	Soft, DryRun bool
}

// Tally is what a purge has found.
type Tally struct {
	Bodies int
	Bytes  int64
	Sample []string
}

// purge is one selection of a purge in progress. The store's lock guards findings.
type purge struct {
	Selection
	*Order
	*findings
	at int64
}

type findings struct {
	Tally
	found map[segments.ID]bool
}

// Purge carries out an order on pieces and fetches, and returns once that is durable.
func (s *Store) Purge(ctx context.Context, order Order) (Tally, error) {
	all := &findings{found: map[segments.ID]bool{}}
	var err error
	for _, sel := range order.Selections {
		if p := (&purge{sel, &order, all, s.opts.Now().UnixNano()}); p.Soft && p.isEverything() {
			err = errors.Join(err, s.expireAll(ctx, p))
		} else {
			err = errors.Join(err, s.purgeSelection(ctx, p))
		}
	}
	if err != nil && !order.DryRun {
		err = fmt.Errorf("the purge is not durable, so repeat it once the disk works: %w", err)
	}
	s.mu.Lock()
	defer s.unlock()
	return all.Tally, err
}

func (s *Store) purgeSelection(ctx context.Context, p *purge) error {
	defer s.endPurge(p)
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
		if outcome := s.awaitPurge(ctx, v, p, outcomes[i], began); outcome != nil {
			err, missed = errors.Join(err, fmt.Errorf("%s: %w", v.Path, outcome)), append(missed, v)
		}
	}
	if err != nil && (p.DryRun && len(missed) < len(s.volumes) || !p.DryRun && s.saveMissedPurge(ctx, missed, &p.Selection)) {
		return nil
	}
	return err
}

// awaitPurge returns the outcome of a disk's part in a purge. It gives up on a disk that is stuck, which then gets
// the purge when it returns.
func (s *Store) awaitPurge(ctx context.Context, v *volume, p *purge, outcome <-chan error, began time.Time) (err error) {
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
	s.deferPurge(v, p)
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
	if !p.DryRun {
		s.purges = append(s.purges, p)
		s.invalidateFlights(&p.Selection)
		s.purgeHeads(p)
	}
	if !p.DryRun && !p.Soft && p.Labels == nil && p.Only == nil {
		s.deferPurgeForUnloaded(p.Selection)
	}
	var ids []segments.ID
	for _, f := range [...]finder{s.held.finder, s.unwritten.finder, s.unmanagedIndex} {
		f.find(p.query(), func(id segments.ID) { ids = append(ids, id) })
	}
	for i, id := range ids {
		unmanaged, _ := s.unmanaged.Peek(id)
		if e := cmp.Or(s.held.entries[id], s.unwritten.entries[id], unmanaged); e.Object != nil && p.covers(e.Object) {
			s.purgePiece(p, id, e.Key, e.Body.Size)
		}
		if (i+1)%entriesPerLock == 0 { // What reaches a disk meanwhile is found there.
			s.unlock()
			runtime.Gosched()
			s.mu.Lock()
		}
	}
}

// purgeHeads looks at every head. There is one for each body in blocks that has lately been used.
func (s *Store) purgeHeads(p *purge) {
	for _, id := range s.heads.Keys() {
		switch o, ok := s.heads.Peek(id); {
		case !ok || !p.covers(o):
		case p.Soft:
			s.heads.Add(id, o.Expired())
		default:
			s.heads.Remove(id)
		}
	}
}

// purgePiece counts a selected piece, and does with it what the order says.
func (s *Store) purgePiece(p *purge, id segments.ID, key string, size int64) {
	if !p.found[id] && (s.controller.Where(id) != admission.Origin || s.unmanaged.Contains(id)) {
		p.found[id], p.Bodies, p.Bytes = true, p.Bodies+1, p.Bytes+size
		if url := object.URLOf(key); len(p.Sample) < sampleSize && !slices.Contains(p.Sample, url) {
			p.Sample = append(p.Sample, url)
		}
	}
	switch {
	case p.DryRun:
	case p.Soft:
		s.expire(id)
	default:
		s.erase(id)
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
		s.deferPurge(v, p)
		return errNoDisk
	}
	if p.Labels != nil { // A 304 may have brought new tags, which are still queued.
		_ = v.store.Sync(ctx) // The next Sync reports a failure.
	}
	if err := s.purgeStored(v, p); err != nil || p.DryRun {
		s.deferPurge(v, p)
		return err
	}
	s.checkpointSome() // save the removal of pins
	return v.store.Sync(ctx)
}

func (s *Store) isReady(v *volume) bool {
	s.mu.Lock()
	defer s.unlock()
	return v.ready() && !s.released
}

// deferPurge records a purge that a disk could not carry out, and sets the disk aside until it has been applied.
// The disk then drops the bodies even if the purge was soft.
func (s *Store) deferPurge(v *volume, p *purge) {
	s.mu.Lock()
	defer s.unlock()
	if p.DryRun || p.Exact && !p.Soft { // beginPurge and endPurge do all that those need.
		return
	}
	if v.pending.add(p.Selection); v.loaded || v.restoring {
		s.setAside(v, cmp.Or(v.trouble, errMissedPurge))
	}
}

// purgeStored carries out a purge on what a disk's index finds.
func (s *Store) purgeStored(v *volume, p *purge) error {
	turn, err := v.gate.Enter(nil)
	if err != nil {
		return err
	}
	defer turn.Leave()
	return v.store.Select(p.query(), func() { turn.Progress() }, func(e diskstore.Summary, meta func() []byte) {
		if p.coversStored(e, meta) {
			s.mu.Lock()
			defer s.unlock()
			s.purgePiece(p, segments.ID(e.ID), e.Key, e.Size)
		}
	})
}

// applyPending drops from a disk what the purges that it missed have selected.
func (s *Store) applyPending(v *volume, pending pendingPurges) (err error) {
	all := []Selection{}
	if len(pending.keys) > 0 {
		all = append(all, Selection{Only: pending.has})
	}
	if len(pending.labels) > 0 {
		all = append(all, Selection{Labels: pending.labels})
	}
	for _, prefix := range pending.prefixes {
		all = append(all, Selection{Prefix: prefix})
	}
	for _, sel := range all {
		err = errors.Join(err, s.purgeStored(v, &purge{Selection: sel, Order: &Order{}, findings: &findings{found: map[segments.ID]bool{}}}))
	}
	return err
}

// deferPurgeForUnloaded records a purge for the disks whose contents the controller does not know yet.
func (s *Store) deferPurgeForUnloaded(sel Selection) {
	for _, v := range s.volumes {
		if !v.loaded {
			v.pending.add(sel)
		}
	}
}

func (s *Store) endPurge(p *purge) {
	s.mu.Lock()
	defer s.unlock()
	s.purges = slices.DeleteFunc(s.purges, func(other *purge) bool { return other == p })
	if p.Exact && !p.Soft && !p.DryRun { // This removes a pin that has no body, and reaches a disk that is set aside.
		for _, scope := range p.Scopes {
			s.eachPiece(scope, p.Prefix, func(id segments.ID) { s.purgePiece(p, id, p.Prefix, 0) })
		}
	}
	if p.Soft && !p.DryRun {
		for id := range p.found { // A read that began before the new header was committed must not keep the old one.
			*s.stamp(id)++
		}
	}
}

// beingPurged reports whether a purge under way is about to drop an object.
func (s *Store) beingPurged(o *object.Object) bool {
	return slices.ContainsFunc(s.purges, func(p *purge) bool { return !p.Soft && p.covers(o) })
}

// erase removes a piece and its pin.
func (s *Store) erase(id segments.ID) {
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
