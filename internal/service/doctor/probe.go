package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"

	"mproxy/internal/httpcache"
)

// This file finds out what is the same for different viewers, since only that may be shared.

// group is what is known of a title's manifests, or of its segments.
type group struct {
	// kind is its name in a rule's match, and noun in a sentence.
	kind, noun string
	fetches    []fetch
	// vary has the fields in Vary that viewers seldom send alike.
	vary []string
	// alike is set if viewers with different cookies, and different values in those fields, got the same bodies.
	alike bool
	// ignored has the origin's fields that the rules so far take out.
	ignored []string
}

// steadyField matches those that most viewers send alike.
var steadyField = regexp.MustCompile(`(?i)^(accept(-encoding)?|access-control-.*|origin|range)$`)

func (e *evidence) probe(ctx context.Context, first *viewer, arrive func() *viewer) {
	e.manifests, e.media = group{kind: "manifest", noun: "Manifests", fetches: e.one.manifests}, group{kind: "media", noun: "Segments", fetches: e.one.media}
	// The newest segment is the last to leave a live window.
	newest := e.one.media[len(e.one.media)-1:]
	e.manifests.compare(ctx, e.one.manifests, first, arrive)
	e.media.compare(ctx, newest, first, func() *viewer {
		v := arrive()
		for _, f := range e.one.manifests {
			_, _ = v.again(ctx, f) // for its cookies; without them the segment is refused, which is an answer
		}
		return v
	})
	same := func(a, b fetch) bool { return a.sum == b.sum }
	e.manifests.alike = e.manifests.alike && (e.one.live || slices.EqualFunc(e.one.manifests, e.other.manifests, same))
	e.media.alike = e.media.alike && (e.one.first != e.other.first || slices.EqualFunc(e.one.media, e.other.media, same))
	stranger := arrive()
	stranger.client.Jar = nil
	_, err := stranger.play(ctx, e.start.String(), e.one)
	e.cookieless, e.repeats = err == nil, slices.Clone(newest)
	for range 4 { // Each is a new connection, which a balancer may give to another node.
		if f, err := stranger.again(ctx, newest[0]); err == nil {
			e.repeats = append(e.repeats, f)
		}
	}
}

// compare fetches a sample of the group again, as the first viewer and as others.
func (g *group) compare(ctx context.Context, sample []fetch, first *viewer, arrive func() *viewer) {
	for _, f := range g.fetches {
		for _, name := range httpcache.VaryNames(f.header) {
			if !steadyField.MatchString(name) && !slices.Contains(g.vary, name) {
				g.vary = append(g.vary, name)
			}
		}
	}
	// Nothing can be learnt of what a real credential would be given.
	g.alike = !slices.Contains(g.vary, "Authorization")
	for i := 0; i < len(userAgents) && g.alike; i++ {
		other := arrive()
		other.differ(append(slices.Clone(g.vary), "User-Agent"), i)
		g.alike = !slices.ContainsFunc(sample, func(f fetch) bool { return !getAlike(ctx, f, first, other) })
	}
}

// getAlike reports whether two viewers get the same body. They try again only if it has moved on for the first too, as a live one does.
func getAlike(ctx context.Context, f fetch, one, other *viewer) bool {
	for range 3 {
		before, err := one.again(ctx, f)
		theirs, otherErr := other.again(ctx, f)
		after, laterErr := one.again(ctx, f)
		if errors.Join(err, otherErr, laterErr) != nil {
			return false
		} else if before.sum == after.sum {
			return theirs.sum == before.sum
		}
	}
	return false
}

func (v *viewer) again(ctx context.Context, f fetch) (fetch, error) {
	return v.get(ctx, f.asked.String(), f.span[0], f.span[1])
}

var userAgents = []string{
	"AppleCoreMedia/1.0.0.21A329 (iPhone; U; CPU OS 17_0 like Mac OS X; en_us)",
	"Mozilla/5.0 (Linux; Android 14) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0.0.0 Mobile Safari/537.36",
	"Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:120.0) Gecko/20100101 Firefox/120.0",
}

// differ gives the nth of three viewers its own values for some fields. The operator's fields stay.
func (v *viewer) differ(names []string, n int) {
	if v.header = v.header.Clone(); v.header == nil {
		v.header = http.Header{}
	}
	values := map[string]string{"User-Agent": userAgents[n], "Accept-Language": []string{"en", "de", "ja"}[n]}
	for _, name := range names {
		value, known := values[name]
		if !known {
			value = fmt.Sprint("viewer=", n)
		}
		if v.header.Get(name) == "" && name != "Authorization" && fieldName.MatchString(name) {
			v.header.Set(name, value)
		}
	}
}

var fieldName = regexp.MustCompile(`^[\w-]+$`)
