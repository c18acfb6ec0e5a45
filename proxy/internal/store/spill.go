package store

import (
	"bytes"
	"os"

	"mproxy/proxy/internal/memstore"
	"mproxy/segments"
)

// spill writes bodies from the memory tier to disk in one piece. They are served
// from Store.unwritten for as long as they are there: first from memory, and then
// from their slices of the file.
func (s *Store) spill(v *volume, ids []segments.ID) {
	b := &spillBatch{store: s, volume: v, ids: ids}
	for _, id := range ids {
		e := s.held.entries[id]
		s.unwritten.entries[id] = e.Retain()
		b.bodies = append(b.bodies, e.Body.Retain())
		b.size += e.Body.Size
	}
	v.unwrittenBytes += b.size
	v.store.Scratch(b.gather, b.written)
}

// spillBatch is a batch on its way to the disk.
type spillBatch struct {
	store  *Store
	volume *volume
	ids    []segments.ID
	bodies []*memstore.Body
	size   int64
}

func (b *spillBatch) gather() ([]byte, error) {
	data := bytes.NewBuffer(make([]byte, 0, b.size))
	for _, body := range b.bodies {
		if _, err := body.WriteTo(data); err != nil {
			return nil, err
		}
	}
	return data.Bytes(), nil
}

func (b *spillBatch) written(f *os.File, err error) {
	s := b.store
	defer s.recoverPanic()
	s.mu.Lock()
	defer s.unlock()
	b.volume.unwrittenBytes -= b.size
	var file *memstore.Body
	if err == nil {
		file = memstore.FromFile(f, b.size, b.volume.gate)
		s.release(file)
	}
	offset := int64(0)
	for i, body := range b.bodies {
		id := b.ids[i]
		if e := s.unwritten.entries[id]; e.Body == body && err != nil {
			s.forget(id)
		} else if e.Body == body {
			s.unwritten.entries[id] = Entry{e.Object, file.Slice(offset, body.Size)}
			s.release(body)
		}
		offset += body.Size
		s.release(body)
	}
}

// readAhead lets the bodies of one spilled batch share one read.
type readAhead struct {
	whole *memstore.Body
	data  []byte
}

// from returns a body in memory with the bytes of b, if b is a slice of a batch.
func (r *readAhead) from(b *memstore.Body) (*memstore.Body, error) {
	if b.Whole == nil {
		return b, nil
	}
	if r.whole != b.Whole {
		r.whole, r.data = nil, make([]byte, b.Whole.Size)
		if err := b.Whole.ReadFile(r.data, 0, nil); err != nil {
			return nil, err
		}
		r.whole = b.Whole
	}
	return memstore.Borrow(r.data[b.Offset:][:b.Size], nil), nil
}
