package segments

import (
	"regexp"
	"slices"
	"strings"

	"mproxy/internal/syntax"
)

// KeyRules decide which parts of a request target identify its body. The zero
// value drops only the CMCD parameter.
type KeyRules struct {
	// Ignore lists query parameters to leave out of the key. A name ending in
	// "*" matches a prefix. The _HLS_ parameters select what is sent, and stay in
	// the key. Only _HLS_primary_id, which names a playback, can be left out, by its full name.
	Ignore []string
	// Keep lists the parameters that stay in the key although Ignore matches them, in the same form.
	Keep []string
	// IgnorePath lists what to leave out of the path: the first match of each, or its first group if it has one.
	IgnorePath []*regexp.Regexp
}

// Target is a request target taken apart by KeyRules. Nothing in it is decoded.
type Target struct {
	// Key is the path with the parameters that identify the body, in order.
	Key string
	// Ignored holds the parameters that KeyRules.Ignore took out, joined by "&". What
	// IgnorePath took out is among them, as if it were a parameter named "/".
	Ignored string
	// CMCD is the value of the CMCD parameter.
	CMCD string
}

// Split takes a raw request target apart.
func (r KeyRules) Split(target string) Target {
	if len(r.IgnorePath) == 0 {
		return r.splitQuery(target)
	}
	target, ignored := r.cutFromPath(target)
	t := r.splitQuery(target)
	t.Ignored = strings.TrimSuffix(ignored+t.Ignored, "&")
	return t
}

// cutFromPath returns a target without what IgnorePath matches, and that as parameters.
func (r KeyRules) cutFromPath(target string) (rest, ignored string) {
	path := syntax.Path(target)
	query := target[len(path):]
	for _, pattern := range r.IgnorePath {
		m := pattern.FindStringSubmatchIndex(path)
		if len(m) > 2 && m[2] >= 0 {
			m = m[2:]
		}
		if m != nil && m[0] < m[1] {
			ignored += "/=" + strings.ReplaceAll(strings.Trim(path[m[0]:m[1]], "/"), "&", "%26") + "&"
			path = "/" + strings.TrimPrefix(path[:m[0]]+path[m[1]:], "/")
		}
	}
	return path + query, ignored
}

// Ignores reports whether anything but CMCD is left out.
func (r KeyRules) Ignores() bool { return len(r.Ignore)+len(r.IgnorePath) > 0 }

func (r KeyRules) splitQuery(target string) Target {
	path, query, found := strings.Cut(target, "?")
	if !found || len(r.Ignore) == 0 && !strings.Contains(query, "CMCD=") {
		return Target{Key: target}
	}
	var t Target
	var kept, ignored []string
	for param := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(param, "=")
		switch {
		case name == "CMCD":
			t.CMCD = value
		case r.ignores(name):
			ignored = append(ignored, param)
		default:
			kept = append(kept, param)
		}
	}
	t.Key, t.Ignored = path, strings.Join(ignored, "&")
	if len(kept) > 0 {
		t.Key += "?" + strings.Join(kept, "&")
	}
	return t
}

func (r KeyRules) ignores(name string) bool {
	if strings.HasPrefix(name, "_HLS_") {
		return name == "_HLS_primary_id" && slices.Contains(r.Ignore, name)
	}
	matches := func(rule string) bool {
		prefix, wild := strings.CutSuffix(rule, "*")
		return name == rule || wild && strings.HasPrefix(name, prefix)
	}
	return slices.ContainsFunc(r.Ignore, matches) && !slices.ContainsFunc(r.Keep, matches)
}

// SplitURL separates an absolute URL into its host and its raw target. Anything
// else is returned whole as the target.
func SplitURL(url string) (host, target string) {
	if strings.HasPrefix(url, "/") {
		return "", url
	}
	scheme, rest, found := strings.Cut(url, "://")
	if !found || strings.ContainsAny(scheme, "/?") {
		return "", url
	}
	switch i := strings.IndexAny(rest, "/?"); {
	case i < 0:
		return rest, "/"
	case rest[i] == '?':
		return rest[:i], "/" + rest[i:]
	default:
		return rest[:i], rest[i:]
	}
}
