package store

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"mproxy/admission"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Watch notices that a key is purged or changed while a response for it is open.
type Watch struct {
	key         string
	invalidated atomic.Bool
	// doubts are the purges by label that have come meanwhile, which only the response's header can settle. The store's lock guards them.
	doubts []*Selection
}

// maxDoubts bounds those. Past it, the response is not stored.
const maxDoubts = 256

// admits reports whether a response with some header may be stored.
func (w *Watch) admits(o *object.Object) bool {
	if slices.ContainsFunc(w.doubts, func(sel *Selection) bool { return sel.covers(o) }) {
		w.invalidated.Store(true)
	}
	w.doubts = nil
	return !w.Invalidated()
}

// notice tells a watch of a purge, and reports whether its response may be selected.
func (w *Watch) notice(sel *Selection) bool {
	if !sel.has(w.key) {
		return false
	}
	if sel.Labels != nil && len(w.doubts) < maxDoubts {
		w.doubts = append(w.doubts, sel)
	} else {
		w.invalidated.Store(true)
	}
	return true
}

// Invalidated reports whether the response may be out of date, and must not be stored or shared.
func (w *Watch) Invalidated() bool { return w.invalidated.Load() }

// Flight is one fetch from the origin, shared by all who want its piece.
//
// The request that starts it is its leader. It runs on a goroutine of its own, so it does not depend on
// any one viewer. When the header has come, it announces one of these outcomes:
//
//   - streamed: the object is set, and everyone reads the buffer.
//   - complete: the body is set too, for a manifest or a revalidated body.
//   - private: nothing is set. The leader alone gets the response, and the others
//     send their own requests, all at once.
//   - failed: Err is set, and everyone falls back or reports it.
//   - withdrawn: the response says nothing of what the others would get, so they try again.
//
// Exactly one of Finish, Keep and Refresh ends it.
type Flight struct {
	Watch
	// Buffer exists from the start, so that joining is the same at any time.
	Buffer *memstore.Buffer

	// Viewers counts those who have joined.
	Viewers atomic.Int32
	// Cancel lets the origin go. The leader sets it before it closes its reader.
	Cancel func()

	id segments.ID
	// announced is closed once the outcome is set.
	announced chan struct{}
	mu        struct {
		sync.Mutex
		outcome Outcome
		// waiting counts the viewers who have joined, less those who left before the announcement.
		waiting int
	}
	// The store's lock guards these. whole is set if the origin sent the whole body for a block.
	joined int
	whole  bool
}

// Outcome is what a flight's leader tells those who joined it.
type Outcome struct {
	Entry
	// OriginStatus is the status that the origin gave.
	OriginStatus int
	Err          error
	Withdrawn    bool
}

// Subscription is one request's share in a flight.
type Subscription struct {
	*Flight
	Reader *memstore.Reader
	Leader bool
	// Early is set if it began before the flight was announced.
	Early bool
}

// Join subscribes to the flight for a lease's piece, or leads a new one. It reports false if
// there is none and the lease is overtaken, since the piece may be stored by now.
func (s *Store) Join(l *Lease, key string) (Subscription, bool) {
	s.mu.Lock()
	defer s.unlock()
	f := s.flights[l.id]
	if f == nil || f.key != key {
		return s.lead(l, key)
	}
	f.joined++
	f.Viewers.Add(1)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.mu.waiting++
	return Subscription{Flight: f, Reader: f.Buffer.NewReader(), Early: !f.Announced()}, true
}

// Lead is Join for a caller that has nothing to do if the piece is being fetched already.
func (s *Store) Lead(l *Lease, key string) (Subscription, bool) {
	s.mu.Lock()
	defer s.unlock()
	if s.flights[l.id] != nil {
		return Subscription{}, false
	}
	return s.lead(l, key)
}

func (s *Store) lead(l *Lease, key string) (Subscription, bool) {
	if s.overtaken(l) {
		return Subscription{}, false
	}
	sub := s.launch(l.id, key)
	s.flights[l.id] = sub.Flight
	return sub, true
}

