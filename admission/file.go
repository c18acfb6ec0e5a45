package admission

import (
	"iter"
	"math"

	"mproxy/segments"
)

// Bounds on a segment's playing time when it has to be learnt from viewers' pace.
const (
	defaultDuration  = 4.0
	shortestDuration = 1.0
	longestDuration  = 30.0
)

// Segment is one cacheable body. Once nothing holds it, the controller's next call may use it
// for another, so a policy that remembers one past Removed must remember its ID too.
type Segment struct {
	ID segments.ID
	// File is nil for an object that stands alone, unless a WholeFilePolicy is in use.
	File     *File
	Position int64
	Size     int64

	slot   [levels]int32 // where each tier's policy keeps it
	held   holders
	free   bool
	volume uint8
	extra  uint8 // in steps of extraUnit
	// life tells one use of it from the next, even for the same ID.
	life uint32
}

// precedes has nothing to go by, but few segments of a file share a position.
func (*Segment) precedes(*Segment) bool { return false }

// Cached reports whether the segment is held anywhere: by a tier, at the live edge or by a pin.
func (s *Segment) Cached() bool { return s.held != 0 }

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

const inMemory = 1<<Memory | atEdge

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
	saved      bool    // a checkpoint holds it
	pinned     int32   // segments that are pinned
	users      int     // segments in the controller's table, and viewers
	audience   ordered[*Viewer]
	held       [levels]ordered[*Segment]
	state      [levels]any
	queue      link[File] // among the idle files, or the busy ones
}

// Index converts a position into a count of segments, comparable across a title's files.
func (f *File) Index(position int64) float64 { return float64(position) / float64(f.Step) }

// span returns the number of segments from the first seen to the last.
func (f *File) span() float64 { return f.Index(f.Last-f.First) + 1 }

// Length estimates the number of segments in the whole file.
func (f *File) Length() float64 { return max(f.span(), float64(f.Count)) }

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
