package store

import (
	"errors"
	"slices"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Lease is what the store had for a piece at one moment. Its entry is zero if that was
// nothing. Whatever is stored or dropped for the piece afterwards overtakes the lease, and
// the store then takes nothing from it: an old body cannot come back through a slow reader.
type Lease struct {
	Entry
	Level admission.Level
	// Unmanaged is set for an entry that is outside the policies.
	Unmanaged bool
	// Head is the latest header known of the body, if that is cached in blocks.
	Head *object.Object

	id     segments.ID
	stamp  uint32
	volume *volume
}

// Release lets go of the entry.
func (l *Lease) Release() {
	if l.Body != nil {
		l.Body.Release()
	}
	l.Entry = Entry{}
}

func (s *Store) overtaken(l *Lease) bool { return *s.stamp(l.id) != l.stamp }

// Find returns what is stored for a piece, fresh or not, without telling the policies.
func (s *Store) Find(piece object.Piece) Lease {
	l := s.findLocked(piece)
	if l.Object != nil || l.Level != admission.Disk {
		return l
	}
	e, err := openWithin(l.volume, l.id)
	if problem := s.finishOpening(&l, piece, e, err); problem != "" {
		s.warn(problem, err)
	}
	return l
}

func (s *Store) findLocked(piece object.Piece) Lease {
	s.mu.Lock()
	defer s.unlock()
	return s.findReady(piece)
}

// findReady is Find, short of reading a disk.
func (s *Store) findReady(piece object.Piece) Lease {
	id := piece.ID()
	if s.released {
		return Lease{Level: admission.Origin, id: id, stamp: *s.stamp(id)}
	}
	l := Lease{Level: s.controller.Where(id), id: id, stamp: *s.stamp(id)}
	var ok bool
	switch l.Level {
	case admission.Memory:
		l.Entry, ok = s.held.entries[id]
	case admission.Disk:
		l.volume = s.volumes[0]
		if len(s.volumes) > 1 {
			l.volume = s.volumes[s.controller.VolumeOf(id)]
		}
		if l.Entry, ok = s.opened.Get(id); !ok {
			l.Entry, ok = s.unwritten.entries[id]
		}
	case admission.Origin:
		if l.Entry, ok = s.unmanaged.Get(id); ok {
			l.Level, l.Unmanaged = admission.Memory, true
		}
	}
	if l.volume != nil && l.volume.trouble != nil || ok && len(s.purges) > 0 && s.beingPurged(l.Object) {
		s.forget(id) // it is fetched again, for a disk that works
		l, ok = Lease{Level: admission.Origin, id: id, stamp: *s.stamp(id)}, false
	}
	if ok {
		l.Body.Retain()
		l.Object = s.asPurged(l.Object)
	}
	if piece.Block != object.Whole || l.Level == admission.Origin {
		l.Head = s.asPurged(s.head(piece.Base, l.Object))
	}
	return l
}

// finishOpening gives a lease what was read from the disk. It returns any problem to warn of.
func (s *Store) finishOpening(l *Lease, piece object.Piece, e Entry, err error) (problem string) {
	s.mu.Lock()
	defer s.unlock()
	e.Object = s.asPurged(e.Object)
	switch overtaken := s.overtaken(l); {
	case err == nil && s.beingPurged(e.Object):
		s.release(e.Body)
		s.forget(l.id)
	case err == nil && overtaken:
		l.Entry = e
	case err == nil:
		l.Entry = e
		s.opened.Remove(l.id)
		if e.TextBytes() <= maxOpenedText {
			s.opened.Add(l.id, e.Retain())
		}
		if piece.Block != object.Whole {
			l.Head = s.asPurged(s.head(piece.Base, e.Object))
		}
	case overtaken:
	case errors.Is(err, diskstore.ErrNotFound), errors.Is(err, diskstore.ErrDamaged), errors.Is(err, object.ErrUnreadable):
		s.forget(l.id)
		return "a cached body is damaged; fetching it again"
	case errors.Is(err, diskread.ErrHung), diskstore.IsFault(err):
		s.setAside(l.volume, err)
		s.forget(l.id)
	default: // the entry may be sound and the process short of descriptors
		s.opened.Purge()
		return "cannot read the cache folder; asking the origin instead"
	}
	return ""
}

// CloseOpened gives back the descriptors that are held only for speed.
func (s *Store) CloseOpened() {
	s.mu.Lock()
	defer s.unlock()
	s.opened.Purge()
}

// Access is how a lease may be read.
type Access struct {
	// Wait is the delay that the disk's budget asks for. If TurnedAway is set, it allows no read.
	Wait       time.Duration
	TurnedAway bool
	// Overtaken is set if nothing was recorded, and the piece should be found again.
	Overtaken bool
}

// RecordAccess tells the policies of a request, and sets its viewer. They may move the lease's body to another tier.
func (s *Store) RecordAccess(l *Lease, r *admission.Request, client segments.Client, now time.Time) Access {
	s.mu.Lock()
	defer s.unlock()
	if s.overtaken(l) {
		return Access{Overtaken: true}
	}
	return s.recordAccess(l, r, client, now)
}

func (s *Store) recordAccess(l *Lease, r *admission.Request, client segments.Client, now time.Time) Access {
	r.Viewer = s.tracker.Identify(client, r.Place, now)
	plan := s.controller.Lookup(r)
	access := Access{Wait: duration(plan.Wait), TurnedAway: plan.Unread != admission.Admitted}
	s.apply(plan, r.ID, l.Entry)
	return access
}

// Pinning is what an operator wants of a body beyond having it on disk.
type Pinning uint8

// The choices.
const (
	KeepPin Pinning = iota
	Pin
	Unpin
)

// Warm puts a lease's body on disk, if it has one. If the disk is not idle, it does nothing
// and returns how long to wait before trying again.
func (s *Store) Warm(l *Lease, r *admission.Request, pinning Pinning) time.Duration {
	s.mu.Lock()
	defer s.unlock()
	delay := duration(s.controller.WriteDelay(r.Now))
	if slices.ContainsFunc(s.volumes, func(v *volume) bool { return v.unwrittenBytes > workingFloor/4/int64(len(s.volumes)) && !v.failing() }) {
		delay = max(delay, 10*time.Millisecond)
	}
	if l.Object == nil || delay > 0 && l.Level != admission.Disk {
		return delay
	}
	overtaken := s.overtaken(l)
	if pinning != KeepPin {
		s.apply(s.controller.Pin(r.ID, pinning == Pin), 0, Entry{})
	}
	if !overtaken {
		r.Size = l.Body.Size
		s.admit(r, l.Entry)
	}
	return 0
}

// Overrun records that a lease was read past the disk's budget, because the origin failed.
func (s *Store) Overrun(l *Lease) {
	s.mu.Lock()
	defer s.unlock()
	s.controller.Overrun(l.Body.Size)
}

// Drop removes a piece whose body has turned out to be damaged.
func (s *Store) Drop(piece object.Piece) {
	s.mu.Lock()
	defer s.unlock()
	s.forget(piece.ID())
}
