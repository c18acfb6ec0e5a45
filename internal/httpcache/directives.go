// Package httpcache is RFC 9111 for a shared cache, as pure functions.
package httpcache

import (
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

// Absent marks a directive that was not given.
const Absent time.Duration = -1

// Directives are the Cache-Control directives of a request or a response. A
// malformed duration reads as zero, which errs towards staleness.
type Directives struct {
	NoStore, NoCache, Private, Public           bool
	MustRevalidate, MustUnderstand, NoTransform bool
	OnlyIfCached                                bool
	MaxAge, SharedMaxAge, MaxStale, MinFresh    time.Duration
	StaleWhileRevalidate, StaleIfError          time.Duration
}

// ParseDirectives reads a Cache-Control value. Of two values for one directive
// the first counts. A no-cache or private that names fields applies to the whole
// response, as section 5.2.2 allows.
func ParseDirectives(value string) Directives {
	d := Directives{
		MaxAge: Absent, SharedMaxAge: Absent, MaxStale: Absent, MinFresh: Absent,
		StaleWhileRevalidate: Absent, StaleIfError: Absent,
	}
	for value != "" {
		var member string
		member, value = cutMember(value)
		name, argument, hasArgument := strings.Cut(member, "=")
		var duration *time.Duration
		switch strings.ToLower(name) {
		case "no-store":
			d.NoStore = true
		case "no-cache":
			d.NoCache = true
		case "private":
			d.Private = true
		case "public":
			d.Public = true
		case "must-revalidate", "proxy-revalidate":
			d.MustRevalidate = true
		case "must-understand":
			d.MustUnderstand = true
		case "no-transform":
			d.NoTransform = true
		case "only-if-cached":
			d.OnlyIfCached = true
		case "max-age":
			duration = &d.MaxAge
		case "s-maxage":
			duration = &d.SharedMaxAge
		case "min-fresh":
			duration = &d.MinFresh
		case "stale-while-revalidate":
			duration = &d.StaleWhileRevalidate
		case "stale-if-error":
			duration = &d.StaleIfError
		case "max-stale":
			duration = &d.MaxStale
			if !hasArgument {
				argument = strconv.Itoa(math.MaxInt32)
			}
		}
		if duration != nil && *duration == Absent {
			*duration, _ = deltaSeconds(strings.Trim(argument, `"`))
		}
	}
	return d
}

// cutMember returns the first member of a comma-separated list, and the rest.
func cutMember(list string) (member, rest string) {
	member, rest = syntax.CutUnquoted(list, ',')
	return strings.TrimSpace(member), rest
}

// deltaSeconds reads a count of seconds, capped at 2^31 (section 1.2.2).
func deltaSeconds(s string) (time.Duration, bool) {
	if s == "" || strings.Trim(s, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseUint(s, 10, 64) // on overflow it gives the maximum
	return time.Duration(min(n, 1<<31)) * time.Second, true
}

func joined(h http.Header, name string) string { return strings.Join(h.Values(name), ", ") }

// responseDirectives returns the directives that bind this cache. A field aimed
// at it replaces both Cache-Control and Expires (RFC 9213, section 2.2).
// CDN-Cache-Control comes first, and then Surrogate-Control.
func responseDirectives(h http.Header) (d Directives, targeted bool) {
	if value := joined(h, "Cdn-Cache-Control"); validDictionary(value) {
		return ParseDirectives(value), true
	}
	general := ParseDirectives(joined(h, "Cache-Control"))
	d, targeted = surrogateDirectives(joined(h, "Surrogate-Control"))
	if !targeted {
		return general, false
	}
	// Surrogate-Control says for how long a response is kept. Cache-Control still says who may have it, and in what form.
	d.Private, d.NoTransform = d.Private || general.Private, general.NoTransform
	d.Public = general.Public || general.MustRevalidate || general.SharedMaxAge != Absent
	return d, true
}

// validDictionary reports whether a value is a Structured Fields dictionary
// whose durations are integers. Any other must be ignored whole.
func validDictionary(value string) bool {
	for list := value; list != ""; {
		var member string
		member, list = cutMember(list)
		name, argument, _ := strings.Cut(member, "=")
		if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_-.*") != "" {
			return false
		}
		if _, ok := deltaSeconds(argument); !ok && (name == "max-age" || name == "s-maxage") {
			return false
		}
	}
	return value != ""
}
