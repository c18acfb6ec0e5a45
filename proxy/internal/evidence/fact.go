// Package evidence is the one table of what has been learnt of origins.
//
// Any fact may be forgotten early, when the table is full. The absence of a fact must
// therefore always lead to the safe course, which is to ask the origin.
package evidence

import "mproxy/segments"

// Kind is the question that a fact answers.
type Kind uint8

// The kinds of fact.
const (
	// Uncached has, as its Number, the reason why the last response was not stored.
	Uncached Kind = iota
	// Private says that the last response could not be shared, so nobody should wait for another's.
	Private
	// Unstorable says that the next response is unlikely to be stored either.
	Unstorable
	// ExactRanges says that ranges must be asked for as they are, and not widened to blocks.
	ExactRanges
	// Changed says that a body in blocks has lately changed its version.
	Changed
	// Outage holds if the origin fails whoever asks. Its Number identifies the last viewer that it failed.
	Outage
	// Open holds if a request without credentials got the same body. Its Text has the body's validators.
	Open
	// LinkWorks says that the origin accepts a link after the time that looked like its expiry.
	LinkWorks
	// CORS has, as its Text, the Access-Control lines that the origin gives one site.
	CORS
)

// Scope is how far a fact reaches.
type Scope uint8

// The scopes, from the narrowest.
const (
	Viewer Scope = iota // one URL, as asked for with one set of tokens and cookies
	URL
	Family // the URLs of one origin that have one kind and shape
	Server
)

// Key names a fact. The ID is a hash of the viewer, URL, family or server.
type Key struct {
	Kind  Kind
	Scope Scope
	ID    segments.ID
}

// Fact is one thing learnt. The zero Fact stands for nothing known. Times are Unix nanoseconds.
type Fact struct {
	Key
	Holds  bool
	Number int64
	Text   string
	// It was learnt at Since, and ends at Until.
	Since, Until int64
}

// Known reports whether there is a fact at all.
func (f Fact) Known() bool { return f.Until != 0 }
