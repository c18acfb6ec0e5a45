package decide

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Action is what a step does.
type Action uint8

// The actions.
const (
	Serve   Action = iota // send the stored copy
	Join                  // wait for the piece's fetch, and start it if there is none
	Fetch                 // start a fetch that nobody can join
	Relay                 // send the request on as it came
	Decline               // do nothing in this mode; the step's Result says what follows
)

// Copy is the standing of the stored copy of a piece.
type Copy uint8

// The standings.
const (
	Absent     Copy = iota
	Fresh           // it may be served
	Stale           // it may be served while it is revalidated in the background
	Expired         // its lifetime is over
	Unwanted        // it is fresh, but the request asks for a newer one
	Doubtful        // its stream may have restarted, it may have been read before it was whole, or its rules have changed
	Guarded         // it is fresh, but the origin must admit this viewer to it
	Disputed        // it is fresh by a guess, which is refuted or is about to be tested
	OverBudget      // the disk has no bandwidth left for it
)

// IsForOthers reports whether the copy is fresh, and only this viewer must ask the origin. Its answer is then no news for the others.
func (c Copy) IsForOthers() bool { return c == Guarded || c == Disputed }

// Step is what a request does next.
type Step struct {
	Action Action
	Copy   Copy
	// Test is what must be found out before the stored copy is served.
	Test Test
	// Forward is the reason that Cache-Status gives if the origin is asked.
	Forward string
	Result
}

// Result says how a request goes on after a step. The zero Result means that the piece at hand is sent.
type Result struct {
	// Err, if set, ends the request.
	Err error
	// Mode, if set, is the highest mode in which to try again, after Pause.
	Mode  Mode
	Pause time.Duration
	// Why is the reason for relaying.
	Why object.Reason
}

// again tries once more in the next lower mode.
var again = Result{Mode: BlocksAgain}

// The errors with which a request is refused.
var (
	ErrNotCached    = errors.New("not cached")
	ErrPrecondition = errors.New("the body is not the version that the request names")
)

// Fall moves to the mode that a result asks for, and always to a lower one than before.
func (s *State) Fall(r Result) { s.Mode, s.RelayReason = max(s.Mode+1, r.Mode), r.Why }

// Next chooses the step to take.
func (s *State) Next() Step {
	if why := s.NeverCached(); why != object.Cached {
		return s.relay(why)
	}
	if s.Mode >= Relayed {
		return s.relay(cmp.Or(s.RelayReason, object.Outdated))
	}
	stored := s.standing()
	if stored == Fresh || stored == Stale {
		test := s.TestFor(s.Stored, false)
		if test <= Audit || test != Refuted && s.Mode < Alone && !s.Directives.OnlyIfCached {
			return Step{Action: Serve, Copy: stored, Test: test}
		}
		stored = Disputed
	}
	isManifest, mayFall := s.Place.Kind == segments.Playlist, s.Stage == First && s.Mode < Exact
	switch cacheOnly := s.Directives.OnlyIfCached || s.Method == http.MethodHead; {
	case cacheOnly && mayFall && s.Partial(): // The very range may be stored.
		return Step{Action: Decline, Result: Result{Mode: Exact}}
	case s.Directives.OnlyIfCached:
		return Step{Action: Decline, Result: Result{Err: ErrNotCached}}
	case cacheOnly:
		return s.relay(object.Head)
	case s.Stage == First && s.Conditional && stored == Absent && s.holds(evidence.Unstorable):
		return s.relay(s.WhyUncached()) // The origin's 304 saves a body that could not be kept.
	case isManifest && s.Partial() && (!s.MayAlterRange() || s.needsExactRanges()):
		return s.relay(object.OddRange)
	case mayFall && !isManifest && !s.blocksAreWorthIt(stored):
		return Step{Action: Decline, Result: Result{Mode: Exact}}
	// The refusal of one viewer's expired token must not hold up those who have good ones.
	case s.Mode == Alone, stored.IsForOthers(), s.holds(evidence.Private), s.Ignored != "" && s.LinkExpired():
		return Step{Action: Fetch, Copy: stored, Forward: s.forward(stored)}
	}
	return Step{Action: Join, Copy: stored, Forward: s.forward(stored)}
}

