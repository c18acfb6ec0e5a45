package access

import (
	"net/url"
	"regexp"
	"strings"
	"time"

	"mproxy/segments"
)

// Asked describes the request for a manifest whose URLs will carry a grant.
type Asked struct {
	// Base is the request's URL with a placeholder host that stands for this proxy. Host is the name that the
	// viewer used.
	Base *url.URL
	Host string
}

// localPath returns the decoded path that a reference resolves to. It reports false if the reference leads to
// another host, which must never be sent a token.
func (a Asked) localPath(reference string) (string, bool) {
	u, err := a.Base.Parse(reference)
	if err != nil || u.Host != a.Base.Host && !strings.EqualFold(u.Host, a.Host) {
		return "", false
	}
	return u.Path, true
}

// AddTo adds the parameters that admit this viewer to a reference, if the reference leads to this proxy.
func (g *Grant) AddTo(reference string, a Asked) string {
	if path, ok := a.localPath(reference); ok {
		return withParameters(reference, g.parametersFor(pathPattern{path: path}))
	}
	return reference
}

// Carry returns a manifest whose URLs admit this viewer.
func (g *Grant) Carry(manifest []byte, a Asked, now time.Time) []byte {
	if segments.IsHLS(manifest) {
		return g.carryHLS(manifest, a)
	}
	return g.carryMPD(manifest, a, now)
}

var hlsVariableDefinition = regexp.MustCompile(`(?m)^#EXT-X-DEFINE:(?:NAME="([^"]+)",\s*VALUE="([^"]*)"|VALUE="([^"]*)",\s*NAME="([^"]+)")`)

func (g *Grant) carryHLS(playlist []byte, a Asked) []byte {
	const maxVariables, maxValueLength = 64, 1024
	var pairs []string
	for _, m := range hlsVariableDefinition.FindAllStringSubmatch(string(playlist), maxVariables) {
		if value := m[2] + m[3]; len(value) <= maxValueLength {
			pairs = append(pairs, "{$"+m[1]+m[4]+"}", value)
		}
	}
	variables := strings.NewReplacer(pairs...)
	return segments.EditURLs(playlist, func(reference string) string {
		expanded := reference
		if strings.Count(reference, "{$") <= maxVariables {
			expanded = variables.Replace(reference)
		}
		// A variable from another playlist may stand for any host.
		if path, ok := a.localPath(expanded); ok && !strings.HasPrefix(expanded, "{$") {
			return withParameters(reference, g.parametersFor(pathPattern{path: path}))
		}
		return reference
	})
}

func withParameters(reference, parameters string) string {
	reference, fragment, hasFragment := strings.Cut(reference, "#")
	separator := "?"
	if strings.Contains(reference, "?") {
		separator = "&"
	}
	if reference += separator + parameters; hasFragment {
		reference += "#" + fragment
	}
	return reference
}
