package rules

import (
	"net/http"
	"net/netip"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"mproxy/segments"
)

// matcher is a Match, ready for use. Its conditions are tried from the cheapest, since every request meets every rule.
type matcher struct {
	hosts, paths     []glob
	expressions      []expression
	methods, schemes []string
	query, header    [][]pair
	clients          []netip.Prefix
	not              *matcher
}

type pair struct {
	name string
	glob glob
}

func newMatcher(m *Match) *matcher {
	c := &matcher{
		hosts: mapped(m.Host, func(host string) glob { return newGlob(HostName(host)) }), paths: mapped(m.Path, newGlob), expressions: mapped(m.PathRegexp, newExpression),
		methods: mapped(m.Method, strings.ToUpper), schemes: mapped(m.Scheme, strings.ToLower), clients: m.Client,
		query: newPairs(m.Query, func(name string) string { return name }), header: newPairs(m.Header, http.CanonicalHeaderKey),
	}
	if slices.Contains(c.methods, http.MethodGet) { // A HEAD must be told what a GET would get.
		c.methods = append(c.methods, http.MethodHead)
	}
	if m.Not != nil {
		c.not = newMatcher(m.Not)
	}
	return c
}

func newPairs(conditions Conditions, canonical func(string) string) [][]pair {
	return mapped(conditions, func(anyOf []Pair) []pair {
		return mapped(anyOf, func(p Pair) pair { return pair{canonical(p.Name), newGlob(p.Glob)} })
	})
}

func mapped[A, B any](list []A, f func(A) B) (all []B) {
	for _, item := range list {
		all = append(all, f(item))
	}
	return all
}

func (m *matcher) matches(r *Request) bool {
	return (m.paths == nil || anyGlob(m.paths, r.path)) && (m.hosts == nil || anyGlob(m.hosts, r.hostName)) &&
		(m.methods == nil || slices.Contains(m.methods, r.Method)) && (m.schemes == nil || slices.Contains(m.schemes, r.Scheme)) &&
		(m.clients == nil || anyNetwork(m.clients, r.Client)) && (m.expressions == nil || m.expressionFor(r.path) != nil) &&
		(m.query == nil || allHold(m.query, r.parameters)) && (m.header == nil || allHold(m.header, r.fields)) && (m.not == nil || !m.not.matches(r))
}

func (m *matcher) expressionFor(path string) *regexp.Regexp {
	for i := range m.expressions {
		if e := &m.expressions[i]; strings.Contains(path, e.literal) && e.MatchString(path) {
			return e.Regexp
		}
	}
	return nil
}

func allHold(conditions [][]pair, values func(name string) []string) bool {
	for _, anyOf := range conditions {
		if !slices.ContainsFunc(anyOf, func(p pair) bool { return slices.ContainsFunc(values(p.name), p.glob.matches) }) {
			return false
		}
	}
	return true
}

func anyNetwork(networks []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(n netip.Prefix) bool { return n.Contains(address) })
}

// selects reports whether the conditions on responses hold.
func (m *Match) selects(kind segments.Kind, status int) bool {
	if kind.IsMedia() {
		kind = segments.Media
	}
	return (m.Kind == nil || slices.ContainsFunc(m.Kind, func(k Kind) bool { return kinds[k] == kind })) &&
		(m.Status == nil || slices.ContainsFunc(m.Status, func(r StatusRange) bool { return r.First <= status && status <= r.Last }))
}

// glob is a pattern's text, cut at its stars.
type glob struct {
	start, end string
	middle     []string
	isExact    bool
}

func newGlob(pattern string) glob {
	parts := strings.Split(pattern, "*")
	if len(parts) == 1 {
		return glob{start: pattern, isExact: true}
	}
	return glob{start: parts[0], end: parts[len(parts)-1], middle: parts[1 : len(parts)-1]}
}

func (g *glob) matches(text string) bool {
	if g.isExact {
		return text == g.start
	}
	if len(text) < len(g.start)+len(g.end) || !strings.HasPrefix(text, g.start) || !strings.HasSuffix(text, g.end) {
		return false
	}
	text = text[len(g.start) : len(text)-len(g.end)]
	for _, part := range g.middle {
		var found bool
		if _, text, found = strings.Cut(text, part); !found {
			return false
		}
	}
	return true
}

func anyGlob(globs []glob, text string) bool {
	for i := range globs {
		if globs[i].matches(text) {
			return true
		}
	}
	return false
}

// MatchesGlob reports whether a text matches a pattern in which "*" stands for any text.
func MatchesGlob(pattern, text string) bool { return new(newGlob(pattern)).matches(text) }

// expression is a regular expression, with the longest text that every match must have. Looking for that first is many times quicker.
type expression struct {
	*regexp.Regexp
	literal string
}

func newExpression(re *regexp.Regexp) expression {
	parsed, err := syntax.Parse(re.String(), syntax.Perl)
	if err != nil {
		return expression{Regexp: re}
	}
	return expression{re, requiredLiteral(parsed)}
}

func requiredLiteral(re *syntax.Regexp) (longest string) {
	switch {
	case re.Op == syntax.OpLiteral && re.Flags&syntax.FoldCase == 0 && !slices.Contains(re.Rune, '\ufffd'):
		return string(re.Rune)
	case re.Op == syntax.OpConcat, re.Op == syntax.OpCapture, re.Op == syntax.OpPlus:
		for _, sub := range re.Sub {
			if literal := requiredLiteral(sub); len(literal) > len(longest) {
				longest = literal
			}
		}
	}
	return longest
}
