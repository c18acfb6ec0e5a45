// Package evidence is the one table of what has been learnt of origins.
//
// Any fact may be forgotten early, when the table is full. The absence of a fact must
// therefore always lead to the safe course, which is to ask the origin.
package evidence

import (
	"time"

	"mproxy/segments"
)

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
	// Guess has, as its Record, what tests have shown of a family's guess. Its Text is the last difference found.
	Guess
	// NoHop says that a peer has lately found a response to be for one viewer.
	NoHop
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
	Holds bool
	// era is that of its scope when a table recorded it.
	era    uint32
	Number int64
	Text   string
	Record *Record
	// It was learnt at Since, and ends at Until.
	Since, Until int64
}

// Known reports whether there is a fact at all.
func (f Fact) Known() bool { return f.Until != 0 }

// Record is the outcome of the tests of one family's guess. It does not change once it is in a table.
type Record struct {
	// Agreements counts the tests that found no difference since the last one that did.
	Agreements int
	// Unchanged is the longest time for which a copy has been seen to stay the same.
	Unchanged time.Duration
	// Viewers are the latest kinds of viewer that have all been given the same. Meetings counts the tests that added one.
	Viewers  []uint32
	Meetings int
	// Disappearances counts the new kinds of viewer in a row that were told that a file was gone.
	Disappearances int
	// AcrossAddresses is set once two addresses have been given the same.
	AcrossAddresses bool
	// Until RestsUntil a new kind of viewer starts no test, and until ExcusedUntil nothing does.
	RestsUntil, ExcusedUntil int64

	// Refutations counts the recent differences. The last has stopped the guess until RefutedUntil.
	Refutations  int
	RefutedUntil int64
}

// cost is the memory that a fact and its place in the table take.
func (f Fact) cost() int64 {
	const fixed, record = 232, 96
	if f.Record != nil {
		return fixed + record + int64(len(f.Text)+4*cap(f.Record.Viewers))
	}
	return fixed + int64(len(f.Text))
}

// String returns the kind's name.
func (k Kind) String() string {
	return [...]string{"uncached", "private", "unstorable", "exact-ranges", "changed", "outage", "open", "link-works", "cors", "guess", "no-hop"}[k]
}

// String returns the scope's name.
func (s Scope) String() string { return [...]string{"viewer", "url", "family", "server"}[s] }
