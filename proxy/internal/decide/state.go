package decide

import (
	"cmp"
	"net/http"
	"strconv"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Mode is how much a request shares with others. It falls after each step that brings
// nothing to send, and the last mode always ends the request, so no request can loop.
type Mode uint8

// The modes, in the order in which a request falls through them.
const (
	// Blocks uses stored blocks and other viewers' fetches, and widens a range to whole blocks.
	Blocks Mode = iota
	// BlocksAgain is the same, for a request whose first view of the cache turned out to be out of date.
	BlocksAgain
	// Exact gets just the viewer's bytes, from one response. Viewers of the same bytes still share it.
	Exact
	// Alone is Exact without waiting for anyone else's fetch.
	Alone
	// Relayed sends the request on as it came, and stores nothing.
	Relayed
)

// Stage is the part of a reply that a piece is for.
type Stage uint8

// The stages.
const (
	First Stage = iota // the piece with which the reply begins
	Ahead              // a missing block, fetched before the reply's headers are sent
	Later              // a block that is needed after they were sent
)

// View is what the store has for the piece in question.
type View struct {
	Piece object.Piece
	// Stored is the piece's header, and Head the latest header of a body that is kept in blocks. Both may be nil.
	Stored, Head *object.Object
	// IsVariant is set if the piece is not the first variant of its URL.
	IsVariant bool
	// OverBudget is set if the disk has no bandwidth left for reading the piece.
	OverBudget bool
	// MustReadOn is set if the reply has a response open that brings the piece, and that it could not open again.
	MustReadOn bool
	// OriginSilent is set if the origin's latest requests have had no answer at all.
	OriginSilent bool
}

// Facts is the table of evidence, which decisions only read.
type Facts interface {
	Get(key evidence.Key, now int64) evidence.Fact
}

// BlockMap finds the first block from a piece to last that is cached, or missing. If there is none it returns last+1.
type BlockMap interface {
	FirstCached(from object.Piece, last int64) int64
	FirstMissing(from object.Piece, last int64) int64
}

// State is everything that the decisions about one piece depend on.
type State struct {
	*Want
	Mode  Mode
	Stage Stage
	// Version is the header with which the reply began. It is nil in the First stage.
	Version *object.Object
	// RelayReason is why the mode has fallen to Relayed, if there is a particular reason.
	RelayReason object.Reason
	View
	Facts    Facts
	BlockMap BlockMap
	// Started is when the proxy started, in Unix nanoseconds.
	Started int64
}

func (s *State) exactRange() bool { return s.Stage == First && s.IsExact(s.Mode) }

// KnownHead returns the header that a block must belong with, if one is known.
func (s *State) KnownHead() *object.Object { return cmp.Or(s.Version, s.Head) }

// StoreKey returns the key under which the piece is stored. That of an exact range includes the range.
func (s *State) StoreKey() string {
	if !s.exactRange() {
		return s.Key + s.Part
	}
	return s.Key + s.Part + object.RangeMark + strconv.FormatInt(s.Span.First, 10) + "-" + strconv.FormatInt(s.Span.Last, 10)
}

// ChoosePiece sets the piece with which a reply starts. start is the block that holds the request's first byte.
func (s *State) ChoosePiece(start object.Piece, form object.Form) {
	// A block of a body that is still growing could be held back, or come short.
	if s.Partial() && s.Place.Kind != segments.Playlist && (s.Place.Growing || s.Place.Live && !form.Whole) {
		s.Mode = max(s.Mode, Exact)
	}
	s.Piece = object.Piece{Base: start.Base, Block: object.Whole}
	switch {
	case s.exactRange():
		s.Piece.Base = s.Scope.With(segments.Hash(s.StoreKey()))
	case form.Whole, s.Mode >= Exact:
	case form.Head != nil:
		s.Piece.Block = s.firstBlock(form.Head)
	case form.Block, s.Partial() && (!form.Fetching || start.Block > 0):
		s.Piece = start
	}
}

// firstBlock returns the block at which the request starts, in the body that o describes. o may be nil.
func (w *Want) firstBlock(o *object.Object) int64 {
	if o == nil {
		return max(w.Span.First, 0) / segments.BlockSize
	}
	span, _ := w.Span.Within(o.Size)
	return min(span.First, o.Size-1) / segments.BlockSize
}

// matches reports whether the request has the same values as an object for the fields in its Vary.
func (w *Want) matches(o *object.Object) bool {
	return len(o.Vary) == 0 || httpcache.Selector(o.Vary, w.values) == o.Selector
}

// MoveToVariant goes from an object that varies to the piece for this request's variant. The
// first variant that is stored has the URL's own ID, and the IDs of the others derive from it.
func (s *State) MoveToVariant(o *object.Object) {
	s.Piece.Base = s.Piece.Base.With(o.Generation).With(segments.Hash(httpcache.Selector(o.Vary, s.values)))
	s.IsVariant = true
}

// Select takes what the store has for the piece, and sets Stored if that answers the request. It
// returns false if it has moved on to another variant or to a block, which must then be looked up.
func (s *State) Select(o, head *object.Object) (settled bool) {
	if o != nil && o.Size < 0 && head != nil && o.Generation == head.Generation {
		o = head.At(o.Block) // The block was written before the size of its body was known.
	}
	s.Stored, s.Head = nil, head
	switch key := s.StoreKey(); {
	case head != nil && head.Key == key && !s.matches(head):
		s.MoveToVariant(head)
		return false
	case head != nil && s.Piece.Block == object.Whole && s.Mode < Exact && s.Place.Kind != segments.Playlist && (o == nil || !s.matches(o)):
		s.Piece.Block = s.firstBlock(head)
		return false
	case o == nil, o.Key != key, o.Scope != s.Scope, o.Block != s.Piece.Block && o.Status == http.StatusOK:
	case !s.matches(o) && o.HasContent():
		s.MoveToVariant(o)
		return false
	case !s.matches(o): // It is another viewer's error.
	case s.Version != nil && o.SameVersion(s.Version), s.Version == nil && o.Block == object.Whole:
		s.Stored = o
	case s.Version == nil && head != nil && o.SameVersion(head):
		s.Stored = o.FreshenedBy(head)
	}
	return true
}
