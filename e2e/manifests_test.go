//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"mproxy/internal/fixture"
	"mproxy/segments"
)

// differences names the manifests on which the two readings differ, and why.
var differences = map[string]string{}

func TestManifestsAgreeWithAnIndependentReading(t *testing.T) {
	const base = "https://origin.invalid/a/b/manifest?token=abc"
	now := time.Date(2026, 1, 1, 0, 0, 0, 500e6, time.UTC)
	paths := fixture.Must(filepath.Glob(fixture.Data(t, "manifests") + "/[dh]*/*/*"))
	var readings map[string][]string
	fixture.Check(t, json.Unmarshal([]byte(run(t, "", "node", append([]string{"oracle.js", base, fmt.Sprint(now.UnixMilli())}, paths...)...)), &readings))
	agreed := 0
	for _, path := range paths {
		m := fixture.Must(segments.Parse(base, fixture.Must(os.ReadFile(path)), now))
		ours := map[string]bool{}
		for _, v := range m.Variants {
			ours[v.URL+" 0 0"] = false // they list only the variant streams here
		}
		for _, r := range m.Renditions {
			for _, s := range r.Segments {
				ours[fmt.Sprint(s.URL, " ", s.Offset, " ", s.Length)] = true
			}
		}
		var onlyTheirs []string
		for _, line := range readings[path] {
			if _, ok := ours[line]; !ok {
				onlyTheirs = append(onlyTheirs, line)
			}
			ours[line] = false
		}
		maps.DeleteFunc(ours, func(_ string, unmatched bool) bool { return !unmatched })
		same, why := len(ours)+len(onlyTheirs) == 0, differences[filepath.Base(path)]
		switch onlyOurs := slices.Sorted(maps.Keys(ours)); {
		case same && why != "":
			t.Errorf("%s is listed as different, and is not", filepath.Base(path))
		case same:
			agreed++
		case why == "":
			t.Errorf("%s: of %d, %d only ours %.130q, %d only theirs %.130q", filepath.Base(path), len(readings[path]),
				len(onlyOurs), onlyOurs[:min(len(onlyOurs), 1)], len(onlyTheirs), onlyTheirs[:min(len(onlyTheirs), 1)])
		}
	}
	t.Logf("%d of %d manifests agree", agreed, len(paths))
}
