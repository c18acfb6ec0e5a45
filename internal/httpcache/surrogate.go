package httpcache

import (
	"strconv"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

// This file reads Surrogate-Control, from the W3C's Edge Architecture Specification.

// surrogateDirectives returns what a Surrogate-Control value asks of this cache. It returns false
// if the value neither gives a lifetime nor restricts storing, which leaves Cache-Control in force.
func surrogateDirectives(value string) (Directives, bool) {
	var ours []string
	for value != "" {
		var member string
		member, value = cutMember(value)
		// This cache announces no device token, so a directive with a target is for another.
		directive, device := syntax.CutUnquoted(member, ';')
		if strings.TrimSpace(device) != "" {
			continue
		}
		directive = strings.TrimSpace(directive)
		switch name, argument, _ := strings.Cut(strings.ToLower(directive), "="); name {
		case "max-age":
			fresh, stale, extended := strings.Cut(strings.Trim(argument, `"`), "+")
			ours = append(ours, "max-age="+fresh)
			if extended {
				ours = append(ours, "stale-while-revalidate="+stale, "stale-if-error="+stale)
			}
		case "no-store-remote": // This cache cannot tell how far it is from the origin.
			ours = append(ours, "no-store")
		case "no-store", "no-cache", "private", "must-revalidate", "stale-while-revalidate", "stale-if-error":
			ours = append(ours, directive)
		}
	}
	d := ParseDirectives(strings.Join(ours, ","))
	return d, d.MaxAge != Absent || d.NoStore || d.NoCache || d.Private
}

// shortenSurrogate caps the lifetimes in a Surrogate-Control value for every device, and allows none
// to serve stale. It adds no lifetime, since that would override Cache-Control.
func shortenSurrogate(value string, limit time.Duration) string {
	var kept []string
	for value != "" {
		var member string
		member, value = cutMember(value)
		directive, _ := syntax.CutUnquoted(member, ';')
		switch name, argument, _ := strings.Cut(strings.ToLower(strings.TrimSpace(directive)), "="); name {
		case "max-age", "s-maxage":
			fresh, _, _ := strings.Cut(strings.Trim(argument, `"`), "+")
			given, _ := deltaSeconds(fresh)
			kept = append(kept, name+"="+strconv.Itoa(int(min(given, limit)/time.Second))+member[len(directive):])
		case "", "stale-while-revalidate", "stale-if-error":
		default:
			kept = append(kept, member)
		}
	}
	return strings.Join(kept, ", ")
}
