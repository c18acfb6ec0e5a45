package admission

import "mproxy/segments"

// Policy decides what one tier holds. It does no I/O, reads no clock and starts
// no goroutine, and the Controller calls it from one goroutine at a time.
type Policy interface {
	// Observe sees every request, whichever tier serves it.
	Observe(a *Access)
	// Admit is offered a segment that the tier does not hold. To accept it, the
	// policy evicts until the segment fits and returns Admitted.
	Admit(a *Access) Reason
	// Added reports that the tier now holds a segment: one that was admitted,
	// or one found on disk at the start.
	Added(s *Segment)
	// Removed reports that the tier no longer holds a segment, whatever the cause.
	Removed(s *Segment)
	// Shed evicts at least one segment, because the tier has shrunk.
	Shed()
}

// NewPolicy makes a policy for a tier. The disk's policy is made first.
type NewPolicy func(*Tier) Policy

// ViewerPolicy is a Policy that follows viewers.
type ViewerPolicy interface {
	// Left reports that a viewer is no longer at a position of a file. It has
	// either gone, or jumped to where its fields now say.
	Left(v *Viewer, f *File, position int64)
}

// PatientPolicy is a ViewerPolicy that can make use of viewers who have fallen silent.
type PatientPolicy interface {
	// Patience returns the seconds of silence after which a viewer counts as gone. It
	// applies if every policy that follows viewers has as much.
	Patience() float64
}

// StreamPolicy is a disk Policy that shares out the disk's bandwidth itself.
// Under any other, viewers reserve a stream when they first read from disk.
type StreamPolicy interface {
	// HasStream reports whether bandwidth is set aside for a viewer's reads.
	HasStream(v *Viewer) bool
}

// IntervalPolicy is a memory Policy that keeps the intervals between viewers.
type IntervalPolicy interface {
	// Covers reports whether it would keep an interval of the given size, which
	// takes the given seconds to play.
	Covers(bytes, seconds float64) bool
}

// WholeFilePolicy is a Policy for which every segment must have a File. Other
// policies are spared that memory for objects that stand alone.
type WholeFilePolicy interface {
	WholeFiles()
}

// LearningPolicy is a Policy whose knowledge should survive a restart.
type LearningPolicy interface {
	// Checkpoint passes each record that has changed to save. A nil value deletes.
	Checkpoint(save func(key string, value []byte))
	// Recall is given a record that an earlier process saved.
	Recall(key string, value []byte)
	// Forgot reports that the controller no longer knows a title.
	Forgot(title segments.ID)
}

// FlushingPolicy is a LearningPolicy that saves some records only a few at a time.
type FlushingPolicy interface {
	// Flush passes all that Checkpoint has put off to save.
	Flush(save func(key string, value []byte))
}

// ValuingPolicy is a Policy that can say what a segment is worth to it.
type ValuingPolicy interface {
	// Worth returns a segment's expected hits a second, and what it takes to stay in the tier.
	Worth(s *Segment) (worth, price float64)
}

// Access is a segment passing through the cache, as a policy sees it.
type Access struct {
	Segment *Segment
	// Viewer is nil if the request has none, or if there is no request because
	// the segment is moving between tiers.
	Viewer *Viewer
	// Move says how the viewer came here, and From where it was in this file.
	Move Move
	From int64
	// Elsewhere is the request's. The miss that goes with it says nothing of how well a policy does.
	Elsewhere bool
}

// Move is how a viewer reached its position.
type Move uint8

// The ways a viewer moves.
const (
	Stayed   Move = iota // asked for the same segment again, or there is no viewer
	Played               // went on to the next segment
	Started              // is new, or back after a long pause
	Switched             // came from another file
	Skipped              // jumped forwards
	Rewound              // jumped backwards
)

// Jumped reports whether the viewer has new neighbours.
func (m Move) Jumped() bool { return m >= Started }

// Arrived reports whether the viewer is new to the file.
func (m Move) Arrived() bool { return m == Started || m == Switched }
