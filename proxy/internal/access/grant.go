package access

import (
	"net/url"
	"slices"
	"strings"
)

// Grant passes a token from a manifest's query on to the URLs that the manifest lists, for players that drop
// queries. A token that covers a whole title is copied to each URL. For a token that covers a single URL, the
// proxy signs a token of its own, called a pass, for each URL listed.
type Grant struct {
	parameters string
	subject    string

	secret  string
	expires int64
	// holder is the address, cookie or header that the token was bound to, if any.
	holder string
}

// Carries reports whether there is anything to add to a manifest.
func (g *Grant) Carries() bool { return g.parameters != "" || g.secret != "" }

// IssuesPasses reports whether the grant gives access to URLs that the viewer's own token does not cover.
func (g *Grant) IssuesPasses() bool { return g.secret != "" }

// Subject returns whom the token names: a JWT's sub, or an EdgeAuth token's id, which its passes keep. It is empty for
// any other token.
func (g *Grant) Subject() string { return g.subject }

var attributeEscaper = strings.NewReplacer(`"`, "%22", "<", "%3C", ">", "%3E", "'", "%27", "$", "%24", "{", "%7B")

// parametersFor returns the query parameters that admit this viewer to some targets of a manifest.
func (g *Grant) parametersFor(targets []*url.URL) string {
	if !g.IssuesPasses() {
		return attributeEscaper.Replace(g.parameters)
	}
	var passes []string
	for _, target := range targets {
		if pass := g.passFor(target); !slices.Contains(passes, pass) {
			passes = append(passes, pass)
		}
	}
	return passParameter + "=" + strings.Join(passes, "~")
}
