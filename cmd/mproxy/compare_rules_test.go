package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"mproxy/internal/lab/replay"
	"mproxy/internal/testkit/fixture"
)

// replayWith replays some lines with a configuration file, or with none if settings is empty.
func replayWith(t *testing.T, settings string, lines ...string) replay.Input {
	t.Helper()
	dir := t.TempDir()
	fixture.Check(t, os.WriteFile(dir+"/log", []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	fixture.Check(t, os.WriteFile(dir+"/c.yaml", []byte(settings), 0o600))
	args := []string{"compare", dir + "/log", "--json", "--policy", "lru", "--disk-size", "1GiB"}
	if settings != "" {
		args = append(args, "--config", dir+"/c.yaml")
	}
	var out struct{ Input replay.Input }
	fixture.Check(t, json.Unmarshal([]byte(succeed(t, args...)), &out))
	return out.Input
}

func combinedLines(targets string) (lines []string) {
	for i, target := range strings.Fields(targets) {
		lines = append(lines, fmt.Sprintf(`192.0.2.%d - - [15/Jan/2026:10:00:%02d +0000] "GET %s HTTP/1.1" 200 500000 "-" "player"`, i+1, i, target))
	}
	return lines
}

func TestCompareAppliesAConfigurationToALog(t *testing.T) {
	const hosts = "http://a.example/s1.ts http://b.example/s1.ts"
	for _, c := range []struct{ settings, targets, want string }{
		{"rules: [{match: {path: /api/*}, bypass: true}]", "/api/s1.ts /api/s1.ts /s1.ts /s1.ts", "4 used, 2 objects, ceiling 0.25, map[]"},
		{"rules: [{deny: 192.0.2.1}, {match: {path: /old/*}, redirect: /}]", "/s1.ts /old/s1.ts /s1.ts", "1 used, 1 objects, ceiling 0.00, map[answered_by_rule:1 refused_by_rule:1]"},
		{`rules: [{match: {path-regexp: "^/old/(.*)"}, rewrite: "/new/{1}"}]`, "/old/s1.ts /new/s1.ts", "2 used, 1 objects, ceiling 0.50, map[]"},
		{"rules: [{keep-query: q}]", "/s1.ts?q=1&u=1 /s1.ts?q=1&u=2 /s1.ts?q=2 /s1.ts?q=2", "4 used, 2 objects, ceiling 0.50, map[]"},
		{"ignore-query: u\nignore-path: '^/t[0-9]'", "/t1/s1.ts?u=1 /t2/s1.ts?u=2", "2 used, 1 objects, ceiling 0.50, map[]"},
		{"rules: [{match: {path: /k/*}, kind: key}]", "/k/s1.ts /k/s1.ts", "2 used, 1 objects, ceiling 0.00, map[]"},
		{"origin: http://o", hosts, "2 used, 1 objects, ceiling 0.50, map[]"},
		{"origin: http://o\nrules: [{request-headers: {Host: '{host}'}}]", hosts, "2 used, 2 objects, ceiling 0.00, map[]"},
	} {
		in := replayWith(t, c.settings, combinedLines(c.targets)...)
		fixture.Equal(t, c.settings, fmt.Sprintf("%d used, %d objects, ceiling %.2f, %v", in.Used, in.Objects, in.Ceiling, in.Skipped), c.want)
	}
}

func TestComparePlacesAsTheConfigurationSays(t *testing.T) {
	for _, settings := range []string{
		`rules: [{match: {path-regexp: '^/get/(\d+)/(\w+)'}, kind: media, position: "{1}", title: "{2}"}]`,
		`segment-pattern: '^/get/(?P<position>\d+)/(?P<title>\w+)'`,
	} {
		in := replayWith(t, settings, combinedLines("/get/1/up /get/2/up /get/3/up /get/1/cars")...)
		fixture.Equal(t, settings, fmt.Sprint(in.Files, in.TopTitles), "2 [{up 1500000} {cars 500000}]")
	}
}

func TestCompareNamesTheRulesThatALogCannotJudge(t *testing.T) {
	in := replayWith(t, `rules:
  - {name: apps, match: {not: {header: {X-App: "*"}}}, bypass: true}
  - {name: sites, allow-referers: example.com, rate-limit: 5/s, ignore-query: u}`, combinedLines("/s1.ts?u=1 /s1.ts?u=2")...)
	fixture.Equal(t, "ceiling", in.Ceiling, 0.5)
	fixture.Equal(t, "notes", strings.Join(in.UnjudgedRules, "\n"),
		"apps cannot be judged from a log, and is left out: it matches by header\nsites cannot be judged from a log as to allow-referers, rate-limit")
}

func TestCompareTakesTheKeysOfMproxysOwnLogAsTheyAre(t *testing.T) {
	own := func(url, more string) string {
		return `{"time":"2026-01-15T10:00:00.000000Z","viewer":"a1","client":"192.0.2.1","method":"GET","host":"h","url":"` + url +
			`","status":200,"size":500000,"tier":"origin","kind":"media"` + more + "}"
	}
	for _, settings := range []string{"", "rules: [{key-headers: X-Plan}]"} {
		in := replayWith(t, settings, own("/s1.ts", `,"part":"a"`), own("/s1.ts", `,"part":"b"`), own("/s1.ts", `,"part":"a"`))
		fixture.Equal(t, "objects in two parts", in.Objects, 2)
	}
	in := replayWith(t, `rules: [{match: {path-regexp: "^/(.*)"}, rewrite: "/v2/{1}"}]`, own("/v2/s1.ts", `,"asked":"/s1.ts"`), own("/s1.ts", ""))
	fixture.Equal(t, "objects, rewritten then and now", in.Objects, 1)
	in = replayWith(t, "ignore-path: '^/[^/]+'", own("/up/s1.ts", ""), own("/cars/s1.ts", ""))
	fixture.Equal(t, "objects whose tokens were already cut", in.Objects, 2)
}
