package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	// heuristicShare and maxHeuristic set the lifetime of a response that gives
	// none, from the time since it was modified (section 4.2.2).
	heuristicShare = 10
	maxHeuristic   = 24 * time.Hour
	// clockSlack is how far Date may lag before it counts as age. Date has whole
	// seconds, and would otherwise use up lifetimes shorter than one.
	clockSlack = 2 * time.Second
	// unknownAge stands for an Age that cannot be read, and outlasts any lifetime.
	unknownAge = (1<<31 + 1) * time.Second
)

var (
	heuristicStatuses = []int{200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501}
	otherStatuses     = []int{201, 202, 205, 302, 303, 307, 400, 401, 402, 403, 500, 502, 503, 504}
)

// Exchange is a GET and its response.
type Exchange struct {
	Request, Response   http.Header
	Status              int
	Requested, Received time.Time
}

// Verdict is what a shared cache may do with a response.
type Verdict struct {
	// Forbidden means that no other client may be given the response.
	Forbidden bool
	// Storable means that HTTP itself allows it to be stored (section 3).
	Storable bool
	// Explicit is set if the origin chose the Lifetime. Otherwise it is heuristic.
	Explicit bool
	// Lifetime is how long it is fresh, and Age how much had passed on arrival.
	Lifetime, Age time.Duration
	// NeverStale forbids serving it stale. Otherwise StaleWhileRevalidate and
	// StaleIfError say how long that is invited, or are Absent.
	NeverStale                         bool
	StaleWhileRevalidate, StaleIfError time.Duration
	NoTransform                        bool
}

// Judge applies sections 3 and 4.2 to an exchange.
func Judge(e Exchange) Verdict {
	d, targeted := responseDirectives(e.Response)
	heuristic := slices.Contains(heuristicStatuses, e.Status)
	if d.MustUnderstand {
		d.NoStore = !heuristic && !slices.Contains(otherStatuses, e.Status)
	}
	date, err := http.ParseTime(e.Response.Get("Date"))
	if err != nil {
		date = e.Received
	}
	v := Verdict{
		Explicit: true, Age: initialAge(e, date), NoTransform: d.NoTransform,
		NeverStale:           d.MustRevalidate || d.NoCache || d.SharedMaxAge != Absent && d.StaleWhileRevalidate == Absent && d.StaleIfError == Absent,
		StaleWhileRevalidate: d.StaleWhileRevalidate, StaleIfError: d.StaleIfError,
	}
	switch expires := e.Response.Values("Expires"); {
	case d.NoCache:
	case d.SharedMaxAge != Absent:
		v.Lifetime = d.SharedMaxAge
	case d.MaxAge != Absent:
		v.Lifetime = d.MaxAge
	case len(expires) > 0 && !targeted:
		if t, err := http.ParseTime(expires[0]); err == nil { // any other value means already expired
			v.Lifetime = min(max(t.Sub(date), 0), unknownAge-time.Second)
		}
	default:
		v.Explicit = false
		if modified, err := http.ParseTime(e.Response.Get("Last-Modified")); err == nil && (heuristic || d.Public) {
			v.Lifetime = min(max(date.Sub(modified)/heuristicShare, 0), maxHeuristic)
		}
	}
	authorized := e.Request.Get("Authorization") != "" && !d.Public && !d.MustRevalidate && d.SharedMaxAge == Absent
	v.Forbidden = d.NoStore || d.Private || authorized || slices.Contains(VaryNames(e.Response), "*") ||
		ParseDirectives(joined(e.Request, "Cache-Control")).NoStore
	v.Storable = !v.Forbidden && e.Status != http.StatusNotModified && (heuristic || d.Public || v.Explicit && !d.NoCache)
	return v
}

// initialAge is corrected_initial_age (section 4.2.3).
func initialAge(e Exchange, date time.Time) time.Duration {
	var age time.Duration
	if value := joined(e.Response, "Age"); value != "" {
		// Of a list, the first member counts (section 5.1). A field that was repeated,
		// on several lines or joined by ", ", is not trusted (section 4.2.1).
		first, _, _ := strings.Cut(value, ",")
		var ok bool
		if age, ok = deltaSeconds(first); !ok || strings.Contains(value, ", ") {
			return unknownAge
		}
		// The delay is added only to a cache's Age. An origin that holds a
		// request, as low-latency ones do, answers with something new.
		age += e.Received.Sub(e.Requested)
	}
	if apparent := e.Received.Sub(date); apparent > clockSlack {
		age = max(age, min(apparent, unknownAge))
	}
	return age
}

// Accepts reports whether a request with these directives takes a stored response
// of the given age, which is fresh for a further time that may be negative.
func (d Directives) Accepts(age, freshFor time.Duration, neverStale bool) bool {
	switch {
	case d.NoCache, d.MaxAge != Absent && age > d.MaxAge:
		return false
	case freshFor > max(d.MinFresh, 0):
		return true
	}
	return d.MaxStale != Absent && !neverStale && -freshFor <= d.MaxStale
}
