package decide

import (
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestAPatchLocationsTimeIsNoDifference(t *testing.T) {
	at := func(time string) ManifestVersion {
		return ManifestVersion{Text: []byte(`<MPD><PatchLocation>m.mpp?publishTime=` + time + `</PatchLocation></MPD>`)}
	}
	fixture.Equal(t, "the outcome", CompareManifests(at("1"), at("2"), true).Outcome, Same)
}
