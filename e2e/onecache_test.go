//go:build e2e

package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// This file measures how close a fleet behind configs/haproxy.cfg comes to one cache.

// smallCache holds about a twentieth of what a show asks for.
var smallCache = []string{"--policy", "forecast+forecast", "--disk-size", "6MB", "--memory-size", "1MB"}

// balancedFleet starts a fleet and its balancer, in whose folder the nodes keep their access logs.
func balancedFleet(t *testing.T, origin string, size int, roundRobin bool) (balancer *rig.Process, nodes []*restartable) {
	dir, server := t.TempDir(), startNATS(t)
	var processes []*rig.Process
	for n := range size {
		flags := append([]string{"--trusted-proxies", "127.0.0.1", "--access-log", fmt.Sprintf("%s/%d.log", dir, n)}, smallCache...)
		nodes = append(nodes, startNode(t, fmt.Sprint("node", n), server.Address, origin, flags...))
		processes = append(processes, nodes[n].Process)
	}
	for _, node := range nodes {
		node.awaitMetric(fmt.Sprintf(`fleet_nodes{state="live"} %d`, size))
	}
	return balance(t, dir, roundRobin, processes), nodes
}

func TestTheOriginSeesEachSegmentOfAPopularTitleOnce(t *testing.T) {
	const viewers, segments = 30, 100
	for _, roundRobin := range []bool{false, true} {
		origin := newEditions(t)
		balancer, _ := balancedFleet(t, origin.URL, 3, roundRobin)
		var all sync.WaitGroup
		for range viewers {
			all.Go(func() {
				for n := range segments {
					target := fmt.Sprintf("%s/s%d.ts", upTitle, n)
					if r, err := get(balancer.URL() + target); err != nil || editionOf(target, r) != 0 {
						t.Errorf("%s gave %d, %v", target, r.status, err)
					}
				}
			})
		}
		all.Wait()
		each := float64(origin.bodies.Load()) / segments
		if t.Logf("round robin %v: the origin sent each segment %.2f times", roundRobin, each); each > 1.1 {
			t.Fail()
		}
	}
}

func TestAFleetHardlyDependsOnItsBalancer(t *testing.T) {
	s, ratios := newShow(t, 10_000), map[string]float64{}
	for _, routing := range []string{"title", "round-robin"} {
		balancer, nodes := balancedFleet(t, s.URL, 3, routing == "round-robin")
		ratios[routing] = s.play(balancer.URL())
		totals := nodes[0].view().Totals
		hopped := float64(totals.PeerBytes) / float64(totals.ServedBytes)
		for _, node := range nodes {
			node.Stop()
		}
		logs := fixture.Must(filepath.Glob(balancer.Dir + "/?.log"))
		predicted := predict(t, append(append(logs, smallCache...), "--nodes", "3", "--routing", routing)...)
		t.Logf("%s: served %.3f, predicted %.3f, and %.3f of the bytes took a hop", routing, ratios[routing], predicted, hopped)
		if math.Abs(ratios[routing]-predicted) > 0.02 || routing == "title" && hopped >= 0.1 {
			t.Fail()
		}
	}
	fixture.Equal(t, "round robin reaches nine tenths of routing by title", ratios["round-robin"] >= 0.9*ratios["title"], true)
}

func TestAFourthNodeCostsTheOriginLittle(t *testing.T) {
	before, after := scaled(2000, 6000), scaled(1000, 1500)
	s := newShow(t, before+after)
	requests := s.requests
	originBytes := func(joins bool) int64 {
		balancer, nodes := balancedFleet(t, s.URL, 4, false)
		nodes[3].Stop()
		s.requests = requests[:before]
		s.play(balancer.URL())
		if joins {
			nodes[3].start()
			time.Sleep(3 * time.Second) // The balancer wants two good checks, a second apart.
		}
		s.requests = requests[before:]
		s.play(balancer.URL())
		fixture.Equal(t, "the fourth node serves", len(fixture.Must(os.ReadFile(balancer.Dir+"/3.log"))) > 0, joins)
		return s.fetched.Load()
	}
	rise := float64(originBytes(true))/float64(originBytes(false)) - 1
	if t.Logf("the origin's traffic changed by %+.1f%%", 100*rise); rise >= 0.1 {
		t.Fail()
	}
}
