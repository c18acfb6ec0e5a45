package decide

import (
	"net/http"
	"path"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file names the facts that concern a request, and draws new ones from its response.

const (
	// usualFactLife is how long a fact lasts unless it has a lifetime of its own.
	usualFactLife = 10 * time.Minute
	// longestFactLife bounds the lifetime of any fact.
	longestFactLife = 24 * time.Hour
)

func (w *Want) urlKey(kind evidence.Kind) evidence.Key {
	return evidence.Key{Kind: kind, Scope: evidence.URL, ID: w.Base()}
}

func (w *Want) viewerKey(kind evidence.Kind) evidence.Key {
	return evidence.Key{Kind: kind, Scope: evidence.Viewer, ID: w.urlKey(kind).ID.With(w.viewerID())}
}

func (w *Want) viewerID() segments.ID {
	return segments.Hash(w.Ignored + w.credentials() + w.referrer())
}

func (s *State) known(key evidence.Key) evidence.Fact { return s.Facts.Get(key, s.Now.UnixNano()) }

func (s *State) holds(kind evidence.Kind) bool { return s.known(s.urlKey(kind)).Holds }

func (w *Want) newFact(key evidence.Key, life time.Duration) evidence.Fact {
	return evidence.Fact{Key: key, Holds: true, Since: w.Now.UnixNano(), Until: w.Now.Add(min(life, longestFactLife)).UnixNano()}
}

// fact returns a fact about the request's URL or, if holds is false, what removes that fact.
func (w *Want) fact(kind evidence.Kind, holds bool) evidence.Fact {
	if !holds {
		return evidence.Fact{Key: w.urlKey(kind)}
	}
	return w.newFact(w.urlKey(kind), usualFactLife)
}

// UncachedFact records why the response for the request's URL was not stored, or that it was.
func (w *Want) UncachedFact(why object.Reason) evidence.Fact {
	f := w.fact(evidence.Uncached, why != object.Cached)
	f.Number = int64(why)
	return f
}

// WhyUncached returns why the last response for the request's URL was not stored.
func (s *State) WhyUncached() object.Reason {
	return object.Reason(s.known(s.urlKey(evidence.Uncached)).Number)
}

func (s *State) needsExactRanges() bool {
	return s.Rules.ExactRanges.Value || s.holds(evidence.ExactRanges) || s.Partial() && s.known(s.viewerKey(evidence.ExactRanges)).Holds
}

// LinkExpired reports whether the request's link has expired, as far as anything shows.
func (s *State) LinkExpired() bool {
	return s.Link.Expired(s.Now) && s.Rules.Guess.Value != rules.Trust && !s.known(s.linkKey()).Holds
}

func (w *Want) linkKey() evidence.Key {
	return evidence.Key{Kind: evidence.LinkWorks, Scope: evidence.Viewer, ID: w.Scope.With(segments.Hash(w.Key + "?" + w.Ignored))}
}

// MayHop reports whether a step's fetch may go to a peer. What is likely to be for one viewer never passes between nodes.
func (s *State) MayHop(step Step) bool {
	return s.appliesToAllViewers() && step.Copy != Guarded && !s.holds(evidence.Private) && !s.known(s.noHopKey()).Holds
}

// NoHopFact keeps the request's family from hopping for a while, since each private response costs the origin a second request.
func (w *Want) NoHopFact() evidence.Fact { return w.newFact(w.noHopKey(), time.Minute) }

func (w *Want) noHopKey() evidence.Key {
	return evidence.Key{Kind: evidence.NoHop, Scope: evidence.Family, ID: w.GuessKey(object.NoGuess).ID}
}

// WorthPrefetching reports whether the response to the request is likely to be stored.
func (s *State) WorthPrefetching() bool {
	return s.NeverCached() == object.Cached && !s.LinkExpired() && !s.holds(evidence.Private) && !s.holds(evidence.Unstorable) &&
		!s.Place.Growing && (!s.Partial() || !s.needsExactRanges() && s.MayAlterRange())
}

// lessons returns what a response teaches about later requests.
func (s *State) lessons(d *Description, r *Response) []evidence.Fact {
	facts := append(s.CORSFacts(d.Object), s.UncachedFact(d.Uncached), s.outage(d.Status))
	if d.Status < http.StatusBadRequest && s.appliesToAllViewers() && d.Uncached != object.OddRange {
		unstorable := d.HasContent() && (!d.Shared || d.Uncached == object.NoLifetime || d.Uncached == object.NoCache || d.Uncached == object.Unframed)
		facts = append(facts, s.fact(evidence.Private, !d.Shared), s.fact(evidence.Unstorable, unstorable))
	}
	if d.HasContent() && d.Uncached != object.Cached && !r.OwnRange && d.Kind != segments.Playlist {
		facts = append(facts, s.fact(evidence.ExactRanges, true)) // The extra bytes were fetched for nothing.
	}
	if d.HasContent() && s.Link.Expired(r.Requested) {
		// The origin's clock may merely be slow, so this is believed only for as long again as the link has outlived its time.
		facts = append(facts, s.newFact(s.linkKey(), r.Requested.Sub(s.Link.Expires)))
	}
	if (d.Status == http.StatusUnauthorized || d.Status == http.StatusForbidden) && s.known(s.OpenKey()).Holds {
		facts = append(facts, evidence.Fact{Key: s.OpenKey()})
	}
	return facts
}

// outage records a failure. One viewer's may be due to its own cookie or token, so it takes two viewers to show an outage.
func (s *State) outage(status int) evidence.Fact {
	f := s.fact(evidence.Outage, httpcache.IsFailure(status))
	if f.Known() {
		before := s.known(f.Key)
		f.Number = int64(s.viewerID())
		f.Holds = before.Holds || before.Known() && before.Number != f.Number
	}
	return f
}

// versionChanged records that a body in blocks has changed. A second change suggests that the origin's
// nodes disagree on its version, and then blocks from different responses never fit together.
func (s *State) versionChanged() evidence.Fact {
	if s.holds(evidence.Changed) {
		return s.fact(evidence.ExactRanges, true)
	}
	return s.fact(evidence.Changed, true)
}

// CORSKeys name the origin's answer to the request's site: for objects in the folder and of the type of o, and for any object.
func (w *Want) CORSKeys(o *object.Object) (here, anywhere evidence.Key) {
	site := o.Scope.With(segments.Hash(w.Site))
	folder, name := path.Split(syntax.Path(w.Key))
	id := site.With(segments.Hash(folder)).With(segments.Hash(path.Ext(name)))
	if !o.HasContent() {
		id = id.With(segments.ID(o.Status))
	}
	return evidence.Key{Kind: evidence.CORS, Scope: evidence.Family, ID: id}, evidence.Key{Kind: evidence.CORS, Scope: evidence.Server, ID: site}
}

// NoCORSAnswer records that the origin has lately been asked about a site, and has not answered.
func (w *Want) NoCORSAnswer(key evidence.Key) evidence.Fact {
	f := w.newFact(key, 5*time.Second)
	f.Holds = false
	return f
}

// CORSFacts records the CORS fields that came with o, if they depend on the site that asked.
func (w *Want) CORSFacts(o *object.Object) []evidence.Fact {
	if w.Site == "" || o.AnySite {
		return nil
	}
	hereKey, anywhereKey := w.CORSKeys(o)
	here, anywhere := w.newFact(hereKey, longestFactLife), w.newFact(anywhereKey, longestFactLife)
	here.Text, anywhere.Text = o.CORS, o.CORS
	if !o.HasContent() {
		return []evidence.Fact{here}
	}
	return []evidence.Fact{here, anywhere}
}
