package access

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// Asked describes the request for a manifest whose URLs will carry a grant.
type Asked struct {
	// Base is the request's URL with a placeholder host that stands for this proxy. Host is the name that the
	// viewer used.
	Base *url.URL
	Host string
}

// isLocal reports whether a player fetches a URL from this proxy. Another host must never be sent a token, and a URI
// such as FairPlay's skd: is a name, which a token would spoil.
func (a Asked) isLocal(u *url.URL) bool {
	defaultPort := ":80"
	if u.Scheme == "https" {
		defaultPort = ":443"
	}
	return (u.Scheme == "http" || u.Scheme == "https" || u.Scheme == a.Base.Scheme) && u.Host != "" &&
		(u.Host == a.Base.Host || strings.EqualFold(strings.TrimSuffix(u.Host, defaultPort), strings.TrimSuffix(a.Host, defaultPort)))
}

// asBrowsersRead respells a reference that net/url would resolve otherwise than a browser. A browser drops spaces around
// it, finds a host after any number of slashes, and takes names such as 12:00.ts and 100%.ts for paths.
func asBrowsersRead(reference string) string {
	reference, _, _ = strings.Cut(strings.Trim(reference, " "), "#")
	path := syntax.Path(reference)
	reference = withSoundEscapes(path) + reference[len(path):]
	switch {
	case strings.HasPrefix(reference, "//"):
		return "//" + strings.TrimLeft(reference, `/\`)
	case strings.Contains(reference, ":") && colonInName.MatchString(reference):
		return "./" + reference
	}
	return reference
}

var percentSign = regexp.MustCompile(`%(?:[0-9A-Fa-f]{2})?`)

// withSoundEscapes escapes each percent sign that does not start an escape.
func withSoundEscapes(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	return percentSign.ReplaceAllStringFunc(path, func(escape string) string {
		if escape == "%" {
			return "%25"
		}
		return escape
	})
}

// colonInName matches a first path segment with a colon, before which stands something that no scheme has.
var colonInName = regexp.MustCompile(`^(?:[0-9]|[\w.+-]*[_$])[^/?#]*:`)

// AddTo adds the parameters that admit this viewer to a reference, if the reference leads to this proxy.
func (g *Grant) AddTo(reference string, a Asked) string {
	return withParameters(reference, reference, g.parametersOpening(segments.Reference{Text: reference}, a))
}

// parametersOpening returns the parameters that open a reference's targets, if all of those are on this proxy. A player
// sends a template's query to each base and for each rendition.
func (g *Grant) parametersOpening(reference segments.Reference, a Asked) string {
	reference.Text = asBrowsersRead(reference.Text)
	targets, complete := reference.AllTargets(a.Base)
	if !complete || len(targets) == 0 || slices.ContainsFunc(targets, func(u *url.URL) bool { return !a.isLocal(u) }) {
		return ""
	}
	return g.parametersFor(targets[:min(len(targets), maxPasses)])
}

// Carry returns a manifest whose URLs admit this viewer.
func (g *Grant) Carry(manifest []byte, a Asked) []byte {
	if segments.IsHLS(manifest) {
		return g.carryHLS(manifest, a)
	}
	return segments.EditReferences(manifest, func(r segments.Reference) string {
		if r.IsFolder() {
			return r.Text
		}
		return withParameters(r.Text, r.Text, g.parametersOpening(r, a))
	})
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
	return segments.EditReferences(playlist, func(r segments.Reference) string {
		// A report may name a rendition that the viewer's multivariant playlist leaves out.
		if r.IsInComment() || r.IsReport() && g.IssuesPasses() {
			return r.Text
		}
		reference, expanded := r.Text, r.Text
		if strings.Count(reference, "{$") <= maxVariables {
			expanded = variables.Replace(reference)
		}
		// A variable from another playlist may stand for any host.
		if strings.HasPrefix(expanded, "{$") {
			return reference
		}
		r.Text = expanded
		return withParameters(reference, expanded, g.parametersOpening(r, a))
	})
}

// withParameters gives a reference each parameter once, replacing any other value that it has for one. An origin may have
// repeated a viewer's query in it, and only the first value is checked. expanded is the reference with its
// variables filled in, one of which may bring a query.
func withParameters(reference, expanded, parameters string) string {
	if parameters == "" {
		return reference
	}
	reference, fragment, hasFragment := strings.Cut(reference, "#")
	expanded, _, _ = strings.Cut(expanded, "#")
	for pair := range strings.SplitSeq(parameters, "&") {
		name, value, _ := strings.Cut(pair, "=")
		if _, query, _ := strings.Cut(expanded, "?"); unescaped(valueIn(query, "&", name)) == unescaped(value) {
			continue
		}
		if rest := withoutParameters(expanded, []place{{inQuery, name}}); rest != expanded {
			reference, expanded = rest, rest
		}
		separator := "?"
		if strings.Contains(expanded, "?") {
			separator = "&"
		}
		reference, expanded = reference+separator+pair, expanded+separator+pair
	}
	if hasFragment {
		reference += "#" + fragment
	}
	return reference
}
