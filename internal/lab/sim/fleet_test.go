package sim_test

import (
	"testing"
	"time"

	"mproxy/admission"
	"mproxy/internal/lab/sim"
	"mproxy/internal/policies"
	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

func TestAFleetFetchesEachSegmentOnceWhateverTheBalancerDoes(t *testing.T) {
	const titles, length, size, nodes = 5, 20, 1000, 3
	var videos []sim.Video
	for i, share := range sim.Zipf(titles, 0.5) {
		videos = append(videos, sim.Video{ID: segments.ID(i + 1), Length: length, Size: size, Duration: time.Second, Share: share})
	}
	originBytes := func(fleet bool) int64 {
		setup := sim.Setup{Policy: "lru", Tuning: policies.Defaults(), Nodes: nodes, Fleet: fleet, Config: admission.Config{DiskSize: 1 << 30}}
		return fixture.Must(setup.Run(sim.Sequential(videos, 1, 3600, sim.Poisson(5)), sim.Window{To: 7200, Periods: 1})).OriginBytes
	}
	fixture.Equal(t, "bytes from the origin for a fleet", originBytes(true), titles*length*size)
	fixture.Equal(t, "bytes from the origin for nodes on their own", originBytes(false), nodes*titles*length*size)
}
