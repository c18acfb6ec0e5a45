package forecast

import (
	"encoding/binary"
	"math"

	"mproxy/segments"
)

const (
	// The sketch is in shards that grow and are saved one at a time, so that neither takes long.
	shardBits, shards = 10, 1 << shardBits
	// The sketch is set-associative: an object maps to one set of this many cells, and may be in any of them.
	ways = 4
	// The sketch has one cell for each bytesPerCell of the cache, within these bounds, and at least cellsPerHeld
	// cells for each cached object.
	bytesPerCell, minCells, maxCells = 64 << 10, 1 << 18, 1 << 22
	cellsPerHeld                     = 3
)

// sketch remembers the histories of objects, cached or not, in 16 bytes each. When a set is full, a new history
// replaces the one with the lowest retentionScore.
type sketch struct {
	rates  *rateModel
	shards [shards]shard
	// quota is the number of cells that it may grow to.
	quota int
	// nextToSave is the position of the round-robin over shards to save. saveBudget is the bytes that may be saved
	// now.
	nextToSave, saveBudget int
}

type shard struct {
	cells   []cell
	used    int
	changed bool
}

// cell is a history, packed. An empty one has no Tag.
type cell struct {
	Tag, Clock uint32
	Counts     uint64
}

// A count is stored as a float of countBits bits, with a range from 0.5 to 32,768.
const (
	countBits, droppedBits = 10, 17
	largestCode            = 1<<countBits - 1
	smallestCount          = 0x3f000000
)

func tagOf(id segments.ID) uint32 { return uint32(id>>32) | 1<<31 }

func (s *shard) set(tag uint32) []cell {
	return s.cells[int(tag)*ways&(len(s.cells)-1):][:ways]
}

// get returns an object's history, which is empty if it is not remembered.
func (k *sketch) get(id segments.ID) history {
	if c := k.find(id); c != nil {
		return k.unpack(c)
	}
	return history{}
}

func (k *sketch) find(id segments.ID) *cell {
	s, tag := &k.shards[id%shards], tagOf(id)
	if s.cells == nil {
		return nil
	}
	set := s.set(tag)
	for i := range set {
		if set[i].Tag == tag {
			return &set[i]
		}
	}
	return nil
}

func (k *sketch) unpack(c *cell) history {
	// A cell stores only the low 32 bits of the clock, and after a crash it may be a little ahead of the clock.
	const ahead = 1 << 24
	age := max(int64(uint32(int64(k.rates.Clock))-c.Clock+ahead)-ahead, 0)
	h := history{Clock: max(k.rates.Clock-float64(age), 1)}
	for i := range h.Counts {
		h.Counts[i] = math.Float32frombits(uint32(c.Counts>>(i*countBits)&largestCode)<<droppedBits + smallestCount)
	}
	return h
}

// put remembers an object's history.
func (k *sketch) put(id segments.ID, h *history) {
	c, s := k.find(id), &k.shards[id%shards]
	if c == nil {
		c = k.cellForNew(s, tagOf(id))
	}
	*c, s.changed = cell{Tag: tagOf(id), Clock: uint32(int64(h.Clock))}, true
	k.saveBudget = min(k.saveBudget+savedPerRequest, maxSaveBudget)
	// Rounding at random lets a large count go on growing.
	dither := c.Clock * 0x9e3779b9 >> (32 - droppedBits)
	for i, count := range h.Counts {
		code := (max(math.Float32bits(count), smallestCount) - smallestCount + dither) >> droppedBits
		c.Counts |= uint64(min(code, largestCode)) << (i * countBits)
	}
}

// cellForNew returns the cell that a new history should take.
func (k *sketch) cellForNew(s *shard, tag uint32) *cell {
	if s.used >= len(s.cells)/2 && len(s.cells)*shards < max(k.quota*3/4, 1) {
		s.grow()
	}
	set := s.set(tag)
	if set[ways-1].Tag == 0 {
		s.used++
		return firstEmpty(set)
	}
	var worst *cell
	lowest := math.Inf(1)
	for i := range set {
		h := k.unpack(&set[i])
		if score := k.rates.retentionScore(&h); score < lowest {
			worst, lowest = &set[i], score
		}
	}
	return worst
}

func firstEmpty(set []cell) *cell {
	for set[0].Tag != 0 {
		set = set[1:]
	}
	return &set[0]
}

// grow splits each set in two.
func (s *shard) grow() {
	old := s.cells
	s.cells = make([]cell, max(2*len(old), 4*ways))
	for _, c := range old {
		if c.Tag != 0 {
			*firstEmpty(s.set(c.Tag)) = c
		}
	}
}

// Each request adds savedPerRequest bytes to the budget for saving, up to maxSaveBudget. One checkpoint may exceed
// the budget by at most one shard.
const cellBytes, savedPerRequest, maxSaveBudget = 16, 16, 64 << 10

// save calls save for as many changed shards as the budget allows, or for every changed shard if all is set.
func (k *sketch) save(all bool, save func(shard int, cells []byte)) {
	for range shards {
		if k.saveBudget <= 0 && !all {
			return
		}
		k.nextToSave = (k.nextToSave + 1) % shards
		s := &k.shards[k.nextToSave]
		if !s.changed {
			continue
		}
		value := make([]byte, 0, s.used*cellBytes)
		for _, c := range s.cells {
			if c.Tag != 0 {
				value = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(value, uint64(c.Clock)<<32|uint64(c.Tag)), c.Counts)
			}
		}
		save(k.nextToSave, value)
		s.changed, k.saveBudget = false, k.saveBudget-len(value)-4*cellBytes
	}
}

// load restores a saved shard.
func (k *sketch) load(number int, value []byte) {
	s := &k.shards[number%shards]
	*s = shard{}
	for len(s.cells) < len(value)/cellBytes {
		s.grow()
	}
	for ; len(value) >= cellBytes; value = value[cellBytes:] {
		c := cell{binary.LittleEndian.Uint32(value), binary.LittleEndian.Uint32(value[4:]), binary.LittleEndian.Uint64(value[8:])}
		if s.set(c.Tag)[ways-1].Tag != 0 && len(s.cells) < 4*(s.used+len(value)/cellBytes) { // the saved shard had more cells than entries
			s.grow()
		}
		if set := s.set(c.Tag); c.Tag != 0 && set[ways-1].Tag == 0 {
			*firstEmpty(set) = c
			s.used++
		}
	}
}