// standing judges the stored copy.
func (s *State) standing() Copy {
	o := s.Stored
	switch {
	case o == nil, s.MustReadOn:
		return Absent
	case s.Stage == First && s.meansOtherwise(o):
		return Doubtful
	case s.OverBudget && (s.Stage == First || o.HasValidator() && s.MayAlterRange()):
		return OverBudget
	case s.Stage != First: // What allowed the reply's first block covers them all.
		return Fresh
	case o.Doubtful(&s.Place), o.Live && o.Requested < s.Started: // A stream may restart while mproxy is stopped.
		return Doubtful
	case s.isBeingChecked():
		return Expired
	}
	now := s.Now.UnixNano()
	freshFor := time.Duration(o.Expires - now)
	accepted := s.Directives.Accepts(time.Duration(now-o.Born), freshFor, o.NeverStale)
	servedStale := !accepted && (now < o.StaleUntil || s.OriginSilent && s.HasFallback()) && s.Directives == NoDirectives && s.Method == http.MethodGet
	switch {
	case !accepted && !servedStale && freshFor <= 0:
		return Expired
	case !accepted && !servedStale, s.wantsOtherVersion(o) && !s.Directives.OnlyIfCached:
		return Unwanted
	case s.Permission(o) == Denied:
		return Guarded
	case servedStale:
		return Stale
	}
	return Fresh
}

// isBeingChecked reports whether the stored copy is revalidated to find out if its stream has restarted. Without a validator that would cost a whole body.
func (s *State) isBeingChecked() bool {
	return s.Place.CheckFrom != 0 && s.Stored != nil && s.Stored.Requested < s.Place.CheckFrom && s.Stored.HasValidator()
}

// meansOtherwise reports whether an object was judged under other rules than those of this request.
func (w *Want) meansOtherwise(o *object.Object) bool {
	return o.Meaning != w.Rules.Response(o.Kind, o.Status).Meaning
}

// revalidates reports whether the origin is asked if the stored copy is still good.
func (s *State) revalidates(stored Copy) bool {
	switch o := s.Stored; {
	case stored == Absent, stored == OverBudget, !o.HasContent(), s.meansOtherwise(o) && (o.Kind == segments.Playlist || s.Rules.Kind.IsSet):
		return false
	case !s.Rules.Response(o.Kind, o.Status).CanJudgeAgain(o.Meaning):
		return false
	case stored == Disputed: // A date cannot show that a body was chosen for its viewer, and a manifest may keep the ETag of its template.
		return o.ETag != "" && o.Kind != segments.Playlist
	default:
		return o.Kind != segments.Playlist || !o.Live && !s.Place.Live
	}
}

// blocksAreWorthIt reports whether a miss should ask the origin for blocks, and not for just what the viewer wants.
func (s *State) blocksAreWorthIt(stored Copy) bool {
	switch o := s.Stored; {
	case !s.Partial():
		return o != nil || s.Piece.Block == object.Whole || !s.needsExactRanges()
	case !s.MayAlterRange(), s.needsExactRanges():
		return false
	case s.Piece.Block == object.Whole && o != nil && o.HasContent():
		return s.revalidates(stored) && (o.ETag != "" || o.LastModified != "" && s.trustsDate(stored))
	case s.Head != nil:
		_, satisfiable := s.Span.Within(s.Head.Size)
		return satisfiable && s.Head.HasValidator()
	}
	return s.Span.First >= 0
}

// forward returns the reason for going to the origin, in the words of RFC 9211.
func (s *State) forward(stored Copy) string {
	switch {
	case stored == OverBudget, s.LinkExpired():
		return "bypass"
	case stored == Unwanted, stored.IsForOthers():
		return "request"
	case stored != Absent:
		return "stale"
	case s.Head != nil && s.Piece.Block == object.Whole:
		return "partial"
	case s.IsVariant:
		return "vary-miss"
	}
	return "uri-miss"
}

// relay passes a viewer's request on. That is of no use in the middle of a reply, or if no viewer is waiting.
func (s *State) relay(why object.Reason) Step {
	step := Step{Action: Relay, Forward: "miss", Result: Result{Why: why}}
	switch {
	case s.Stage != First:
		step.Action, step.Err = Decline, errBusy
	case s.Purpose != ForViewer:
		step.Action, step.Err = Decline, errors.New(why.Meaning())
	case why == object.Method:
		step.Forward = "method"
	case why == object.Key, why == object.Clock, why == object.ByRule:
		step.Forward = "bypass"
	case why == object.RequestBody, why == object.SeveralRanges:
		step.Forward = "request"
	}
	return step
}

// IsUnavailable reports whether a status says that the origin cannot answer now, so that a stale copy is better.
func IsUnavailable(status int) bool {
	return httpcache.IsFailure(status) || status == http.StatusTooManyRequests
}

// HasFallback reports whether the stored copy may stand in for a failing origin.
func (s *State) HasFallback() bool {
	o := s.Stored
	if o == nil || o.Doubtful(&s.Place) || s.meansOtherwise(o) {
		return false
	}
	limit := max(o.Expires, o.FallbackUntil)
	if asked := s.Directives.StaleIfError; asked != httpcache.Absent && !o.NeverStale {
		limit = max(limit, o.Expires+int64(asked))
	}
	return s.Stage != First || s.Now.UnixNano() < limit && s.Permission(o) == Granted && s.TestFor(o, false) != Refuted
}