// Launch leads a flight that nobody can join.
func (s *Store) Launch(piece object.Piece, key string) Subscription {
	s.mu.Lock()
	defer s.unlock()
	return s.launch(piece.ID(), key)
}

func (s *Store) launch(id segments.ID, key string) Subscription {
	f := &Flight{Watch: Watch{key: key}, Buffer: s.memory.NewBuffer(), id: id, announced: make(chan struct{})}
	s.flying[f] = struct{}{}
	return Subscription{Flight: f, Reader: f.Buffer.NewReader(), Leader: true}
}

// Shut lets nobody else join a flight.
func (s *Store) Shut(f *Flight) {
	s.mu.Lock()
	defer s.unlock()
	s.shut(f)
}

func (s *Store) shut(f *Flight) {
	if s.flights[f.id] == f {
		delete(s.flights, f.id)
	}
}

// rename makes a flight that of another piece.
func (s *Store) rename(f *Flight, id segments.ID) {
	joinable := s.flights[f.id] == f
	s.shut(f)
	f.id = id
	if joinable && s.flights[id] == nil {
		s.flights[id] = f
	}
}

// SetWhole records that the flight for a block brings the whole body, so that any range may join it.
func (s *Store) SetWhole(f *Flight, base segments.ID) {
	s.mu.Lock()
	defer s.unlock()
	*s.stamp(f.id)++
	f.whole = true
	s.rename(f, base)
}

// Follow returns a watch that lasts beyond a flight, until Unwatch.
func (s *Store) Follow(f *Flight) *Watch {
	s.mu.Lock()
	defer s.unlock()
	w := &Watch{key: f.key, doubts: slices.Clone(f.doubts)}
	w.invalidated.Store(f.Invalidated())
	s.watches[w] = struct{}{}
	return w
}

// Unwatch ends a watch.
func (s *Store) Unwatch(w *Watch) {
	s.mu.Lock()
	defer s.unlock()
	delete(s.watches, w)
}

// Announce publishes a flight's outcome. One with a body is announced after the flight
// has ended, and gives each viewer who is waiting a hold of their own on that body.
func (f *Flight) Announce(o Outcome) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i := 0; i < f.mu.waiting && o.Body != nil; i++ {
		o.Body.Retain()
	}
	f.mu.outcome = o
	close(f.announced)
}

// Announced reports whether the outcome is known.
func (f *Flight) Announced() bool {
	select {
	case <-f.announced:
		return true
	default:
		return false
	}
}

