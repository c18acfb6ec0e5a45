//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

const apidiff = "golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f"

func TestGoAPIOfEachReleaseIsKept(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release version) {
		dir := t.TempDir()
		t.Setenv("GOBIN", dir)
		run(t, dir, "go", "install", apidiff)
		importable := run(t, release.source, "go", "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
		public := slices.DeleteFunc(strings.Fields(importable), func(p string) bool { return strings.Contains(p+"/", "/internal/") })
		if len(public) == 0 {
			t.Fatal("the release has no public package")
		}
		for _, name := range public {
			run(t, release.source, dir+"/apidiff", "-w", dir+"/released", name)
			if changes := run(t, today().source, dir+"/apidiff", "-incompatible", dir+"/released", name); changes != "" {
				t.Errorf("%s has changed incompatibly:\n%s", name, changes)
			}
		}
	})
}

// names is a set of the things that a version offers to operators and their scripts.
type names map[string]bool

func (n names) add(parts ...string) { n[strings.Join(parts, " ")] = true }

// Each kind of name is collected in the same way from a release and from today's version.
func TestNamesOfEachReleaseAreKept(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release version) {
		routes := routesIn(t, release)
		for kind, collect := range map[string]func(*testing.T, version) names{
			"commands":  commandNames,
			"settings":  settingNames,
			"reports":   reportNames,
			"json-tags": jsonTags,
			"server":    func(t *testing.T, v version) names { return serverNames(t, v, routes) },
		} {
			t.Run(kind, func(t *testing.T) {
				released, current := collect(t, release), collect(t, today())
				if len(released) == 0 {
					t.Fatal("the release shows no names")
				}
				for _, name := range slices.Sorted(maps.Keys(released)) {
					if !current[name] {
						t.Errorf("gone since the release: %s", name)
					}
				}
			})
		}
	})
}

// matches returns the first group of each match of a pattern.
func matches(pattern, text string) (found []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	return found
}

// flagLine matches a flag in a help text, up to its name.
const flagLine = `(?m)^ +(?:-\w, )?--`

// commandNames reads the help: commands, flags, the choices of a flag, and the variables that are mentioned.
func commandNames(t *testing.T, v version) names {
	found := names{}
	_, list, _ := strings.Cut(run(t, "", v.binary, "--help"), "Available Commands:")
	list, _, _ = strings.Cut(list, "\n\n")
	for _, command := range append(matches(`(?m)^  (\w[\w-]*)`, list), "") {
		found.add("mproxy", command)
		help := run(t, "", v.binary, strings.Fields(command+" --help")...)
		for _, name := range slices.Concat(matches(`(?m)^ +(-\w), --`, help), matches(`(MPROXY_\w+)`, help)) {
			found.add("mproxy", command, name)
		}
		for _, flag := range matches(flagLine+`([\w-]+)`, help) {
			found.add("mproxy", command, "--"+flag)
			choices := matches(flagLine+flag+` (\S+\|\S+)`, help)
			choices = append(choices, matches(flagLine+flag+` .* (disk: [^(\n]*)`, help)...)
			for _, choice := range matches(`([\w-]+)`, strings.Join(choices, " ")) {
				found.add("mproxy", command, "--"+flag, choice)
			}
		}
	}
	return found
}

