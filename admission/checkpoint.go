package admission

import (
	"encoding/binary"
	"strings"

	"mproxy/segments"
)

// A checkpoint's keys start with a letter that says whose record it is.
const (
	clockKey     = "c"
	filePrefix   = "f"
	pinPrefix    = "k"
	policyPrefix = "p"
)

// clockRecord and fileRecord are stored in little-endian order. A later version
// may append fields, and must read records that lack them.
type clockRecord struct{ Now, Age, Window float64 }

type fileRecord struct {
	Title                    segments.ID
	First, Last, Step        int64
	Duration, MeanSize       float64
	Count, CountAge, MeanGap float64
	Arrivals                 [kDistance]float64
	Track                    segments.Track
}

// Checkpoint passes to save each record of what the controller has learnt that
// has changed since the last call. A nil value deletes its key. The first call
// starts the tracking of changes.
func (c *Controller) Checkpoint(save func(key string, value []byte)) {
	c.CheckpointSome(save, len(c.changed))
}

// CheckpointSome is Checkpoint for at most n files, and reports whether more are waiting.
func (c *Controller) CheckpointSome(save func(key string, value []byte), n int) (more bool) {
	if len(c.changed) > 0 {
		save(clockKey, encode(clockRecord{c.now, c.fading.age, c.fading.window}))
	}
	n = min(n, len(c.changed))
	for _, f := range c.changed[:n] {
		key := keyOf(filePrefix, f.ID)
		f.dirty = false
		switch current := c.files[f.ID]; {
		case current == f && c.maySave(f):
			c.setSaved(f, true)
			save(key, encode(f.record()))
		case current != f && f.saved:
			if c.setSaved(f, false); current == nil || !current.saved {
				save(key, nil)
			}
		}
	}
	clear(c.changed[:n])
	if c.changed = c.changed[n:]; len(c.changed) == 0 {
		c.changed = []*File{}
	}
	for id, on := range c.pins.changed {
		var value []byte
		if on {
			value = []byte{}
		}
		save(keyOf(pinPrefix, id), value)
	}
	clear(c.pins.changed)
	for _, p := range c.learners {
		p.Checkpoint(func(key string, value []byte) { save(policyPrefix+key, value) })
	}
	return len(c.changed) > 0
}

// Flush is the last Checkpoint before the process stops. It puts nothing off.
func (c *Controller) Flush(save func(key string, value []byte)) {
	c.Checkpoint(save)
	for _, learner := range c.learners {
		if p, ok := learner.(FlushingPolicy); ok {
			p.Flush(func(key string, value []byte) { save(policyPrefix+key, value) })
		}
	}
}

func keyOf(prefix string, id segments.ID) string {
	return string(binary.BigEndian.AppendUint64([]byte(prefix), uint64(id)))
}

func (f *File) record() fileRecord {
	p := &f.popularity
	r := fileRecord{0, f.First, f.Last, f.Step, f.Duration, f.MeanSize, p.count, p.countAge, p.meanGap, p.arrivals, f.Track}
	if f.Title != nil {
		r.Title = f.Title.ID
	}
	return r
}

func encode(record any) []byte {
	value, err := binary.Append(nil, binary.LittleEndian, record)
	if err != nil {
		panic(err) // only for a type without a fixed size
	}
	return value
}

func decode(value []byte, record any) bool {
	_, err := binary.Decode(value, binary.LittleEndian, record)
	return err == nil
}

// Recall takes back a record that Checkpoint gave to an earlier process. One that
// it cannot use is ignored. Records come before segments are restored.
func (c *Controller) Recall(key string, value []byte) {
	var clock clockRecord
	var r fileRecord
	var id segments.ID
	if len(key) == 1+8 {
		id = segments.ID(binary.BigEndian.Uint64([]byte(key[1:])))
	}
	switch {
	case strings.HasPrefix(key, pinPrefix):
		c.pins.wanted[id] = true
	case key == clockKey && decode(value, &clock):
		c.now, c.fading = clock.Now, fading{clock.Age, clock.Window}
	case strings.HasPrefix(key, filePrefix) && decode(value, &r):
		place := segments.Place{Title: r.Title, Position: r.First}
		if r.Title != 0 {
			place.File = id
		}
		if c.changed == nil { // so that the records of files that do not fit are deleted
			c.changed = []*File{}
		}
		if f := c.file(id, &place); f != nil {
			c.setSaved(f, true)
			f.Last, f.Step, f.Duration, f.MeanSize = r.Last, max(r.Step, 1), r.Duration, r.MeanSize
			f.Track = min(r.Track, segments.Text)
			f.popularity = popularity{r.Count, r.CountAge, r.MeanGap, r.Arrivals}
		}
	case strings.HasPrefix(key, policyPrefix):
		for _, p := range c.learners {
			p.Recall(key[len(policyPrefix):], value)
		}
	}
}

// Stored describes a segment that an earlier process left on disk.
type Stored struct {
	ID, Title, File segments.ID
	Position, Size  int64
	// Extra is as in Request.
	Extra int64
}

// Restore adds a segment that is already on disk. If the disk has become too
// small for them all, the next plan evicts. With no disk policy it does nothing.
func (c *Controller) Restore(stored Stored) { c.RestoreTo(0, stored) }

// RestoreTo is Restore for one of several drives.
func (c *Controller) RestoreTo(volume int, stored Stored) {
	disk := c.tiers[Disk]
	if disk.policy == nil || c.segments[stored.ID] != nil {
		return
	}
	f := c.file(stored.ID, &segments.Place{Title: stored.Title, File: stored.File, Position: stored.Position})
	if f != nil {
		f.noteSize(stored.Size)
	}
	c.pinOrAdd(c.slabs.new(Segment{ID: stored.ID, File: f, Position: stored.Position, Size: stored.Size, volume: uint8(volume), extra: extraUnits(stored.Extra)}))
}

// SetClock sets the time back to now if a recalled checkpoint lies in the
// future, so that a wrong system clock cannot stop the controller's.
func (c *Controller) SetClock(now float64) { c.now = min(c.now, now) }
