package store

import (
	"bytes"

	"mproxy/admission"
	"mproxy/proxy/internal/memstore"
	"mproxy/segments"
)

// maxCopiedError bounds the body of an error that is copied under the lock.
const maxCopiedError = 16 << 10

// account tells the controller how much memory is in use outside its tier, and whether each disk is keeping up
// with writes. offered is the size of a body that is about to be offered, which is not counted.
func (s *Store) account(offered int64) {
	inTier := s.controller.Used(admission.Memory) - int64(len(s.held.entries))*objectCost - s.controller.ExtraInMemory()
	s.controller.SetOverhead(admission.Memory, max(s.memory.Used()-inTier-offered, 0))
	for _, v := range s.volumes {
		backlog := v.unwrittenBytes > (s.opts.Cache.MemorySize+workingFloor)/2/int64(len(s.volumes))
		s.controller.SetVolumeFailing(v.index, backlog || v.failing())
	}
}

// reclaim evicts from memory, to make room for bodies in transit.
func (s *Store) reclaim() {
	s.mu.Lock()
	defer s.unlock()
	s.account(0)
	s.apply(s.controller.Tick(Seconds(s.opts.Now())), 0, Entry{})
	if len(s.toRelease) == 0 { // nothing could be evicted from the memory tier or the live edge
		s.trimUnmanaged(max(s.unmanagedBytes-segments.MaxWholeSize, workingFloor/16))
	}
}

func (s *Store) keepUnmanaged(id segments.ID, e Entry) {
	if !e.HasContent() && e.Body.File == nil && e.Body.Size <= maxCopiedError {
		e.Body = s.memory.Adopt(bytes.Clone(e.Body.Data)) // Its buffer may be far larger, and fetches need that.
	} else {
		e.Body.Retain()
	}
	s.unmanaged.Add(id, e)
	s.unmanagedIndex.add(id, e.Object)
	s.unmanagedBytes += e.Footprint() + e.Body.Size
	s.trimUnmanaged(max(s.opts.Cache.MemorySize/4, workingFloor/2))
}

func (s *Store) trimUnmanaged(limit int64) {
	for s.unmanagedBytes > limit {
		s.unmanaged.RemoveOldest()
	}
}

// copyIntoMemoryTier moves bodies that have joined the memory tier out of the buffers and files they came in.
func (s *Store) copyIntoMemoryTier(ids []segments.ID) {
	defer s.recoverPanic()
	var batch readAhead
	for _, id := range ids {
		body := s.retainHeld(id)
		if body == nil {
			continue
		}
		kept, err := batch.from(body)
		if err == nil {
			kept, _ = s.memory.Keep(kept) // nil if the body cannot be read
		}
		s.replaceHeld(id, body, kept)
	}
}

func (s *Store) retainHeld(id segments.ID) *memstore.Body {
	s.mu.Lock()
	defer s.unlock()
	if e, ok := s.held.entries[id]; ok {
		return e.Body.Retain()
	}
	return nil
}

// replaceHeld replaces a held body with its copy, kept, or drops the piece if kept is nil. It takes over the
// caller's references to both.
func (s *Store) replaceHeld(id segments.ID, body, kept *memstore.Body) {
	s.mu.Lock()
	defer s.unlock()
	s.release(body)
	switch e := s.held.entries[id]; {
	case e.Body == body && kept == nil:
		s.forget(id)
	case e.Body == body:
		s.held.entries[id] = Entry{e.Object, kept}
		s.release(body)
	case kept != nil:
		s.release(kept)
	}
}
