package memstore

import (
	"sync"
	"sync/atomic"
)

// Thousands of slow viewers may each hold a scratch buffer, so only the first few get a large one.
const largeScratches, largeScratch, smallScratch = 128, 64 << 10, 4 << 10

var (
	largeInUse  atomic.Int64
	largeSpares = sync.Pool{New: func() any { return &Scratch{make([]byte, largeScratch)} }}
)

// Scratch is a buffer through which one viewer's bytes are copied.
type Scratch struct{ Data []byte }

// NewScratch returns a buffer, which must be released.
func NewScratch() *Scratch {
	if largeInUse.Add(1) > largeScratches {
		largeInUse.Add(-1)
		return &Scratch{make([]byte, smallScratch)}
	}
	s, _ := largeSpares.Get().(*Scratch)
	return s
}

// Release gives the buffer back. It may be called on nil.
func (s *Scratch) Release() {
	if s != nil && len(s.Data) == largeScratch {
		largeInUse.Add(-1)
		largeSpares.Put(s)
	}
}
