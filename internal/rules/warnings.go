package rules

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

const (
	// longForManifest is more than a live manifest can be held without stalling its players.
	longForManifest = 10 * time.Second
	// lookAhead bounds the later rules that each rule is compared with.
	lookAhead = 500
)

// Warnings returns what is likely to be a mistake in valid rules. served has globs for the hosts that origins take.
func Warnings(all []Rule, served []string) (warnings []string) {
	for i := range all {
		if all[i].Origin.Value != "" {
			served = slices.Concat(served, orAny(all[i].Match.Host))
		}
	}
	for i := range all {
		r := &all[i]
		for _, w := range slices.Concat(r.Match.mistakes(), r.unserved(served), overridden(all, i), r.sharesPrivate(), r.holdsManifests()) {
			warnings = append(warnings, label(all, i)+": "+w)
		}
	}
	return warnings
}

func label(all []Rule, i int) string {
	name := cmp.Or(all[i].Name, fmt.Sprint("rule ", i+1))
	if all[i].Source == "" {
		return name
	}
	return name + " (" + all[i].Source + ")"
}

func orAny(globs []string) []string {
	if globs == nil {
		return []string{"*"}
	}
	return globs
}

var (
	regexpSigns = regexp.MustCompile(`^[\^~]|\$$|[\\|]|\w/\.\*|\.\+|\(\.\*|\[.*-.*\]`)
	globSigns   = regexp.MustCompile(`(^|[^\\\[])/\*`)
	alternates  = regexp.MustCompile(`\{.*,.*\}|,\s+[*/]|,\*`)
	escape      = regexp.MustCompile(`%[\da-fA-F]{2}`)
	rootless    = regexp.MustCompile(`^\^\w[\w-]+[^|]*$`)
	methods     = strings.Fields("GET HEAD POST PUT DELETE OPTIONS PATCH TRACE CONNECT PURGE PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK QUERY")
)

func pathMistake(path string) string {
	switch {
	case strings.Contains(path, "://"):
		return "can never match, since a path has no scheme or host; use scheme and host for those"
	case regexpSigns.MatchString(path):
		return "looks like a regular expression, and so can never match; use path-regexp"
	case strings.ContainsAny(path, "?#"):
		return "can never match, since a path has no query and only * is a wildcard; use query for parameters"
	case !strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "*"):
		return "can never match; start it with a slash or a star"
	case alternates.MatchString(path):
		return `looks like several paths, and so can never match; write a list, such as ["*.ts", "*.m4s"]`
	case escape.MatchString(path) || strings.Contains(path, "//") || strings.Contains(path, "/./") || strings.Contains(path, "/../"):
		return "can never match, since paths are matched decoded and normalised"
	case len(path) > 1 && strings.HasSuffix(path, "/") && !strings.Contains(path, "*"):
		return "matches nothing under that folder; add a star for that"
	}
	return ""
}

// mistakes returns the conditions that cannot hold, or not as they were meant to.
func (m *Match) mistakes() (found []string) {
	note := func(isWrong bool, key, value, problem string) {
		if isWrong {
			found = append(found, fmt.Sprintf("%s: %q %s", key, value, problem))
		}
	}
	for _, path := range m.Path {
		note(pathMistake(path) != "", "path", path, pathMistake(path))
	}
	for _, re := range mapped(m.PathRegexp, (*regexp.Regexp).String) {
		note(globSigns.MatchString(re), "path-regexp", re, "looks like a glob; use path, or write .* for any text")
		note(rootless.MatchString(re), "path-regexp", re, "can never match, since a path starts with a slash")
		note(strings.Contains(re, `\?`) && strings.Contains(re, "=") && !strings.ContainsAny(re, "|"), "path-regexp", re, "can never match a query; use query")
	}
	for _, host := range m.Host {
		note(strings.ContainsAny(host, `/\^$~|(`) || strings.HasPrefix(host, "."), "host", host, "can never match; write a name, or a glob such as *.example.com")
	}
	for _, scheme := range m.Scheme {
		note(!slices.Contains([]string{"http", "https"}, strings.ToLower(scheme)), "scheme", scheme, "can never match; write http or https")
	}
	for _, method := range m.Method {
		note(!slices.Contains(methods, strings.ToUpper(method)), "method", method, "is not a known method, and may never match")
	}
	if m.Not != nil {
		found = append(found, mapped(m.Not.mistakes(), func(w string) string { return "not: " + w })...)
		if m.Not.covers(m) {
			found = append(found, "it can never match, since its not excludes all the rest of its match")
		}
	}
	return found
}

func (r *Rule) unserved(served []string) (found []string) {
	if r.Respond.IsSet || r.Redirect.IsSet { // They need no origin.
		return nil
	}
	for _, host := range mapped(r.Match.Host, HostName) {
		if !slices.ContainsFunc(mapped(served, HostName), func(s string) bool {
			return MatchesGlob(s, host) || MatchesGlob(host, s) ||
				strings.Contains(s, "*") && strings.Contains(host, "*") && (strings.HasSuffix(s, newGlob(host).end) || strings.HasSuffix(host, newGlob(s).end))
		}) {
			found = append(found, fmt.Sprintf("host: %q can never match a request that is served, since no origin takes that host", host))
		}
	}
	return found
}

