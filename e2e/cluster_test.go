//go:build e2e

package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// cluster runs three proxies behind configs/haproxy.cfg, with only its addresses
// changed, and its balancing if roundRobin is set.
func cluster(t *testing.T, origin string, roundRobin bool, flags ...string) (balancer *rig.Process, nodes []*rig.Process) {
	dir := t.TempDir()
	for i := 1; i <= 3; i++ {
		nodes = append(nodes, serve(t, origin, append(flags, "--trusted-proxies", "127.0.0.1", "--access-log", filepath.Join(dir, fmt.Sprint(i, ".log")))...))
	}
	return balance(t, dir, roundRobin, nodes), nodes
}

// balance runs configs/haproxy.cfg in a folder, in front of some nodes.
func balance(t *testing.T, dir string, roundRobin bool, nodes []*rig.Process) *rig.Process {
	address, servers := rig.FreeAddress(), ""
	for i, node := range nodes {
		_, port, _ := strings.Cut(node.Admin, ":")
		servers += fmt.Sprintf("    server node%d %s port %s\n", i+1, node.Address, port)
	}
	config := strings.Replace(string(fixture.Must(os.ReadFile("../configs/haproxy.cfg"))), "bind :8000", "bind "+address, 1)
	config = regexp.MustCompile(`(?m)(^ +server node\d .*\n)+`).ReplaceAllLiteralString(config, servers)
	if roundRobin {
		config = strings.Replace(config, "balance hash var(txn.title)", "balance roundrobin", 1)
	}
	fixture.Check(t, os.WriteFile(dir+"/haproxy.cfg", []byte(config), 0o600))
	return keep(t, fixture.Must(rig.Start(rig.Command("haproxy", "-db", "-f", dir+"/haproxy.cfg"), dir, address)))
}

func TestTitleHashingBeatsRoundRobinAsPredicted(t *testing.T) {
	s, ratios := newShow(t, 10_000), map[string]float64{}
	flags := []string{"--policy", "forecast+forecast", "--disk-size", "6MB", "--memory-size", "1MB"}
	for _, routing := range []string{"title", "round-robin"} {
		balancer, nodes := cluster(t, s.URL, routing == "round-robin", flags...)
		ratios[routing] = s.play(balancer.URL())
		for _, node := range nodes {
			node.Stop()
		}
		logs := fixture.Must(filepath.Glob(balancer.Dir + "/?.log"))
		predicted := predict(t, append(append(logs, flags...), "--nodes", "3", "--routing", routing)...)
		if t.Logf("%s: served %.3f, predicted %.3f", routing, ratios[routing], predicted); math.Abs(ratios[routing]-predicted) > 0.03 {
			t.Fail()
		}
	}
	fixture.Equal(t, "title hashing wins", ratios["title"] > ratios["round-robin"], true)
}

func TestPlaybackOutlastsItsNode(t *testing.T) {
	root := t.TempDir()
	fixture.Check(t, os.MkdirAll(root+"/films/up", 0o755))
	run(t, root+"/films/up", "ffmpeg", strings.Fields(encoding+"-hls_time 1 -hls_playlist_type vod index.m3u8")...)
	origin := serveFolder(t, root, "")
	balancer, nodes := cluster(t, origin.URL(), false)
	killed := make(chan int)
	go func() {
		time.Sleep(2500 * time.Millisecond)
		count := 0
		for i, node := range nodes {
			if log, _ := os.ReadFile(fmt.Sprintf("%s/%d.log", balancer.Dir, i+1)); strings.Contains(string(log), "index0.ts") {
				node.Kill()
				count++
			}
		}
		killed <- count
	}()
	// ffmpeg would open the next segment early and leave it unread, where no balancer can retry it.
	played := frames(t, balancer.URL()+"/films/up/index.m3u8", "-re", "-http_multiple", "0")
	fixture.Equal(t, "nodes killed", <-killed, 1)
	fixture.Equal(t, "every frame was played", played == frames(t, origin.URL()+"/films/up/index.m3u8"), true)
}
