package access

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"time"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// The target of a reference in an MPD depends on the BaseURL elements around it. This file finds the target by
// matching the reference against the resolved URLs of the parsed MPD.

var (
	absoluteBase   = regexp.MustCompile(`<BaseURL[^>]*>\s*((?:\w+:)?//[^<\s]+)`)
	periodStart    = regexp.MustCompile(`<Period[\s>]`)
	representation = regexp.MustCompile(`<Representation[\s>]`)
	identifier     = regexp.MustCompile(`\\\$(\w*)\\\$`) // in a quoted template
)

func (g *Grant) carryMPD(manifest []byte, a Asked, now time.Time) (edited []byte) {
	hasForeignBase := slices.ContainsFunc(absoluteBase.FindAllSubmatch(manifest, -1), func(base [][]byte) bool {
		_, ok := a.localPath(string(base[1]))
		return !ok
	})
	var renditions []segments.Rendition
	if hasForeignBase || g.IssuesPasses() {
		if m, err := segments.Parse(a.Base.String(), manifest, now); err == nil {
			renditions = m.Renditions
		}
	}
	var ends []int
	if len(representation.FindAllIndex(manifest, -1)) == len(renditions) { // otherwise renditions cannot be matched to periods
		for _, at := range periodStart.FindAllIndex(manifest, -1) {
			ends = append(ends, at[0])
		}
	}
	start := 0
	for _, end := range append(ends, len(manifest)) {
		text := manifest[start:end]
		count := min(len(representation.FindAllIndex(text, -1)), len(renditions))
		p := newPeriod(a, hasForeignBase, renditions[:count], bytes.Contains(text, []byte("SegmentURL")))
		edited = append(edited, segments.EditURLs(text, func(reference string) string {
			if patterns := p.patternsFor(reference); len(patterns) > 0 {
				return withParameters(reference, g.parametersFor(patterns...))
			}
			return reference
		})...)
		start, renditions = end, renditions[count:]
	}
	return edited
}

// period holds the paths on this proxy that the renditions of one MPD period resolve to.
type period struct {
	Asked
	// hasForeignBase is set if the MPD has a base on another host.
	hasForeignBase bool
	// samples holds the first paths of each rendition. byName holds the paths that the MPD may list, keyed by
	// their last element.
	samples []string
	byName  map[string][]string
}

func newPeriod(a Asked, hasForeignBase bool, renditions []segments.Rendition, listsEach bool) *period {
	p := &period{Asked: a, hasForeignBase: hasForeignBase, byName: map[string][]string{}}
	for _, r := range renditions {
		if !listsEach {
			r.Segments = r.Segments[:min(len(r.Segments), 1)]
		}
		previous := ""
		for i, s := range slices.Concat(r.Init, r.Segments) {
			if path, ok := a.localPath(s.URL); ok && path != previous {
				p.byName[lastPart(path)], previous = append(p.byName[lastPart(path)], path), path
				if i <= len(r.Init) {
					p.samples = append(p.samples, path)
				}
			}
		}
	}
	return p
}

func lastPart(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

// patternsFor returns patterns for the paths on this proxy that a reference can resolve to.
func (p *period) patternsFor(reference string) (patterns []pathPattern) {
	path := widthFormat.ReplaceAllString(syntax.Path(reference), "$$")
	direct, ok := p.localPath(path)
	if !ok || strings.HasSuffix(path, "/") {
		return nil
	}
	_, tail := segments.SplitURL(unescaped(path))
	for strings.HasPrefix(tail, "./") || strings.HasPrefix(tail, "../") {
		_, tail, _ = strings.Cut(tail, "/")
	}
	if tail = "/" + strings.TrimPrefix(tail, "/"); strings.Contains(tail, "$") {
		patterns = p.matchTemplate(tail)
	}
	for _, known := range p.byName[lastPart(tail)] {
		if strings.HasSuffix(known, tail) {
			patterns = append(patterns, pathPattern{path: known})
		}
	}
	if len(patterns) == 0 && !p.hasForeignBase { // the reference is not a segment, or has no segments yet
		return []pathPattern{{path: direct}}
	}
	return patterns
}

// widthFormat matches the width in a template identifier such as $Number%05d$.
var widthFormat = regexp.MustCompile(`%0\d+d\$`)

// matchTemplate returns a pattern for each sample path that a URL template can produce.
func (p *period) matchTemplate(template string) (patterns []pathPattern) {
	if len(p.samples) == 0 {
		return nil
	}
	pattern, err := regexp.Compile(identifier.ReplaceAllStringFunc(regexp.QuoteMeta(template), func(quoted string) string {
		switch identifier.FindStringSubmatch(quoted)[1] {
		case "":
			return `\$`
		case "Number", "Time", "SubNumber":
			return `(\d+)`
		}
		return `.+`
	}) + "$")
	for i := 0; i < len(p.samples) && err == nil; i++ {
		if at := pattern.FindStringSubmatchIndex(p.samples[i]); len(at) > 2 {
			patterns = append(patterns, pathPattern{p.samples[i], at[2]})
		} else if at != nil {
			patterns = append(patterns, pathPattern{path: p.samples[i]})
		}
	}
	return patterns
}
