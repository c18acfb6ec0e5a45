package rules

import (
	"math/rand/v2"
	"regexp"
	"testing"
)

func TestASketchPassesOverNoRuleThatMatches(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	text := func(letters string) (s string) {
		for range 1 + random.IntN(5) {
			s += string(letters[random.IntN(len(letters))])
		}
		return s
	}
	some := func(letters string) (all []string) {
		for range random.IntN(3) {
			all = append(all, text(letters))
		}
		return all
	}
	var matched, passedOver int
	for range 20_000 {
		m := newMatcher(&Match{Path: some("ab/**"), Host: some("ab**"), PathRegexp: mapped(some("ab/.|"), regexp.MustCompile)})
		r := &Request{Host: text("ab"), Target: "/" + text("ab/")}
		r.prepare()
		var has sketch
		has.add(r.path)
		has.add(r.hostName)
		switch required := m.required(); {
		case !has.covers(&required) && m.matches(r):
			t.Fatalf("%s%s matches %+v, which is passed over", r.Host, r.Target, m)
		case !has.covers(&required):
			passedOver++
		case m.matches(r):
			matched++
		}
	}
	if matched < 1000 || passedOver < 1000 {
		t.Errorf("only %d matched, and %d were passed over", matched, passedOver)
	}
}
