package store

import (
	"context"
	"encoding/binary"
	"slices"

	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// A soft purge rewrites the headers that it selects. One of everything only notes the time, in
// staleBeforeKey on every disk, and whatever was asked for before then is stale when it is found.
const staleBeforeKey = "s"

// expireAll is the soft purge of everything.
func (s *Store) expireAll(ctx context.Context, p *purge) error {
	for _, v := range s.volumes {
		waiting, cancel := context.WithTimeout(ctx, openPatience)
		if !s.noteAllStale(p) {
			select {
			case <-v.tried:
			case <-waiting.Done():
			}
		}
		cancel()
	}
	s.noteAllStale(p)
	if p.DryRun || len(s.volumes) == 0 || s.syncAnyBut(ctx, nil) {
		return nil
	}
	return errNoDisk
}

// noteAllStale reports whether some disk can save the note.
func (s *Store) noteAllStale(p *purge) bool {
	s.mu.Lock()
	defer s.unlock()
	stats := s.controller.Stats() // A body that is in both tiers counts twice.
	p.Bodies, p.Bytes = int(stats.Disk.Segments+stats.Memory.Segments)+s.unmanaged.Len(), stats.Disk.Used+stats.Memory.Used+s.unmanagedBytes
	if !p.DryRun && s.staleBefore <= p.at {
		s.staleBefore = p.at + 1
		s.invalidateFlights(&p.Selection)
	}
	s.saveStaleBefore()
	return s.anyWritable()
}

func (s *Store) saveStaleBefore() {
	if s.staleBefore != 0 {
		s.saveNote(staleBeforeKey, binary.LittleEndian.AppendUint64(nil, uint64(s.staleBefore)))
	}
}

func (s *Store) loadStaleBefore(note []byte) {
	s.mu.Lock()
	defer s.unlock()
	if len(note) >= 8 { // If the clock has been set back, new copies must still be fresh.
		s.staleBefore = max(s.staleBefore, min(int64(binary.LittleEndian.Uint64(note)), s.opts.Now().UnixNano()))
	}
}

// asPurged returns a header, which may be nil, as the soft purges that have not rewritten it leave it.
func (s *Store) asPurged(o *object.Object) *object.Object {
	if o != nil && (o.Requested < s.staleBefore || len(s.purges) > 0 &&
		slices.ContainsFunc(s.purges, func(p *purge) bool { return p.Soft && o.Requested <= p.at && p.covers(o) })) {
		return o.Expired()
	}
	return o
}

// expire marks every copy of a piece stale.
func (s *Store) expire(id segments.ID) {
	*s.stamp(id)++
	s.opened.Remove(id)
	for _, from := range [...]shelf{s.held, s.unwritten} {
		if e, ok := from.entries[id]; ok {
			from.put(id, Entry{e.Expired(), e.Body})
		}
	}
	if e, ok := s.unmanaged.Peek(id); ok {
		s.unmanaged.Add(id, Entry{e.Expired(), e.Body})
	}
	if i := s.controller.VolumeOf(id); i >= 0 {
		s.volumes[i].store.Update(uint64(id), func(meta []byte) []byte {
			if o, err := object.Decode(meta); err == nil {
				return o.Expired().Encode()
			}
			return meta
		})
	}
}
