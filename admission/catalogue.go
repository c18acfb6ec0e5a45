package admission

import (
	"iter"
	"math"
	"slices"

	"mproxy/segments"
)

// Bounds on a segment's playing time when it has to be learnt from viewers' pace.
const (
	defaultDuration  = 4.0
	shortestDuration = 1.0
	longestDuration  = 30.0
)

// minIdleFiles is how many files are remembered, at the least, with nothing
// cached and nobody watching. Their frequencies let them earn a place later.
const minIdleFiles = 200_000

// Segment is one cacheable body.
type Segment struct {
	ID segments.ID
	// File is nil for an object that stands alone, unless a WholeFilePolicy is in use.
	File     *File
	Position int64
	Size     int64

	slot [levels]int32 // where each tier's policy keeps it
	held holders
}

// holders is the set of places that hold a segment.
type holders uint8

// Besides a bit for each tier's policy, there are these.
const (
	atEdge holders = 1 << (levels + iota)
	// prefetched goes with atEdge, until a viewer asks for the segment.
	prefetched
	// pinned is on disk, outside the policy.
	pinned
)

// Title is one video or channel.
type Title struct {
	ID    segments.ID
	Name  string
	Files []*File

	state [levels]any
}

// File is one rendition of a title. Policies read its fields and never set them.
type File struct {
	ID segments.ID
	// Title is nil for an object that stands alone.
	Title *Title
	Track segments.Track
	Live  bool
	// First and Last are the lowest and highest positions seen, and Step the gap
	// between neighbours.
	First, Last, Step int64
	// Count is the number of segments by the manifest, or zero.
	Count int
	// Duration is a segment's playing time in seconds, and MeanSize its bytes.
	Duration, MeanSize float64

	popularity popularity
	sized      float32 // sizes averaged into MeanSize
	paced      float32 // gaps averaged into Duration
	dirty      bool    // changed since the last checkpoint
	users      int     // segments in the controller's table, and viewers
	audience   ordered[*Viewer]
	held       [levels]ordered[*Segment]
	state      [levels]any
	idle       link[File]
}

// Index converts a position into a count of segments, comparable across a title's files.
func (f *File) Index(position int64) float64 { return float64(position) / float64(f.Step) }

// Span returns the number of segments from the first seen to the last.
func (f *File) Span() float64 { return f.Index(f.Last-f.First) + 1 }

// Length estimates the number of segments in the whole file.
func (f *File) Length() float64 { return max(f.Span(), float64(f.Count)) }

// BitRate returns the bytes a second that one viewer consumes.
func (f *File) BitRate() float64 { return f.MeanSize / f.Duration }

// Viewers returns the size of the file's audience.
func (f *File) Viewers() int { return f.audience.count }

// Behind yields the viewers that have yet to pass a position, nearest first.
func (f *File) Behind(position int64) iter.Seq[*Viewer] { return f.audience.before(position) }

// Ahead yields the viewers at or past a position, nearest first.
func (f *File) Ahead(position int64) iter.Seq[*Viewer] { return f.audience.from(position) }

// Follower returns the nearest viewer behind a position, or nil.
func (f *File) Follower(position int64) *Viewer {
	for v := range f.audience.before(position) {
		return v
	}
	return nil
}

// NextStop returns the position of the nearest viewer past a position.
func (f *File) NextStop(position int64) int64 {
	for v := range f.audience.from(position + 1) {
		return v.Position
	}
	return math.MaxInt64
}

func (f *File) noteSize(size int64) {
	const window = 64
	f.sized = min(f.sized+1, window)
	f.MeanSize += (float64(size) - f.MeanSize) / float64(f.sized)
}

// notePace learns the duration from the seconds between a viewer's requests.
func (f *File) notePace(gap float64) {
	const prior, window = 8, 256
	f.paced = min(f.paced+1, window)
	mean := f.Duration + (min(gap, longestDuration)-f.Duration)/float64(f.paced+prior)
	f.Duration = max(mean, shortestDuration)
}

// catalogue holds the titles, files and cached segments that are known.
type catalogue struct {
	segments map[segments.ID]*Segment
	files    map[segments.ID]*File
	titles   map[segments.ID]*Title
	idle     chain[File] // files without users, least recently used first

	wholeFiles bool
	learners   []LearningPolicy
	// changed lists the files that Checkpoint has yet to save or delete. It is
	// nil unless checkpoints are taken.
	changed []*File
}

