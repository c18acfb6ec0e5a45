//go:build e2e

package e2e

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

func TestPublicHTTPCacheSuite(t *testing.T) {
	address := rig.FreeAddress()
	_, port, _ := strings.Cut(address, ":")
	origin := keep(t, fixture.Must(rig.Start(rig.Command("node", "cachetests.js", "server", port), t.TempDir(), address)))
	var outcomes []struct {
		ID, Kind, Why string
		Passes        bool
	}
	fixture.Check(t, json.Unmarshal([]byte(run(t, "", "node", "--no-warnings", "cachetests.js", "client", serve(t, origin.URL()).URL())), &outcomes))
	docs, _ := os.ReadFile("../docs/http.md")
	total, passed := map[string]int{}, map[string]int{}
	for _, o := range outcomes {
		total[o.Kind]++
		if o.Passes {
			passed[o.Kind]++
		} else if o.Kind != "check" && !strings.Contains(string(docs), "`"+o.ID+"`") {
			t.Errorf("%s test %s fails, and docs/http.md does not say why: %s", o.Kind, o.ID, o.Why)
		}
	}
	t.Logf("passed %v of %v", passed, total)
	// This release of the suite wants an odd Age to mean stale, and a 304 with another ETag to renew a copy.
	const contradictingRFC = 10
	if total["required"] != 157 || total["optimal"] != 86 || passed["required"] < (157-contradictingRFC)*95/100 || passed["optimal"] < 65 {
		t.Error("under 95% of the required tests that follow the RFC, or 75% of the 86 optimal ones")
	}
}
