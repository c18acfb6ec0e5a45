package config

import (
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestWarningsOfRules(t *testing.T) {
	for text, want := range map[string]string{
		"{match: {path: api/*}, bypass: on}":                                    "rule 1 (c.yaml:2): path: \"api/*\" can never match",
		"{match: {path: '/a?b=1'}, bypass: on}":                                 "no query",
		"{match: {path: 'http://a/b'}, bypass: on}":                             "no scheme",
		`{match: {path: '\.ts$'}, bypass: on}`:                                  "use path-regexp",
		"{match: {path: '*.{ts,m4s}'}, bypass: on}":                             "write a list",
		"{match: {path: '/a%20b'}, bypass: on}":                                 "decoded",
		"{match: {path: /api/}, bypass: on}":                                    "add a star",
		"{match: {path-regexp: /a/*.ts}, bypass: on}":                           "looks like a glob",
		"{match: {path-regexp: ^api/}, bypass: on}":                             "starts with a slash",
		"{match: {method: GTE}, bypass: on}":                                    "not a known method",
		"{match: {path: /a/b/*, not: {path: /a/*}}, bypass: on}":                "excludes all",
		"{match: {host: b.test}, bypass: on}":                                   "no origin takes",
		"{match: {path: /a/b/*}, bypass: on}, {match: {path: /a/*}, bypass: 0}": "always overridden by rule 2",
		"{lifetime: 1h}":                    "private",
		"{match: {path: /*}, guess: trust}": "private",
		"{match: {host: x.a.test}, ignore-origin-headers: set-cookie}": "private",
		"{match: {path-regexp: .*}, ignore-query: token}":              "private",
		"{match: {path: '*.m3u8'}, lifetime: 1h}":                      "freeze",

		"{match: {path: /a/*}, bypass: on}, {match: {path: /a/b/*}, bypass: 0}":                            "",
		"{match: {path: /a/*, status: 404}, lifetime: 1s}, {match: {path: /a/*}, lifetime: 1h}":            "",
		"{response-headers: {A: b}}, {response-headers: {C: d}}, {ignore-query: utm_source}":               "",
		"{match: {host: b.test}, redirect: 'https://x.a.test{path}'}, {match: {host: x.*}, bypass: on}":    "",
		"{match: {path: '*.m3u8', not: {path: /a/*}}, lifetime: 1s}, {match: {status: 5xx}, lifetime: 1s}": "",
	} {
		s := fixture.Must(load(t, "origins: [{url: 'http://o', host: [a.test, '*.a.test']}]\nrules: ["+text+"]"))
		got := strings.Join(RuleWarnings(new(fixture.Must(s.Proxy()))), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
}