func newCatalogue() catalogue {
	return catalogue{
		segments: map[segments.ID]*Segment{},
		files:    map[segments.ID]*File{},
		titles:   map[segments.ID]*Title{},
		idle:     chain[File]{link: func(f *File) *link[File] { return &f.idle }},
	}
}

// file returns the file of the segment id at p, or nil if it needs none.
func (c *catalogue) file(id segments.ID, p *segments.Place) *File {
	if p.File != 0 {
		id = p.File
	} else if !c.wholeFiles {
		return nil
	}
	f := c.files[id]
	switch {
	case f == nil:
		if c.idle.count >= max(minIdleFiles, len(c.files)/2) {
			c.forget(c.idle.first)
		}
		f = &File{ID: id, First: p.Position, Last: p.Position, Step: 1, Duration: defaultDuration}
		c.files[id] = f
		c.idle.push(f)
	case f.users == 0:
		c.idle.remove(f)
		c.idle.push(f)
	}
	if p.File != 0 {
		c.describe(f, p)
	}
	return f
}

// describe brings a file up to date with what is now known of it.
func (c *catalogue) describe(f *File, p *segments.Place) {
	f.First, f.Last = min(f.First, p.Position), max(f.Last, p.Position)
	if p.Step > 0 { // zero for a segment found on disk
		f.Step, f.Live, f.Track, f.Count = p.Step, p.Live, p.Track, p.Count
	}
	if p.Duration > 0 {
		f.Duration = p.Duration.Seconds()
	}
	if f.Title == nil || f.Title.ID != p.Title && f.audience.count == 0 && p.Step > 0 {
		c.detach(f)
		t := c.titles[p.Title]
		if t == nil {
			t = &Title{ID: p.Title}
			c.titles[t.ID] = t
		}
		f.Title, t.Files = t, append(t.Files, f)
	}
	if f.Title.Name == "" {
		f.Title.Name = p.TitleName
	}
}

func (c *catalogue) detach(f *File) {
	t := f.Title
	if t == nil {
		return
	}
	i := slices.Index(t.Files, f)
	if t.Files = slices.Delete(t.Files, i, i+1); len(t.Files) == 0 {
		delete(c.titles, t.ID)
		for _, p := range c.learners {
			p.Forgot(t.ID)
		}
	}
}

func (c *catalogue) forget(f *File) {
	c.idle.remove(f)
	delete(c.files, f.ID)
	c.detach(f)
	c.touch(f)
}

func (c *catalogue) touch(f *File) {
	if !f.dirty && c.changed != nil {
		f.dirty, c.changed = true, append(c.changed, f)
	}
}

func (c *catalogue) retain(f *File) {
	if f.users++; f.users == 1 {
		c.idle.remove(f)
	}
}

func (c *catalogue) release(f *File) {
	if f.users--; f.users == 0 {
		c.idle.push(f)
	}
}

// setHolders records who holds a segment. It is in the table while anyone does.
func (c *catalogue) setHolders(s *Segment, held holders) {
	switch was := s.held; {
	case was == 0 && held != 0:
		c.segments[s.ID] = s
		if s.File != nil {
			c.retain(s.File)
		}
	case was != 0 && held == 0:
		delete(c.segments, s.ID)
		if s.File != nil {
			c.release(s.File)
		}
	}
	s.held = held
}

// link and chain make an intrusive doubly linked list.
type link[T any] struct{ prev, next *T }

type chain[T any] struct {
	link        func(*T) *link[T]
	first, last *T
	count       int
}

func (c *chain[T]) push(x *T) {
	*c.link(x) = link[T]{prev: c.last}
	if c.last == nil {
		c.first = x
	} else {
		c.link(c.last).next = x
	}
	c.last = x
	c.count++
}

func (c *chain[T]) remove(x *T) {
	l := c.link(x)
	if l.prev == nil {
		c.first = l.next
	} else {
		c.link(l.prev).next = l.next
	}
	if l.next == nil {
		c.last = l.prev
	} else {
		c.link(l.next).prev = l.prev
	}
	*l = link[T]{}
	c.count--
}
