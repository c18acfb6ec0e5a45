package httpcache

import (
	"net/http"
	"slices"
	"strconv"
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
	// greatestAge outlasts any lifetime.
	greatestAge = (1<<31 + 1) * time.Second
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
	// StatedAge is the part of Age that caches have reported, which does not depend on any clock being right.
	StatedAge time.Duration
	// Unchanged is the time from Last-Modified to Date, or zero.
	Unchanged time.Duration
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
		Explicit: true, Age: initialAge(e, date), StatedAge: initialAge(e, e.Received), NoTransform: d.NoTransform,
		NeverStale:           d.MustRevalidate || d.NoCache || d.SharedMaxAge != Absent && d.StaleWhileRevalidate == Absent && d.StaleIfError == Absent,
		StaleWhileRevalidate: d.StaleWhileRevalidate, StaleIfError: d.StaleIfError,
	}
	if modified, err := http.ParseTime(e.Response.Get("Last-Modified")); err == nil {
		v.Unchanged = max(date.Sub(modified), 0)
	}
	switch expires := e.Response.Values("Expires"); {
	case d.NoCache:
	case d.SharedMaxAge != Absent:
		v.Lifetime = d.SharedMaxAge
	case d.MaxAge != Absent:
		v.Lifetime = d.MaxAge
	case len(expires) > 0 && !targeted:
		v.Lifetime = untilExpires(expires, date)
	default:
		v.Explicit = false
		if heuristic || d.Public {
			v.Lifetime = min(v.Unchanged/heuristicShare, maxHeuristic)
		}
	}
	authorized := e.Request.Get("Authorization") != "" && !d.Public && !d.MustRevalidate && d.SharedMaxAge == Absent
	v.Forbidden = d.NoStore || d.Private || authorized || slices.Contains(VaryNames(e.Response), "*") ||
		ParseDirectives(joined(e.Request, "Cache-Control")).NoStore
	v.Storable = !v.Forbidden && e.Status != http.StatusNotModified && (heuristic || d.Public || v.Explicit && !d.NoCache)
	return v
}

// untilExpires reads the lines of Expires. A field that is repeated, or is not exactly in
// one of HTTP's forms of date, means already expired (sections 4.2.1 and 5.3).
func untilExpires(lines []string, date time.Time) time.Duration {
	for _, layout := range [...]string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
		t, err := time.Parse(layout, lines[0])
		// Parse forgives a missing digit or a doubled space. The name of the day is not checked.
		_, written, _ := strings.Cut(lines[0], " ")
		_, proper, _ := strings.Cut(t.Format(layout), " ")
		if err == nil && len(lines) == 1 && strings.EqualFold(written, proper) {
			return min(max(t.Sub(date), 0), greatestAge-time.Second)
		}
	}
	return 0
}

// initialAge is corrected_initial_age (section 4.2.3).
func initialAge(e Exchange, date time.Time) time.Duration {
	// Of a list the first member counts, and an invalid one is ignored (section 5.1).
	first, _ := cutMember(joined(e.Response, "Age"))
	age, valid := deltaSeconds(first)
	if valid {
		// The delay is added only to a cache's Age. An origin that holds a
		// request, as low-latency ones do, answers with something new.
		age += e.Received.Sub(e.Requested)
	}
	if apparent := e.Received.Sub(date); apparent > clockSlack {
		age = max(age, min(apparent, greatestAge))
	}
	return age
}

// Shorten keeps every cache further on from holding a response for longer than limit. It
// lengthens no lifetime, and leaves the other directives as they are.
func Shorten(h http.Header, limit time.Duration, received time.Time) {
	if expires := h.Values("Expires"); len(expires) > 0 {
		date, err := http.ParseTime(h.Get("Date"))
		if err != nil {
			date = received
		}
		if d := ParseDirectives(joined(h, "Cache-Control")); d.MaxAge == Absent {
			AppendMember(h, "Cache-Control", "max-age="+strconv.Itoa(int(untilExpires(expires, date)/time.Second)))
		}
		delete(h, "Expires")
	}
	h.Set("Cache-Control", shorten(joined(h, "Cache-Control"), limit))
	if value := joined(h, "Cdn-Cache-Control"); value != "" {
		h.Set("Cdn-Cache-Control", shorten(value, limit))
	}
	SetOrDelete(h, "Surrogate-Control", shortenSurrogate(joined(h, "Surrogate-Control"), limit))
}

func shorten(value string, limit time.Duration) string {
	d := ParseDirectives(value)
	seconds := func(given time.Duration) string { return strconv.Itoa(int(min(given, limit) / time.Second)) }
	var kept []string
	for list := value; list != ""; {
		var member string
		member, list = cutMember(list)
		switch name, _, _ := strings.Cut(strings.ToLower(member), "="); name {
		case "max-age":
			kept = append(kept, name+"="+seconds(d.MaxAge))
		case "s-maxage":
			kept = append(kept, name+"="+seconds(d.SharedMaxAge))
		case "", "stale-while-revalidate", "stale-if-error", "immutable":
		default:
			kept = append(kept, member)
		}
	}
	switch {
	case d.MaxAge != Absent, d.NoCache, d.NoStore:
	case d.SharedMaxAge != Absent:
		kept = append(kept, "max-age="+seconds(d.SharedMaxAge))
	default:
		kept = append(kept, "max-age="+seconds(limit))
	}
	return strings.Join(kept, ", ")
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
