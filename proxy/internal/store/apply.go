package store

import (
	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/proxy/internal/memstore"
	"mproxy/segments"
)

// apply carries out a plan that the controller made for the piece id. requested is that piece's entry, if there is
// one.
func (s *Store) apply(plan *admission.Plan, id segments.ID, requested Entry) {
	var lost, batch []segments.ID
	var batchVolume int
	for _, a := range plan.Actions {
		if a.Verb != admission.Spill && len(batch) > 0 {
			s.spill(s.volumes[batchVolume], batch)
			batch = nil
		}
		*s.stamp(a.ID)++
		e := s.held.entries[a.ID]
		if a.Verb == admission.Load {
			e = s.unwritten.entries[a.ID]
		} else if a.ID == id && requested.Object != nil && a.Verb == admission.Keep {
			e = requested
		}
		switch {
		case a.Verb == admission.Drop:
			s.discard(a.Level, a.Segment)
		case e.Object == nil: // the body went missing after the controller counted on it
			lost = append(lost, a.ID)
		case a.Verb == admission.Spill:
			batch, batchVolume = append(batch, a.ID), a.Volume()
		case a.Level == admission.Disk:
			s.write(a.Segment, e)
		case s.held.entries[a.ID].Object == nil:
			s.held.put(a.ID, e.Retain())
			s.ranges.add(e.Key, a.ID)
			s.toCopy = append(s.toCopy, a.ID)
		}
	}
	if len(batch) > 0 {
		s.spill(s.volumes[batchVolume], batch)
	}
	for _, id := range lost {
		s.forget(id)
	}
}

func (s *Store) admit(r *admission.Request, e Entry) {
	r.Extra = e.TextBytes()
	plan := s.controller.Admit(r)
	s.verdicts.Add(r.ID, plan.Refused)
	s.apply(plan, r.ID, e)
}

// forget removes a piece from everywhere.
func (s *Store) forget(id segments.ID) {
	*s.stamp(id)++
	s.unmanaged.Remove(id)
	s.apply(s.controller.Forget(id), 0, Entry{})
}

func (s *Store) discard(level admission.Level, segment *admission.Segment) {
	id, from := segment.ID, s.held
	if level == admission.Disk {
		from = s.unwritten
		s.opened.Remove(id)
		s.volumes[segment.Volume()].store.Remove(uint64(id))
		if segment.Extra() > 0 {
			s.volumes[segment.Volume()].noteExtra(id, 0)
		}
	}
	if e, ok := from.take(id); ok {
		s.release(e.Body)
	}
	if s.ranges.has(id) && s.controller.Where(id) == admission.Origin {
		s.ranges.remove(id)
	}
}

func (s *Store) write(segment *admission.Segment, e Entry) {
	id, v := segment.ID, s.volumes[segment.Volume()]
	summary := diskstore.Summary{ID: uint64(id), Key: e.Key, Size: e.Body.Size, Position: segment.Position}
	if f := segment.File; f != nil && f.Title != nil {
		summary.Title, summary.File = uint64(f.Title.ID), uint64(f.ID)
	}
	s.unwritten.put(id, e.Retain())
	waiting := e.Body.Size + objectCost + 2*segment.Extra() // the header waits in both its forms
	v.unwrittenBytes += waiting
	if segment.Extra() > 0 {
		v.noteExtra(id, segment.Extra())
	}
	s.ranges.add(e.Key, id)
	v.store.Put(summary, e.Encode(), e.Body.Retain(), func(err error) { s.written(v, id, e.Body, waiting, err) })
}

// written is called by the disk when a body has become durable, or its write has failed.
func (s *Store) written(v *volume, id segments.ID, body *memstore.Body, waiting int64, err error) {
	defer s.recoverPanic()
	if err != nil {
		s.warn("cannot write to the cache folder; serving from memory and the origin meanwhile", err)
	}
	s.mu.Lock()
	defer s.unlock()
	v.unwrittenBytes -= waiting
	s.release(body)
	if s.unwritten.entries[id].Body == body {
		s.unwritten.take(id)
		s.release(body)
		if err != nil {
			s.forget(id)
		}
	}
}