// settingNames asks "mproxy check" whether each flag of serve is a YAML key and a variable too.
func settingNames(t *testing.T, v version) names {
	found, dir := names{}, t.TempDir()
	// complaint returns what check says about the file's first line.
	complaint := func(yaml string, environment ...string) string {
		fixture.Check(t, os.WriteFile(dir+"/c.yaml", []byte(yaml), 0o600))
		cmd := exec.Command(v.binary, "check")
		cmd.Dir, cmd.Env = dir, append(environment, "MPROXY_CONFIG=c.yaml")
		out, _ := cmd.CombinedOutput() // it fails at least for want of an origin
		return strings.Join(matches(`c\.yaml:1: (.*)`, string(out)), "\n")
	}
	const unknown, malformed = "no-such-setting-at-all: 1", ": {a: b}"
	if complaint(unknown) == "" {
		t.Fatalf("%s does not read MPROXY_CONFIG, or accepts any key", v.binary)
	}
	for _, name := range matches(flagLine+`([\w-]+)`, run(t, "", v.binary, "serve", "--help")) {
		if complaint(name+":") != "" {
			continue
		}
		found.add("YAML key", name)
		// A variable that is read takes precedence, so the key's malformed value goes unnoticed.
		variable := "MPROXY_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		if complaint(name+malformed) != "" && complaint(name+malformed, variable+"=1") == "" {
			found.add("variable", variable)
		}
	}
	_, keys, listed := strings.Cut(complaint("origins: [{"+unknown+"}]"), "use one of ")
	if !listed {
		t.Fatalf("%s does not list the keys of an item of origins", v.binary)
	}
	for key := range strings.SplitSeq(keys, ", ") {
		found.add("YAML key of an origin", key)
	}
	return found
}

// keyedByData are the JSON objects whose keys depend on what happened.
var keyedByData = []string{"refusals", "skipped", "first_skipped"}

// addJSON adds the path and the type of every field in a JSON text.
func (n names) addJSON(t *testing.T, where string, text []byte) {
	var walk func(path string, value any)
	walk = func(path string, value any) {
		n.add(where, path)
		if value != nil {
			n.add(where, path, fmt.Sprintf("as %T", value))
		}
		switch value := value.(type) {
		case []any:
			for _, item := range value {
				walk(path+"[]", item)
			}
		case map[string]any:
			if slices.Contains(keyedByData, strings.TrimPrefix(filepath.Ext(path), ".")) {
				return
			}
			for key, item := range value {
				walk(path+"."+key, item)
			}
		}
	}
	var value any
	if err := json.Unmarshal(text, &value); err != nil {
		t.Fatalf("%s: %v in %.200q", where, err, text)
	}
	walk("", value)
}

func reportNames(t *testing.T, v version) names {
	found, dir := names{}, t.TempDir()
	log := run(t, dir, v.binary, "generate", "--duration", "20m", "--titles", "3", "--rate", "60")
	fixture.Check(t, os.WriteFile(dir+"/access.log", []byte(log+"not a request\n"), 0o600))
	for _, command := range []string{
		"compare access.log --policy lru,lfu+ic --disk-size 1GB",
		"plan access.log --policy lru --target 0.05",
		"plan access.log --policy lru --target 1",
		"model --files 5 --rate 10 --scale 0.01 --policy lfu",
	} {
		found.addJSON(t, command, []byte(run(t, dir, v.binary, strings.Fields(command+" --json")...)))
	}
	return found
}

// productSource returns the text of the Go files, tests aside, that are in a package of the
// given name, or in any.
func productSource(t *testing.T, v version, packageName string) string {
	var all strings.Builder
	fixture.Check(t, filepath.WalkDir(v.source, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{"/.git", "/bench", "/e2e"}, strings.TrimPrefix(path, v.source)):
			return fs.SkipDir
		case filepath.Ext(path) != ".go", strings.HasSuffix(path, "_test.go"):
		case packageName == "" || filepath.Base(filepath.Dir(path)) == packageName:
			all.Write(fixture.Must(os.ReadFile(path)))
		}
		return nil
	}))
	return all.String()
}

// jsonTags covers the fields that the short runs here do not bring out, such as those of experiments.
func jsonTags(t *testing.T, v version) names {
	found := names{}
	for _, name := range matches(`json:"(\w+)`, productSource(t, v, "")) {
		found.add("JSON field", name)
	}
	return found
}

