package store

import (
	"time"

	"mproxy/admission"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Hit is a viewer's request for a whole body, which Locate may see to while it has the lock.
type Hit struct {
	Client segments.Client
	Now    time.Time
	// Found is set if the rest are, as Find and RecordAccess would have set them.
	Found  bool
	Lease  Lease
	Access Access
	Viewer segments.ID
}

// Name returns what a key says by itself, in a catalogue.
func (s *Store) Name(catalogue segments.ID, key string, said *segments.Said) segments.Name {
	return s.index.NameAs(catalogue, key, said)
}

// Locate sets a name's place in the catalogue, and says in what form the body of a piece is cached under a scope and key. hit may be nil.
func (s *Store) Locate(name *segments.Name, scope segments.ID, key string, piece object.Piece, place *segments.Place, hit *Hit) object.Form {
	s.mu.Lock()
	defer s.unlock()
	if hit != nil {
		name.AskedAt(hit.Now)
	}
	*place = s.index.Place(name)
	if hit != nil && place.Kind != segments.Key && !place.Clock && s.takeHit(hit, scope, key, piece.Base, place) {
		return object.Form{Whole: true}
	}
	if place.Kind == segments.Playlist || s.controller.Where(piece.Base) != admission.Origin {
		return object.Form{Whole: true}
	}
	head, flight := s.head(piece.Base, nil), s.flights[piece.Base]
	return object.Form{
		Whole: head == nil && (s.unmanaged.Contains(piece.Base) || flight != nil && flight.whole), Fetching: flight != nil,
		Head: head, Block: s.controller.Where(piece.ID()) != admission.Origin,
	}
}

// takeHit finds and records the usual hit: one on a body that is at hand, and is the same for everyone.
func (s *Store) takeHit(hit *Hit, scope segments.ID, key string, id segments.ID, place *segments.Place) bool {
	l := &hit.Lease
	*l = s.findReady(object.Piece{Base: id, Block: object.Whole})
	if l.Object == nil {
		return false
	}
	if l.Key != key || l.Scope != scope || l.Block != object.Whole || len(l.Vary) > 0 || l.Head != nil {
		s.release(l.Body)
		*l = Lease{}
		return false
	}
	if hit.Found = true; !l.Unmanaged && place.Kind != segments.Playlist {
		r := admission.Request{Now: Seconds(hit.Now), ID: id, Place: *place}
		hit.Access = s.recordAccess(l, &r, hit.Client, hit.Now)
		hit.Viewer = r.Viewer
	}
	return true
}

// Learn records what a manifest says. It returns the manifest's own place, and
// whether a live stream has restarted.
func (s *Store) Learn(m *segments.Manifest, src segments.Source) (place segments.Place, restarted bool) {
	lesson := s.index.Prepare(m, src)
	s.mu.Lock()
	defer s.unlock()
	restarted = s.index.Apply(lesson)
	return s.index.Locate(src.Scope, src.Key), restarted
}

// Lose records that the origin no longer has a manifest.
func (s *Store) Lose(scope segments.ID, key string, now time.Time) {
	s.mu.Lock()
	defer s.unlock()
	s.index.Lose(scope, key, now)
}

// Doubt is segments.Index.Doubt.
func (s *Store) Doubt(place *segments.Place) {
	s.mu.Lock()
	defer s.unlock()
	s.index.Doubt(place)
}

// Title returns the selections that make up a title, in some catalogues.
func (s *Store) Title(name string, catalogues []segments.ID) (byLabel, byKey Selection) {
	s.mu.Lock()
	defer s.unlock()
	for _, catalogue := range catalogues {
		byLabel.Labels = append(byLabel.Labels, s.index.Kin(catalogue, name)...)
	}
	byKey.Prefix, byKey.Only = s.index.KeysOf(name)
	return byLabel, byKey
}

// WithKin is segments.Index.WithKin.
func (s *Store) WithKin(names []segments.ID) []segments.ID {
	s.mu.Lock()
	defer s.unlock()
	return s.index.WithKin(names)
}

// Next returns the targets of up to n segments that follow a place. See segments.Index.Next.
func (s *Store) Next(place segments.Place, query string, n int) []string {
	s.mu.Lock()
	defer s.unlock()
	return s.index.Next(place, query, n)
}

// Family is segments.Index.Family.
func (s *Store) Family(scope segments.ID, key string) segments.ID {
	s.mu.Lock()
	defer s.unlock()
	return s.index.Family(scope, key)
}
