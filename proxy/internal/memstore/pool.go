package memstore

import (
	"math/bits"
	"sync"
)

// minPooled is the smallest buffer worth reusing.
const minPooled = 16 << 10

// pool keeps spare buffers, because faulting in fresh memory costs more than filling it. Unlike sync.Pool, it
// knows how many bytes it holds, and it frees them on a timer: a server that makes little garbage may not run the
// collector for minutes after a burst.
type pool struct {
	mu    sync.Mutex
	bytes int64
	// classes has a stack of buffers for each size. unused counts those idle since the last trim.
	classes [4 * 64]struct {
		buffers [][]byte
		unused  int
	}
}

// class returns the index and the capacity of the smallest buffers that hold size.
// There are four classes to each doubling.
func class(size int) (index, capacity int) {
	if size < minPooled {
		return 0, size
	}
	shift := bits.Len(uint(size-1)) - 3
	steps := (size-1)>>shift + 1
	return shift*4 + steps - 5, steps << shift
}

// get returns an empty buffer of a class's capacity. Before it allocates a new one, it frees spare buffers until
// at most room bytes of them remain.
func (p *pool) get(capacity int, room int64) []byte {
	index, _ := class(capacity)
	p.mu.Lock()
	if len(p.classes[index].buffers) > 0 {
		defer p.mu.Unlock()
		return p.pop(index)
	}
	var surplus [][]byte
	for i := len(p.classes) - 1; i >= 0 && p.bytes > room; i-- {
		for len(p.classes[i].buffers) > 0 && p.bytes > room {
			surplus = append(surplus, p.pop(i))
		}
	}
	p.mu.Unlock()
	releasePages(surplus)
	return make([]byte, 0, capacity)
}

func (p *pool) pop(index int) []byte {
	s := &p.classes[index]
	last := len(s.buffers) - 1
	buffer := s.buffers[last]
	s.buffers[last], s.buffers, s.unused = nil, s.buffers[:last], min(s.unused, last)
	p.bytes -= int64(cap(buffer))
	return buffer
}

func (p *pool) put(buffer []byte) {
	if index, _ := class(cap(buffer)); cap(buffer) >= minPooled {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.classes[index].buffers = append(p.classes[index].buffers, buffer[:0])
		p.bytes += int64(cap(buffer))
	}
}

// trim frees the spare buffers that have not been needed since it was last called. It keeps a few for bursty
// traffic.
func (p *pool) trim() {
	const minSpareBytes = 32 << 20
	var surplus [][]byte
	p.mu.Lock()
	for i := range p.classes {
		for n := p.classes[i].unused; n > 0 && p.bytes > minSpareBytes; n-- {
			surplus = append(surplus, p.pop(i))
		}
		p.classes[i].unused = len(p.classes[i].buffers)
	}
	p.mu.Unlock()
	releasePages(surplus)
}
