package admission

import (
	"slices"

	"mproxy/segments"
)

// minIdleFiles is how many files are remembered with nothing cached and nobody
// watching, if there is the memory. Their frequencies let them earn a place later.
const minIdleFiles = 200_000

// catalogue holds the titles, files and cached segments that are known.
type catalogue struct {
	segments map[segments.ID]*Segment
	slabs    slabs
	files    map[segments.ID]*File
	titles   map[segments.ID]*Title
	idle     chain[File] // files without users, least recently used first
	busy     chain[File] // the others
	latest   *File       // the one last asked for, which a miss asks for twice

	// limit bounds the bytes that files and titles take, and crowdedOut counts the busy files that gave way to it.
	limit, crowdedOut int64
	// saved counts the files that checkpoints hold, up to maxSaved.
	saved, maxSaved int

	extraInMemory int64

	wholeFiles bool
	learners   []LearningPolicy
	// changed lists the files that Checkpoint has yet to save or delete. It is
	// nil unless checkpoints are taken.
	changed []*File
}

func newCatalogue() catalogue {
	empty := chain[File]{link: func(f *File) *link[File] { return &f.queue }}
	return catalogue{
		segments: map[segments.ID]*Segment{},
		files:    map[segments.ID]*File{},
		titles:   map[segments.ID]*Title{},
		idle:     empty,
		busy:     empty,
	}
}

// file returns the file of the segment id at p, or nil if it needs none.
func (c *catalogue) file(id segments.ID, p *segments.Place) *File {
	if p.File != 0 {
		id = p.File
	} else if !c.wholeFiles {
		return nil
	}
	f := c.latest
	if f == nil || f.ID != id {
		f = c.files[id]
	}
	switch {
	case f == nil:
		if c.idle.count >= max(minIdleFiles, len(c.files)/2) {
			c.forget(c.idle.first)
		}
		for i := 0; i < 4 && c.idle.count > 0 && c.full(); i++ {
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
	c.latest = f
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
	t.Files = slices.Delete(t.Files, i, i+1)
	if len(t.Files) == 0 {
		for _, p := range c.learners {
			p.Forgot(t.ID)
		}
		delete(c.titles, t.ID)
	}
}

func (c *catalogue) forget(f *File) {
	c.idle.remove(f)
	delete(c.files, f.ID)
	c.detach(f)
	if f.saved {
		c.markChanged(f)
	}
}

// markChanged queues a file for the next checkpoint. The queue is bounded, since a failing disk takes none.
func (c *catalogue) markChanged(f *File) {
	if !f.dirty && c.changed != nil && (f.saved || len(c.changed) < 2*c.maxSaved) {
		f.dirty, c.changed = true, append(c.changed, f)
	}
}

func (c *catalogue) retain(f *File) {
	f.users++
	if f.users == 1 {
		c.idle.remove(f)
		c.busy.push(f)
	}
}

func (c *catalogue) release(f *File) {
	f.users--
	if f.users == 0 {
		c.busy.remove(f)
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
		c.slabs.released = append(c.slabs.released, s)
		if s.File != nil {
			c.release(s.File)
		}
	}
	if was, is := s.held&inMemory != 0, held&inMemory != 0; is && !was {
		c.extraInMemory += s.Extra()
	} else if was && !is {
		c.extraInMemory -= s.Extra()
	}
	s.held = held
}