// within reports whether each item of a narrow list is covered by one of a wide list. A nil list stands for everything.
func within[T any](wide, narrow []T, covers func(wide, narrow T) bool) bool {
	return wide == nil || narrow != nil && !slices.ContainsFunc(narrow, func(n T) bool {
		return !slices.ContainsFunc(wide, func(w T) bool { return covers(w, n) })
	})
}

// covers reports whether m is sure to match all that another does. A glob that matches another's text, stars and all, covers it.
func (m *Match) covers(other *Match) bool {
	return within(m.Path, orAny(other.Path), func(w, n string) bool { return w == "/*" || MatchesGlob(w, n) }) &&
		within(m.Host, orAny(other.Host), func(w, n string) bool { return MatchesGlob(HostName(w), HostName(n)) }) &&
		within(m.PathRegexp, other.PathRegexp, func(w, n *regexp.Regexp) bool { return w.String() == n.String() }) &&
		within(m.Method, other.Method, strings.EqualFold) && within(m.Scheme, other.Scheme, strings.EqualFold) &&
		within(m.Client, other.Client, func(w, n netip.Prefix) bool { return w.Bits() <= n.Bits() && w.Contains(n.Addr()) }) &&
		within(m.Kind, other.Kind, func(w, n Kind) bool { return w == n }) &&
		within(m.Status, other.Status, func(w, n StatusRange) bool { return w.First <= n.First && n.Last <= w.Last }) &&
		m.Query.covers(other.Query) && m.Header.covers(other.Header) && (m.Not == nil || other.Not != nil && other.Not.covers(m.Not))
}

func (c Conditions) covers(other Conditions) bool {
	return !slices.ContainsFunc(c, func(wide []Pair) bool {
		return !slices.ContainsFunc(other, func(narrow []Pair) bool {
			return within(wide, narrow, func(w, n Pair) bool { return w.Name == n.Name && MatchesGlob(w.Glob, n.Glob) })
		})
	})
}

// Keys returns the keys that are set, with one for each header field.
func (s *Settings) Keys() (keys []string) {
	for _, setting := range s.All() {
		if fields, isFields := setting.Field.(*[]Field); isFields {
			keys = append(keys, mapped(*fields, func(f Field) string { return setting.Key + " " + http.CanonicalHeaderKey(f.Name) })...)
		} else if setting.IsSet() {
			keys = append(keys, setting.Key)
		}
	}
	return slices.Compact(keys)
}

func overridden(all []Rule, i int) (found []string) {
	rule, left := &all[i], all[i].Keys()
	for j := i + 1; j < min(len(all), i+lookAhead) && len(left) > 0; j++ {
		later := &all[j]
		if !later.Match.covers(&rule.Match) {
			continue
		}
		taken := later.Keys()
		left = slices.DeleteFunc(left, func(key string) bool {
			sparesErrors := later.Match.Status == nil && (key == "lifetime" || key == "viewer-lifetime" || strings.HasPrefix(key, "response-headers"))
			isLost := slices.Contains(taken, key) && (rule.Match.Status == nil || !sparesErrors)
			if isLost {
				found = append(found, fmt.Sprintf("%s is always overridden by %s; the last rule wins, so put the narrower one last", key, label(all, j)))
			}
			return isLost
		})
	}
	return found
}

// isNarrow reports whether a match picks out some of a site's successful responses. A host or a method alone does not.
func (m *Match) isNarrow() bool {
	return m.Path != nil && !slices.ContainsFunc(m.Path, func(p string) bool { return strings.Trim(p, "/*.") == "" }) ||
		m.PathRegexp != nil && !slices.ContainsFunc(m.PathRegexp, func(re *regexp.Regexp) bool { return re.MatchString("/account") && re.MatchString("/z/9.q") }) ||
		m.Kind != nil && !slices.Contains(m.Kind, Other) && !slices.Contains(m.Kind, Key) || m.Query != nil || !m.takesSuccess()
}

func (m *Match) takesSuccess() bool {
	return within(m.Status, []StatusRange{{http.StatusOK, http.StatusOK}}, func(w, n StatusRange) bool { return w.First <= n.First && n.Last <= w.Last })
}

func (r *Rule) sharesPrivate() (found []string) {
	if r.Match.isNarrow() {
		return nil
	}
	note := func(shares bool, what string) {
		if shares {
			found = append(found, what+" could give one viewer's private response to another, since the match is so wide; narrow it by path")
		}
	}
	note(r.Lifetime.Value > 0, "lifetime")
	note(r.Guess.Value == Trust, "guess: trust")
	note(r.KeepQuery.IsSet, "keep-query")
	for _, name := range r.IgnoreOriginHeaders.Value {
		note(slices.Contains([]string{"Set-Cookie", "Vary", "Cache-Control"}, http.CanonicalHeaderKey(name)), "ignoring "+name)
	}
	for _, name := range r.IgnoreQuery.Value {
		note(name == "*" || syntax.LooksSecret(name, ""), "ignoring the parameter "+name)
	}
	return found
}

func (r *Rule) holdsManifests() []string {
	patterns := strings.ToLower(fmt.Sprint(r.Match.Path, r.Match.PathRegexp))
	named := slices.Contains(r.Match.Kind, Manifest) || r.Kind.Value == Manifest || strings.Contains(patterns, "m3u8") || strings.Contains(patterns, "mpd")
	if !named || r.Lifetime.Value <= longForManifest || !r.Match.takesSuccess() || strings.Contains(patterns, "vod") {
		return nil
	}
	return []string{"so long a lifetime on manifests would freeze any that is live; give those a second or two"}
}
