package rules

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"
)

const (
	// MaxRules bounds a list of rules.
	MaxRules = 10_000
	// maxRemembered bounds the combinations of rules whose settings are kept at hand.
	maxRemembered = 1024
)

// Set is a list of rules, ready for use. It is safe for concurrent use, and a nil Set has no rules.
type Set struct {
	rules []*compiled
	// required has what each rule needs of a request's path and host.
	required []sketch
	// none stands for the settings of a request whose origin is not known yet.
	none          *Resolved
	usesRequestID bool
}

// compiled is a rule with its matcher.
type compiled struct {
	Rule
	matcher *matcher
}

// Compile checks rules, and returns their set. It is nil if there are none.
func Compile(rules []Rule) (*Set, error) {
	if len(rules) > MaxRules {
		return nil, fmt.Errorf("there are %d rules, and the limit is %d", len(rules), MaxRules)
	}
	var set *Set
	var errs []error
	for i, rule := range rules {
		rule.Name = cmp.Or(rule.Name, fmt.Sprint("rule ", i+1))
		c := &compiled{rule, newMatcher(&rule.Match)}
		if err := c.check(); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", cmp.Or(rule.Source, rule.Name), err))
		}
		set = cmp.Or(set, &Set{none: NewBase(&Settings{})})
		set.rules, set.required = append(set.rules, c), append(set.required, c.matcher.required())
		set.usesRequestID = set.usesRequestID || slices.ContainsFunc(slices.Concat(c.RequestHeaders, c.ResponseHeaders), func(f Field) bool {
			return newTemplate(f.Value, c).uses("request-id")
		})
	}
	return set, errors.Join(errs...)
}

// Rules returns the rules, each with a name.
func (s *Set) Rules() []*Rule {
	if s == nil {
		return nil
	}
	return mapped(s.rules, func(c *compiled) *Rule { return &c.Rule })
}

// UsesRequestID reports whether a rule puts a request's id into a header.
func (s *Set) UsesRequestID() bool { return s != nil && s.usesRequestID }

// framing are the fields that say where a body ends, and which bytes it has.
var framing = []string{"Content-Length", "Content-Range", "Content-Encoding", "Transfer-Encoding", "Connection", "Upgrade"}

func (c *compiled) check() error {
	for not := c.Match.Not; not != nil; not = not.Not {
		if not.Kind != nil || not.Status != nil {
			return errors.New("not: it cannot have kind or status; list the others instead")
		}
	}
	for _, s := range settingsOf(&c.RequestSettings) {
		if s.IsSet() && (c.Match.Kind != nil || c.Match.Status != nil) {
			return fmt.Errorf("%s acts before there is a response, so it cannot go with kind or status in match; match by path instead", s.Key)
		}
	}
	errs := []error{c.checkChoices(), c.checkFields("request-headers", c.RequestHeaders), c.checkFields("response-headers", c.ResponseHeaders)}
	for _, name := range c.IgnoreOriginHeaders.Value {
		errs = append(errs, under("ignore-origin-headers", checkName(name)))
	}
	for key, text := range map[string]string{
		"tags": strings.Join(c.Tags.Value, " "), "rewrite": c.Rewrite.Value, "redirect": c.Redirect.Value, "title": c.Title.Value, "position": c.Position.Value,
	} {
		t := newTemplate(text, c)
		err := t.check(false)
		if err == nil && text != "" && (key == "rewrite" || key == "redirect") {
			err = t.checkURL(key == "redirect")
		}
		errs = append(errs, under(key, err))
	}
	return errors.Join(errs...)
}

func (c *compiled) checkChoices() error {
	for _, kind := range append(slices.Clone(c.Match.Kind), cmp.Or(c.Kind.Value, Other)) {
		if _, known := kinds[kind]; !known {
			return fmt.Errorf("kind: %q is not one of manifest, media, key or other", kind)
		}
	}
	switch status := c.Respond.Value.Status; {
	case !slices.Contains([]Guess{"", Test, Trust, Never}, c.Guess.Value):
		return fmt.Errorf("guess: %q is not one of test, trust or never", c.Guess.Value)
	case status != 0 && (status < http.StatusOK || status > 599):
		return fmt.Errorf("respond: %d is not a status from 200 to 599", status)
	case !slices.Contains([]int{0, 301, 302, 303, 307, 308}, c.RedirectStatus.Value):
		return fmt.Errorf("redirect-status: %d is not one of 301, 302, 303, 307 or 308", c.RedirectStatus.Value)
	case len(c.KeepQuery.Value) > 0 && len(c.IgnoreQuery.Value) > 0:
		return errors.New("keep-query ignores every other parameter, so it cannot go with ignore-query")
	}
	return nil
}

