package decide

import (
	"net/http"
	"slices"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Whatever is reused without the origin's word for it is a guess, and is tested against the origin. This file
// says when a test is due and what follows from it. compare.go says whether two answers are the same.

const (
	// firstLifetime is what a guess that needs a second opinion is trusted for, until it has earned more.
	firstLifetime = time.Second
	// firstRefutation is how long a difference stops a guess. Each further one stops it four times as long, up to longestRefutation.
	firstRefutation, longestRefutation = 30 * time.Second, 6 * time.Hour
	// forgivenAfter is how long a guess must hold for its earlier refutations to be forgotten.
	forgivenAfter = time.Hour
	// excusedFor is how long copies are reused untested after the origin has failed a test.
	excusedFor = 5 * time.Second
	// A family tests each new kind of viewer at once, except for crowdRest after a test that met a crowd. Once it
	// has met manyViewers kinds, it tests one each usualRest. It remembers mostViewers.
	crowdRest, usualRest     = 10 * time.Second, time.Minute
	manyViewers, mostViewers = 16, 64
)

// Test is what must be found out about a guess when an object is reused.
type Test uint8

// The tests.
const (
	NoTest Test = iota
	// Audit compares a sample in the background, while the viewer is served.
	Audit
	// Sample compares a sample before the viewer is served.
	Sample
	// SecondOpinion sends the viewer's own request to the origin, and compares the answer as it passes.
	SecondOpinion
	// Refuted means that the guess has been stopped, so there is nothing to test and nothing to reuse.
	Refuted
)

// classify records the guess on which a response would be reused.
func (s *State) classify(d *Description, verdict httpcache.Verdict) {
	// Viewers who come together share even a manifest that the origin wants revalidated. That too is a guess.
	sharedAnyway := d.Kind == segments.Playlist && max(d.Expires, d.StaleUntil) <= d.Received
	class := object.OtherFile
	switch {
	case !d.Guessed && !sharedAnyway, !d.Shared, httpcache.IsFailure(d.Status), s.Rules.Guess.Value == rules.Trust,
		s.Rules.OverrideLifetime.Value && d.Kind.IsMedia() && d.HasContent():
		return
	case s.Rules.Guess.Value == rules.Never:
		d.Unshare(object.ByRule)
		return
	case !d.HasContent():
		class = object.Refusal
	case d.Kind == segments.Playlist && d.Live:
		class = object.LiveManifest
	case d.Kind == segments.Playlist:
		class = object.FinishedManifest
	case !d.Kind.IsMedia():
	case s.Place.Listed, d.ETag != "" && !justWritten(d.Object, verdict):
		class = object.KnownMedia
	default:
		class = object.SupposedMedia
	}
	key := s.GuessKey(class)
	d.Guess = object.Guess{Class: class, Family: key.ID, Asker: s.asker()}
	// A body with an ETag is still worth keeping, since the origin can then answer each viewer with a 304.
	if s.isRefuted(s.record(d.Object)) && (d.ETag == "" || d.Kind == segments.Playlist || !d.HasContent()) {
		d.Unshare(object.Refuted)
	}
}

var noRecord evidence.Record

func (s *State) record(o *object.Object) *evidence.Record {
	if f := s.known(FamilyKey(o.Guess.Family)); f.Known() {
		return f.Record
	}
	return &noRecord
}

func (s *State) isRefuted(r *evidence.Record) bool { return s.Now.UnixNano() < r.RefutedUntil }

// EarnedLifetime returns for how long a family's copies are served before one of them is tested again.
func EarnedLifetime(r *evidence.Record) time.Duration { return max(firstLifetime, 2*r.Unchanged) }

// TestFor returns the test that is due before the request is given an object. If arriving is set, its body is still on its way.
// Only the start of such a body can be compared, and that only if it has a length, since a channel starts wherever it is joined.
func (s *State) TestFor(o *object.Object, arriving bool) Test {
	class := o.Guess.Class
	if class == object.NoGuess || s.Stage != First || s.Purpose != ForViewer {
		return NoTest
	}
	r := s.record(o)
	switch {
	case s.isRefuted(r):
		return Refuted
	case s.Method == http.MethodHead, s.Now.UnixNano() < r.ExcusedUntil:
		return NoTest
	case class == object.KnownMedia, class == object.SupposedMedia && s.Place.Listed:
		if !arriving && s.isNewViewer(o, r) {
			return Audit
		}
		return NoTest
	}
	untested := r.Agreements == 0 && class != object.Refusal && (!arriving || o.Size > 0)
	outlived := class != object.LiveManifest && class != object.Refusal && !arriving && s.age(o) > EarnedLifetime(r)
	// A sample that differs is followed by a second request, which would spend a single-use token twice.
	wholeIsBetter := untested || o.Kind == segments.Playlist || !o.HasContent() || s.Ignored != ""
	switch {
	case !untested && !outlived && !s.isNewViewer(o, r):
		return NoTest
	case wholeIsBetter && !s.Partial() && o.Block == object.Whole:
		return SecondOpinion
	}
	return Sample
}

func (s *State) age(o *object.Object) time.Duration {
	return time.Duration(s.Now.UnixNano() - o.Requested)
}

// isNewViewer reports whether the origin might give this viewer something else than it gave the one who fetched o.
func (s *State) isNewViewer(o *object.Object, r *evidence.Record) bool {
	if s.Now.UnixNano() < r.RestsUntil {
		return false
	}
	viewer, first := s.asker(), o.Guess.Asker
	return !areAlike(r, viewer, first) || viewer.Address != first.Address && !r.AcrossAddresses
}

// Conclude returns a family's record after a test of o. If crowded is set, other viewers came for the family while it ran.
func (s *State) Conclude(o *object.Object, found Finding, crowded bool) evidence.Fact {
	now, key := s.Now.UnixNano(), FamilyKey(o.Guess.Family)
	r, f := *s.record(o), s.newFact(key, longestFactLife)
	f.Record, f.Text = &r, s.known(key).Text
	// A file that is gone has probably been deleted. If that keeps happening to new kinds of viewer, it is how the origin refuses them.
	if found.Outcome == Replaced && found.Difference != "" && r.Disappearances >= 2 {
		found.Outcome = Differs
	}
	switch found.Outcome {
	case Failed: // An origin that is out of sessions fails too, so a manifest that has never been tested is not excused.
		if r.Agreements > 0 || o.Kind != segments.Playlist {
			r.ExcusedUntil = now + int64(excusedFor)
		}
	case Inconclusive:
		r.RestsUntil = now + int64(crowdRest)
	case Replaced:
		if found.Difference != "" && !areAlike(&r, s.asker(), o.Guess.Asker) {
			r.Disappearances++
		}
	case Differs:
		if now > r.RefutedUntil+int64(forgivenAfter) {
			r.Refutations = 0
		}
		stop := min(firstRefutation<<(2*min(r.Refutations, 8)), longestRefutation)
		r, f.Text = evidence.Record{Refutations: r.Refutations + 1, RefutedUntil: now + int64(stop)}, found.Difference
	case Same, Alike:
		s.agree(&r, o, found.Outcome == Same, crowded)
	}
	return f
}

// agree records that this viewer was given the same as the one who fetched o. Unless proven is set, only the headers were compared.
func (s *State) agree(r *evidence.Record, o *object.Object, proven, crowded bool) {
	if proven {
		r.Agreements, r.Unchanged = r.Agreements+1, max(r.Unchanged, s.age(o))
	}
	viewer, first := s.asker(), o.Guess.Asker
	r.AcrossAddresses = r.AcrossAddresses || viewer.Address != first.Address
	if !areAlike(r, viewer, first) {
		r.Meetings, r.Disappearances = r.Meetings+1, 0
		// Two kinds that agree with each other need not agree with those that were met before.
		if !slices.Contains(r.Viewers, viewer.Kind) && !slices.Contains(r.Viewers, first.Kind) {
			r.Viewers = nil
		}
		others := slices.DeleteFunc(slices.Clone(r.Viewers), func(kind uint32) bool { return kind == viewer.Kind || kind == first.Kind })
		r.Viewers = append(others[max(len(others)+2-mostViewers, 0):], first.Kind, viewer.Kind)
	}
	if r.Meetings >= manyViewers {
		r.RestsUntil = s.Now.Add(usualRest).UnixNano()
	} else if crowded && (viewer.Kind != first.Kind || viewer.Address != first.Address) {
		r.RestsUntil = s.Now.Add(crowdRest).UnixNano()
	}
}

// areAlike reports whether two viewers are of one kind, or of kinds that have been given the same.
func areAlike(r *evidence.Record, a, b object.Asker) bool {
	return a.Kind == b.Kind || slices.Contains(r.Viewers, a.Kind) && slices.Contains(r.Viewers, b.Kind)
}
