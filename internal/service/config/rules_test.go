package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"mproxy/internal/rules"
	"mproxy/internal/testkit/fixture"
)

func TestSettingsOfRulesAsPeopleWriteThem(t *testing.T) {
	secret := filepath.Join(t.TempDir(), "secret")
	fixture.Check(t, os.WriteFile(secret, []byte("from-file\n"), 0o600))
	t.Setenv("KEY", "from-variable")
	for text, want := range map[string]string{
		"deny: true": "[0.0.0.0/0, ::/0]", "deny: all": "[0.0.0.0/0, ::/0]", "deny: false": "[]", "allow: 10.0.0.1, 10.1.0.0/16": "[10.0.0.1/32, 10.1.0.0/16]",
		"rate-limit: 600/m": "10/s", "rate_limit: 10r/s": "10/s", "rate-limit: 50/10s": "5/s", "rate-limit: off": "0/s", "connection-limit: 1": "1",
		"respond: 403": `{status: 403, body: ""}`, `respond: {status: 200, body: "ok\n"}`: `{status: 200, body: "ok\n"}`,
		"drop-cookies: true": "[*]", "allow-methods: GET HEAD": "[GET, HEAD]", "lifetime: 2d": "48h", "bypass: yes": "true", "max-body-size: 1MiB": "1MiB",
		"ignore-path: '/t{1,2}/'":                                       "[/t{1,2}/]",
		"response-headers: ['A: b', {C: [d, e]}]":                       `{A: "b", C: "d", C: "e"}`,
		"request-headers: {A: , B: '${KEY}', C: 'file:" + secret + "'}": `{A: "", B: "from-variable", C: "from-file"}`,
	} {
		all, err := ParseRules("- " + text)
		fixture.Check(t, err)
		for _, s := range all[0].All() {
			if s.IsSet() {
				fixture.Equal(t, text, s.String(), want)
			}
		}
	}
}

func TestEverySettingOfARuleCanBeRead(t *testing.T) {
	for _, s := range new(rules.Settings).All() {
		if _, err := ParseRules("- " + s.Key + ": x"); strings.Contains(fmt.Sprint(err), "cannot give") || strings.Contains(fmt.Sprint(err), "not a key") {
			t.Error(err)
		}
	}
}

func TestMatchesAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]string{
		"query: {a: [1, 2], b: }": "[[{a 1} {a 2}] [{b *}]] [] []", "query: [a, b=c*]": "[[{a *} {b c*}]] [] []",
		"header: 'A: b=c'": "[] [[{A b=c}]] []", "header: [A: b, C]": "[] [[{A b} {C *}]] []",
		"status: [404, 4XX, 500-504, any]": "[] [] [{404 404} {400 499} {500 504} {100 599}]",
	} {
		m := fixture.Must(ParseRules("- {lifetime: 1s, match: {" + text + "}}"))[0].Match
		fixture.Equal(t, text, fmt.Sprint(m.Query, m.Header, m.Status), want)
	}
}

func TestMistakesInRulesAreRefusedWithTheirLine(t *testing.T) {
	t.Setenv("host", "swallowed")
	const rule = "rules:\n- name: a\n  "
	for text, want := range map[string]string{
		rule + "lifetim: 1s":                                 `:4: "lifetim" is not a key here; did you mean "lifetime"?`,
		rule + "path: /a":                                    "it goes under match",
		rule + "match: {bypass: true}":                       "goes beside match",
		rule + "match: {path: /a}":                           ":3: this rule sets nothing",
		rule + "match: {path: []}":                           ":4: path: it is empty",
		rule + "match: {path: *.ts}":                         ":4: a value that starts with a star needs quotes",
		rule + "match: &m {not: *m}":                         "nested more than",
		rule + "match: {status: 504-500}":                    "is not a status",
		rule + "allow:":                                      ":4: allow: it has no value",
		rule + "keep-query: false":                           "it takes names",
		rule + "rate-limit: 5/ms":                            "is not a rate of requests",
		rule + "bypass: on\n- {name: a, bypass: off}":        ":5: name: the rule on line 3",
		rule + "request-headers:\n    A: b\n    C: '{hots}'": ":6: request-headers: C: {hots} is not a placeholder",
		rule + "request-headers:\n    Host: {host}":          ":5: request-headers: Host: expected a single value; quote it",
		rule + "request-headers:\n    Host: $host":           "write {host}",
		rule + "request-headers:\n    Host: ${host}":         "write {host}",
		"origin-host-header: $host":                          ":2: origin-host-header: $host is nginx's",
		"origin-host-header: ${host}":                        "write {host}",
		"origin-header: 'A: $remote_addr'":                   "write {client}",
		"origin-response-header: 'A: {host}'":                "only in rules",
		"rule: []":                                           `did you mean "rules"?`,
	} {
		if _, err := load(t, "origin: http://o\n"+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestOriginsWithSeveralHostsOrOnlyByRule(t *testing.T) {
	s := fixture.Must(load(t, `origins: [{url: "http://a", name: a}, {url: "http://b"}, {url: "http://c", host: [x, y]}, {url: "http://d", only-by-rule: true}]
rules: [{match: {path: /a/*}, origin: a}]`))
	opts, got := fixture.Must(s.Proxy()), ""
	for _, o := range opts.Origins {
		got += fmt.Sprint(o.OnlyByRule, o.Host, o.OtherHosts)
	}
	fixture.Equal(t, "origins", got, "true[]false[]falsex[y]true[]")
	fixture.Equal(t, "source", opts.Rules[0].Source, "c.yaml:2")
}

func TestTheManualHasEveryKeyOfARuleAndASoundExample(t *testing.T) {
	manual := string(fixture.Must(os.ReadFile(fixture.Root() + "/docs/rules.md")))
	for _, s := range new(rules.Settings).All() {
		fixture.Equal(t, s.Key, strings.Contains(manual, "`"+s.Key+"`"), true)
	}
	example := strings.TrimPrefix(strings.Split(manual, "```")[1], "yaml")
	fixture.Equal(t, "warnings", fmt.Sprint(RuleWarnings(new(fixture.Must(fixture.Must(load(t, example)).Proxy())))), "[]")
}

func TestASecretInARulesHeaderStaysAsItIs(t *testing.T) {
	for _, secret := range []string{"a{word}b", "$1", "{host}", "$host", "${host}", "{{}{$}", "{"} {
		folder := filepath.Join(t.TempDir(), "$1")
		fixture.Check(t, os.Mkdir(folder, 0o700))
		fixture.Check(t, os.WriteFile(filepath.Join(folder, "secret"), []byte(secret), 0o600))
		t.Setenv("FOLDER", folder)
		t.Setenv("KEY", secret)
		all := fixture.Must(ParseRules("- request-headers: {A: 'file:${FOLDER}/secret', B: '{method} ${KEY}'}"))
		request, matches := &rules.Request{Method: "GET", Host: "tv.test", Target: "/"}, &rules.Matches{}
		fixture.Must(rules.Compile(all)).Match(request, matches)
		fixture.Equal(t, secret, fmt.Sprint(matches.Routing.OriginFields(request)), "[{A "+secret+"} {B GET "+secret+"}]")
	}
}
