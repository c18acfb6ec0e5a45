// Package object has the header of a response as the cache stores it, and the names of its pieces.
package object

import (
	"bytes"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/gzip"

	"mproxy/segments"
)

// Piece names one cacheable body: a whole response, or one block of a large one.
type Piece struct {
	// Base is the ID of the whole, or of one of its variants.
	Base  segments.ID
	Block int64
}

// Whole is the Block of a piece that is not one.
const Whole = -1

// RangeMark separates a key from the range under which it is cached. No request target holds a space, so
// whatever follows one tells apart the bodies of one URL: a range, or the part of the cache that rules put it in.
const RangeMark = " bytes="

// ID returns the name under which the piece is stored.
func (p Piece) ID() segments.ID {
	if p.Block == Whole {
		return p.Base
	}
	return p.Base.With(segments.ID(p.Block + 1))
}

// Form is the way in which a body is cached or being fetched.
type Form struct {
	// Whole is set if it is stored or arriving in one piece, and Fetching if it has been asked for in one piece.
	Whole, Fetching bool
	// Head is set if it is known to be kept in blocks, and Block if the block in question is stored.
	Head  *Object
	Block bool
}

// URLOf returns a key without its part and its range.
func URLOf(key string) string {
	url, _, _ := strings.Cut(key, " ")
	return url
}

// Object is everything about a response but its body. It does not change once it
// is shared. Times are Unix nanoseconds.
type Object struct {
	// An ID is a hash, so these are compared to be sure of a match.
	Key   string
	Scope segments.ID
	Block int64

	Status int
	// Size is the length of the whole representation, or -1 if it is unknown.
	Size int64
	// Fields are the header lines that every viewer gets.
	Fields string
	// CORS are the Access-Control lines that the origin gave to Site, a request's
	// Origin. If AnySite is set, it gives them to everyone.
	CORS, Site string
	AnySite    bool
	// Upstream is the Cache-Status of caches nearer the origin.
	Upstream           string
	ETag, LastModified string
	// Dated is set if LastModified was far enough in the past to tell versions apart.
	Dated bool
	// Hints are the origin's references to what comes next, a line each.
	Hints string

	// Tags are header lines with the tags that no viewer is sent. Title and Manifest are those of its place when it was fetched.
	Tags            string
	Title, Manifest segments.ID

	Kind segments.Kind
	Live bool
	// Provisional is set if the file may have been read before it was whole, and
	// Settled if the response itself showed that it was not.
	Provisional, Settled bool

	Requested int64
	Born      int64 // when its age was zero
	Expires   int64
	// It may be served stale until these times, while it is revalidated and when
	// the origin fails.
	StaleUntil, FallbackUntil int64
	NeverStale                bool

	// If the origin gave no lifetime, these record what it may have admitted the request by: a
	// cookie or the like, and the host of the referring page.
	Credentialed bool
	Referrer     string

	Guess Guess
	// Meaning identifies what rules said of storing and sharing it. It is zero if they said nothing.
	Meaning segments.ID

	// Vary names the request fields that select it, and Selector digests their values.
	Vary     []string
	Selector string
	// Generation names the response that brought the body. It is part of the IDs of
	// its other variants, so that they go when it does.
	Generation segments.ID

	// A live manifest has no Date among its Fields, since players set their clocks by that. If KeepsTime
	// is set, each reply gets the time on the origin's clock, which is ClockAhead of the proxy's.
	KeepsTime  bool
	ClockAhead time.Duration
	// Gzipped is set for a manifest that is worth compressing.
	Gzipped *Gzipped
}

// Gzipped is a body in gzip, made on first use.
type Gzipped struct {
	once sync.Once
	data []byte
}

// compressors bounds the bodies that are compressed at once, since each takes a megabyte meanwhile.
var compressors = make(chan struct{}, 8)

// Of returns plain compressed. Every call must pass the same bytes.
func (g *Gzipped) Of(plain []byte) []byte {
	g.once.Do(func() {
		compressors <- struct{}{}
		defer func() { <-compressors }()
		var b bytes.Buffer
		w, _ := gzip.NewWriterLevel(&b, gzip.BestSpeed) // the level is valid, and a Buffer cannot fail
		_, _ = w.Write(plain)
		_ = w.Close()
		g.data = bytes.Clone(b.Bytes())
	})
	return g.data
}

// Offset returns where the object's body starts in the whole.
func (o *Object) Offset() int64 { return max(o.Block, 0) * segments.BlockSize }

// At returns a copy that describes a block of the same body.
func (o *Object) At(block int64) *Object {
	other := *o
	other.Block = block
	return &other
}

// HasContent reports whether it is what was asked for, and no error or redirect.
func (o *Object) HasContent() bool { return o.Status == 200 || o.Status == 206 }

// Footprint is roughly the memory that an object takes.
func (o *Object) Footprint() int64 {
	const fixed = 768
	if o.Gzipped != nil {
		return fixed + o.TextBytes() + o.Size/2
	}
	return fixed + o.TextBytes()
}

// TextBytes returns the length of the key and of all that is kept of the header.
func (o *Object) TextBytes() int64 {
	n := len(o.Key) + len(o.Fields) + len(o.CORS) + len(o.Site) + len(o.Upstream) + len(o.ETag) + len(o.LastModified) +
		len(o.Hints) + len(o.Tags) + len(o.Referrer) + len(o.Selector)
	for _, name := range o.Vary {
		n += 16 + len(name)
	}
	return int64(n)
}

// Obsolete reports whether a manifest or an error is of no more use, even for revalidation.
func (o *Object) Obsolete(now time.Time) bool {
	// A live manifest is kept past its next poll, since viewers get it again while a backup catches up.
	const expiredGrace, liveGrace = 10 * time.Minute, 30 * time.Second
	end := max(o.Expires, o.StaleUntil, o.FallbackUntil)
	switch {
	case o.Status != 200:
	case o.Live:
		end = max(end, o.Expires+int64(liveGrace))
	default:
		end = max(end, o.Expires+int64(expiredGrace))
	}
	return now.UnixNano() > end
}

// Doubtful reports whether its stream has restarted since it was fetched, or it may have been read before it was whole.
func (o *Object) Doubtful(place *segments.Place) bool {
	switch {
	case o.Predates(place.ValidFrom):
		return true
	case place.Live && !o.Live && o.HasContent():
		return true
	}
	return !o.Settled && (o.Provisional || o.Predates(place.WholeFrom))
}

// Predates reports whether it was asked for before a time, which may be zero.
func (o *Object) Predates(t time.Time) bool { return !t.IsZero() && o.Requested < t.UnixNano() }
