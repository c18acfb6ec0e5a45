package segments

import (
	"slices"
	"strings"
)

// KeyRules decide which parts of a request target identify its body. The zero
// value drops only the CMCD parameter.
type KeyRules struct {
	// Ignore lists query parameters to leave out of the key. A name ending in
	// "*" matches a prefix. The _HLS_ delivery directives are never left out,
	// because each selects a different playlist.
	Ignore []string
}

// Target is a request target taken apart by KeyRules. Nothing in it is decoded.
type Target struct {
	// Key is the path with the parameters that identify the body, in order.
	Key string
	// Ignored holds the parameters that KeyRules.Ignore took out, joined by "&".
	Ignored string
	// CMCD is the value of the CMCD parameter.
	CMCD string
}

// Split takes a raw request target apart.
func (r KeyRules) Split(target string) Target {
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
	return !strings.HasPrefix(name, "_HLS_") && slices.ContainsFunc(r.Ignore, func(rule string) bool {
		prefix, wild := strings.CutSuffix(rule, "*")
		return name == rule || wild && strings.HasPrefix(name, prefix)
	})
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