// Wait returns the outcome to a viewer who has joined, or the context's error if that ends first.
func (f *Flight) Wait(ctx context.Context) Outcome {
	select {
	case <-f.announced:
	case <-ctx.Done():
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.Announced() {
		f.mu.waiting--
		return Outcome{Err: ctx.Err()}
	}
	return f.mu.outcome
}

// Abandon cancels a flight if it is still running and nobody reads it.
func (s *Store) Abandon(f *Flight) {
	s.mu.Lock()
	defer s.unlock()
	if _, running := s.flying[f]; running && f.Buffer.Readers() == 0 {
		s.shut(f)
		f.Cancel()
	}
}

// end takes a flight off the books, and reports whether its result may be stored.
func (s *Store) end(f *Flight) bool {
	s.shut(f)
	delete(s.flying, f)
	return !f.Invalidated()
}

// Finish ends a flight and stores nothing. Its readers get err, or else the end of the body.
// If replaces is set, what is stored for its piece is no longer what the origin has, and goes.
func (s *Store) Finish(f *Flight, err error, replaces bool) {
	defer f.Buffer.Finish(err)
	s.mu.Lock()
	defer s.unlock()
	if valid := s.end(f); valid && replaces {
		s.forget(f.id)
	}
}

// Offer is a whole piece from the origin.
type Offer struct {
	Entry
	Base    segments.ID
	Request admission.Request
	Pin     bool
	// Yield is set if it must not take the place of anything that the policies hold.
	Yield bool
}

// Keep ends a flight, and offers its body in place of any stored one. Readers see the end of
// the body only afterwards, so their next request finds it. It reports whether anyone joined.
func (s *Store) Keep(f *Flight, offer Offer) (joined bool) {
	defer f.Buffer.Finish(nil)
	s.mu.Lock()
	defer s.unlock()
	*s.stamp(f.id)++ // whoever has just missed it looks again, even if it is kept under another ID
	offer.Request.Prefetched = offer.Request.Prefetched && f.joined == 0
	if s.end(f) && f.admits(offer.Object) {
		s.offer(offer)
	}
	return f.joined > 0
}

// KeepPassing offers a block that a response has passed on its way to another.
func (s *Store) KeepPassing(w *Watch, offer Offer) {
	s.mu.Lock()
	defer s.unlock()
	if w.admits(offer.Object) {
		s.offer(offer)
	}
}

func (s *Store) offer(o Offer) {
	r := &o.Request
	if s.released {
		return
	}
	if head, _ := s.heads.Peek(o.Base); o.Block != object.Whole && head.Outdates(o.Object) {
		return
	}
	if stored, ok := s.unmanaged.Peek(r.ID); o.Yield && (ok && stored.HasContent() || s.controller.Where(r.ID) != admission.Origin) {
		return
	}
	s.forget(r.ID)
	if o.Kind == segments.Playlist || !o.HasContent() {
		s.keepUnmanaged(r.ID, o.Entry)
		return
	}
	if o.Pin {
		s.apply(s.controller.Pin(r.ID, true), 0, Entry{})
	}
	s.account(o.Body.Size)
	r.Now, r.Size = Seconds(s.opts.Now()), o.Body.Size
	s.admit(r, o.Entry)
}

// Refresh ends a flight that revalidated a lease: the body gets a new header, unless it was replaced meanwhile.
func (s *Store) Refresh(f *Flight, base segments.ID, stale *Lease, o *object.Object) {
	defer f.Buffer.Finish(nil)
	s.mu.Lock()
	defer s.unlock()
	if !s.end(f) || !f.admits(o) {
		return
	}
	if stale.Unmanaged {
		if e, _ := s.unmanaged.Peek(stale.id); e.Body == stale.Body {
			s.forget(stale.id)
			s.keepUnmanaged(stale.id, Entry{o, stale.Body})
		}
		return
	}
	s.refresh(stale.id, o)
	if head, _ := s.heads.Peek(base); head != nil && head.SameVersion(o) {
		s.heads.Add(base, o)
	}
}

// refresh gives every copy of a piece a new header, if the same response brought it.
func (s *Store) refresh(id segments.ID, o *object.Object) {
	if s.controller.Outgrows(id, o.TextBytes()) {
		s.forget(id) // It is charged anew when it is next fetched.
		return
	}
	*s.stamp(id)++
	for _, from := range [...]shelf{s.held, s.unwritten} {
		if e := from.entries[id]; e.Object != nil && e.Generation == o.Generation {
			from.put(id, Entry{o, e.Body})
		}
	}
	if e, ok := s.opened.Peek(id); ok && e.Generation == o.Generation {
		s.opened.Add(id, Entry{o, e.Body})
	}
	if i := s.controller.VolumeOf(id); i >= 0 && s.volumes[i].store.Hung() {
		s.forget(id) // or its queue would grow without end
	} else if i >= 0 {
		s.volumes[i].store.Update(uint64(id), replacing(o))
	}
}

// replacing returns the edit that the disk's writer applies to a stored header.
func replacing(o *object.Object) func(meta []byte) []byte {
	return func(meta []byte) []byte {
		if stored, err := object.Decode(meta); err == nil && stored.Generation == o.Generation {
			return o.Encode()
		}
		return meta
	}
}

// invalidateFlights keeps the selected flights from being joined or stored.
func (s *Store) invalidateFlights(selection *Selection) {
	for f := range s.flying {
		if o := f.header(); (o == nil || selection.Labels == nil || selection.covers(o)) && f.notice(selection) {
			s.shut(f)
		}
	}
	for w := range s.watches {
		w.notice(selection)
	}
}

// header returns the object that a flight has announced, or nil.
func (f *Flight) header() *object.Object {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.outcome.Object
}