// routesIn returns the admin routes in a version's source, each as "METHOD /path".
func routesIn(t *testing.T, v version) []string {
	source := productSource(t, v, "admin")
	routes := matches(`"((?:GET|POST|PUT|DELETE) /[^"]*)"`, source)
	for _, path := range matches(`URL\.Path == "([^"]+)"`, source) {
		routes = append(routes, "GET "+path)
	}
	if !slices.Contains(routes, "GET /metrics") || !slices.Contains(routes, "GET /healthz") {
		t.Fatalf("the release's routes were not recognised in its source: got %q", routes)
	}
	slices.Sort(routes)
	return slices.Compact(routes)
}

// variedOrigin has a film, a live channel and a private page, which between them fill every field of the log.
func variedOrigin(t *testing.T) string {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		switch r.URL.Path {
		case "/live/index.m3u8":
			w.Header().Set("Content-Type", "application/vnd.apple.mpegurl")
			fmt.Fprint(w, "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXT-X-MEDIA-SEQUENCE:1\n#EXTINF:6,\ns1.ts\n#EXTINF:6,\ns2.ts\n")
		case "/private":
			w.Header().Set("Cache-Control", "private")
			fmt.Fprint(w, "yours")
		default:
			fmt.Fprint(w, "a segment")
		}
	}))
	t.Cleanup(origin.Close)
	return origin.URL
}

// serverNames runs a proxy, and collects the routes that answer, their JSON, the metrics and the access log's fields.
func serverNames(t *testing.T, v version, routes []string) names {
	found, dir := names{}, t.TempDir()
	proxy := keep(t, fixture.Must(rig.Mproxy(v.binary, dir, variedOrigin(t), "--policy", "forecast+forecast", "--pprof", "--access-log", dir+"/access.log")))
	for _, target := range []string{"/film/s1.ts", "/film/s2.ts", "/film/s1.ts", "/live/index.m3u8", "/live/s2.ts", "/private"} {
		fixture.Equal(t, target, fixture.Must(get(proxy.URL()+target, `CMCD-Session: sid="a"`)).status, http.StatusOK)
	}
	fixture.Eventually(t, "the film is stored", func() bool { return explain(t, proxy, "/film/s1.ts").OnDisk })
	bodies := map[string]string{
		"POST /api/warm":  `{"url":"/other/s1.ts","offset":0,"length":0,"pin":true,"unpin":false}`,
		"POST /api/purge": `{"prefix":"/other/s1.ts","exact":true}`,
	}
	for _, route := range routes {
		method, path, _ := strings.Cut(route, " ")
		// The query serves /api/explain, and keeps profiles short.
		r := callAdmin(t, proxy, method, path+"?url=/film/s1.ts&seconds=1", bodies[route])
		found.add(route, "answers", fmt.Sprint(r.status))
		if r.header.Get("Content-Type") == "application/json" {
			found.addJSON(t, route, r.body)
		}
	}
	found.addJSON(t, "an error of the admin API", callAdmin(t, proxy, http.MethodPost, "/api/purge", "{}").body)
	found.addMetrics(string(callAdmin(t, proxy, http.MethodGet, "/metrics", "").body))
	proxy.Stop()
	for line := range strings.Lines(string(fixture.Must(os.ReadFile(dir + "/access.log")))) {
		found.addJSON(t, "access log", []byte(line))
	}
	return found
}

// labelsThatVary have values that differ between builds or runs, so only their names are compared.
var labelsThatVary = []string{"version", "origin", "disk"}

// addMetrics adds each metric with its type, and each of its labels with its values.
func (n names) addMetrics(text string) {
	for _, nameAndType := range matches(`(?m)^# TYPE (.*)`, text) {
		n.add("metric", nameAndType)
	}
	for _, series := range matches(`(?m)^(\w+\{.*)\}`, text) {
		name, labels, _ := strings.Cut(series, "{")
		for _, label := range matches(`(\w+="[^"]*")`, labels) {
			if key, _, _ := strings.Cut(label, "="); slices.Contains(labelsThatVary, key) {
				label = key
			}
			n.add("metric", name, label)
		}
	}
}
