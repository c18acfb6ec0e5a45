package segments

import (
	"fmt"
	"regexp"
)

// Pattern overrides inference for the paths that it matches.
type Pattern struct {
	re              *regexp.Regexp
	title, position int
}

// CompilePattern reads a regular expression over the URL's path. Its group
// "position" captures the segment's number, and its optional group "title" the
// title. The file is the path without the position.
func CompilePattern(expr string) (*Pattern, error) {
	re, err := regexp.Compile(expr)
	if err != nil {
		return nil, err
	}
	p := &Pattern{re: re, title: re.SubexpIndex("title"), position: re.SubexpIndex("position")}
	if p.position < 0 {
		return nil, fmt.Errorf(`pattern %q needs a group (?P<position>\d+)`, expr)
	}
	return p, nil
}

func (p *Pattern) match(path string) (guess, bool) {
	m := p.re.FindStringSubmatchIndex(path)
	if m == nil || m[2*p.position] < 0 {
		return guess{}, false
	}
	g := numbered(path, m[2*p.position], m[2*p.position+1])
	if p.title >= 0 && m[2*p.title] >= 0 {
		g.title = path[m[2*p.title]:m[2*p.title+1]]
	}
	return g, true
}

// String returns the pattern's regular expression.
func (p *Pattern) String() string { return p.re.String() }