func (c *compiled) checkFields(key string, fields []Field) error {
	for _, f := range fields {
		t, name := newTemplate(f.Value, c), http.CanonicalHeaderKey(f.Name)
		err := cmp.Or(checkName(f.Name), t.check(key == "response-headers"))
		switch {
		case err != nil:
		case !httpguts.ValidHeaderFieldValue(f.Value):
			err = errors.New("its value must be one line of text")
		case key == "request-headers" && (name == "Range" || name == "If-Range" || name == "If-None-Match" || name == "If-Modified-Since"):
			err = errors.New("mproxy sets it for each fetch")
		case name == "Host" && slices.ContainsFunc(t.parts, func(p part) bool { return p.placeholder != "" && p.placeholder != "host" }):
			err = errors.New("a viewer could choose any host with it; only {host} may be used here")
		}
		if err != nil {
			return fmt.Errorf("%s: %s: %w", key, f.Name, err)
		}
	}
	return nil
}

func checkName(name string) error {
	switch {
	case !httpguts.ValidHeaderFieldName(name):
		return fmt.Errorf("%q is not the name of a header", name)
	case slices.Contains(framing, http.CanonicalHeaderKey(name)):
		return fmt.Errorf("%s frames the message, and cannot be set or removed", name)
	}
	return nil
}

func under(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", key, err)
}

// Matches are the rules that apply to a request. The zero Matches has none, and one may be used again.
type Matches struct {
	// Target is the request's target after any rewrite, without a token of mproxy's own in its path.
	Target string
	// Routing has the settings that do not depend on an origin's own, such as which origin that is. It is nil without rules.
	Routing *Resolved

	set *Set
	// indexes has two bytes for each rule, in order.
	indexes []byte
	// newPath is like indexes, for the rule that rewrites and those that match the new path.
	newPath []byte
	rewrite template
}

// Reset empties the matches, and keeps their memory for the next request.
func (m *Matches) Reset() { *m = Matches{indexes: m.indexes[:0], newPath: m.newPath[:0]} }

// Match finds the rules for a request. If one rewrites it, those for the new target apply too, except for a further rewrite.
func (s *Set) Match(r *Request, m *Matches) {
	m.Reset()
	if m.Target, m.set = r.Target, s; s == nil {
		return
	}
	r.prepare()
	var has sketch
	has.add(r.path)
	has.add(r.hostName)
	for i := range s.required {
		if has.covers(&s.required[i]) && s.rules[i].matcher.matches(r) {
			m.indexes = appendIndex(m.indexes, i)
		}
	}
	if m.Routing = m.Over(s.none); m.Routing.Rewrite.Value == "" {
		return
	}
	rewrite := m.Routing.rewrite
	rewritten := *r
	m.Target, m.indexes = rewrite.target(r), m.indexes[:0]
	rewritten.Target = m.Target
	rewritten.prepare()
	for i, c := range s.rules {
		ofNewPath := c == rewrite.rule || c.matcher.matches(&rewritten)
		if ofNewPath {
			m.newPath = appendIndex(m.newPath, i)
		}
		if ofNewPath || c.matcher.matches(r) {
			m.indexes = appendIndex(m.indexes, i)
		}
	}
	m.Routing = m.Over(s.none)
	m.rewrite = rewrite
}

func appendIndex(indexes []byte, i int) []byte { return append(indexes, byte(i>>8), byte(i)) }

// IsRewritten reports whether a rule has changed the request's target.
func (m *Matches) IsRewritten() bool { return m.rewrite.rule != nil }

// Rewrite returns the new target of the request, which may have lost its tokens since it was matched.
func (m *Matches) Rewrite(r *Request) string { return m.rewrite.target(r) }

// Over returns the settings that result from the rules, on top of those that hold before any rule.
func (m *Matches) Over(base *Resolved) *Resolved { return m.set.combine(base, m.indexes) }

// OfNewPath is Over for a rewritten request, without the rules that match only its old path.
// What these settings protect stays protected, unless the rule that rewrites says otherwise.
func (m *Matches) OfNewPath(base *Resolved) *Resolved { return m.set.combine(base, m.newPath) }

func (s *Set) combine(base *Resolved, indexes []byte) *Resolved {
	if len(indexes) == 0 {
		return base
	}
	if resolved := (*base.combinations.all.Load())[string(indexes)]; resolved != nil {
		return resolved
	}
	var matched []*compiled
	for index := range slices.Chunk(indexes, 2) {
		matched = append(matched, s.rules[int(index[0])<<8|int(index[1])])
	}
	resolved := resolve(append(slices.Clone(base.rules), matched...))
	base.combinations.add(string(indexes), resolved)
	return resolved
}

// memo is a small map that is read without a lock. It starts again when it is full.
type memo[K comparable, V any] struct {
	all     atomic.Pointer[map[K]*V]
	writing sync.Mutex
}

func newMemo[K comparable, V any]() *memo[K, V] {
	m := &memo[K, V]{}
	m.all.Store(&map[K]*V{})
	return m
}

func (m *memo[K, V]) add(key K, value *V) {
	m.writing.Lock()
	defer m.writing.Unlock()
	all := map[K]*V{key: value}
	if old := *m.all.Load(); len(old) < maxRemembered {
		maps.Copy(all, old)
	}
	m.all.Store(&all)
}
