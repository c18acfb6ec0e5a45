//go:build e2e

package e2e

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

const upTitle, upSegment, otherSegment = "/films/up", "/films/up/s1.ts", "/films/other/s1.ts"

func TestAFleetActsAsOneCache(t *testing.T) {
	t.Parallel()
	origin, server := newEditions(t), startNATS(t, "--user", "node", "--pass", "a-password")
	url := "node:a-password@" + server.Address
	a, b := startNode(t, "a", url, origin.URL), startNode(t, "b", url, origin.URL)
	stranger := startNode(t, "stranger", url, origin.URL, "--fleet-secret", "the-secret-of-another-fleet")
	a.keeps(upSegment)
	late := startNode(t, "late", url, origin.URL)
	fixture.Equal(t, "editions", b.edition(upSegment)+late.edition(upSegment), 0)
	fixture.Equal(t, "bodies from the origin", origin.bodies.Load(), 1)
	view := b.view()
	fixture.Equal(t, "nodes, in this fleet and the other", fmt.Sprint(len(view.Nodes), len(stranger.view().Nodes)), "3 1")
	fixture.Equal(t, "the fleet's bytes from the origin", view.Totals.OriginBytes, int64(len(editionBody(upSegment, 0))))
	b.says("3 of 3", "status")

	b.says("Reached: a, b, late.", "warm", "--pin", b.URL()+"/films/new/index.m3u8")
	fixture.Equal(t, "bodies from the origin", origin.bodies.Load(), 3)
	fixture.Equal(t, "another node has pinned it", statusOf(t, late.Process).PinnedBytes > 0, true)
	a.says("Unpinned", "warm", "--unpin", a.URL()+"/films/new/index.m3u8")
	fixture.Equal(t, "bytes that are still pinned", statusOf(t, late.Process).PinnedBytes, 0)

	fixture.Check(t, a.Signal(syscall.SIGUSR2))
	t.Cleanup(func() { _ = syscall.Kill(-a.PID(), syscall.SIGKILL) }) // The successor is in its group.
	for a.Running() {
		edition := origin.of(upTitle).Add(1)
		b.says("Reached: a, b, late.", "purge", upTitle)
		fixture.Equal(t, "the edition during an upgrade", a.edition(upSegment), edition)
	}
	fixture.Equal(t, "an upgrade revalidates nothing", a.hasMetric("fleet_revalidations_total 0"), true)
}

func TestANodeThatWasDownCatchesUpBeforeItServes(t *testing.T) {
	t.Parallel()
	origin, server := newEditions(t), startNATS(t)
	a, b := startNode(t, "a", server.Address, origin.URL), startNode(t, "b", server.Address, origin.URL)
	b.keeps(upSegment)
	b.keeps(otherSegment)
	b.Stop()
	origin.of(upTitle).Add(1)
	a.says("Away: b.", "purge", upTitle)
	fixture.Equal(t, "the purged title", b.start().edition(upSegment), 1)
	fixture.Equal(t, "another title is still a hit", fixture.Must(get(b.URL()+otherSegment)).hit(), true)

	b.Stop()
	origin.of(upTitle).Add(1)
	a.says("Away: b.", "purge", upTitle)
	conn := fixture.Must(nats.Connect("nats://" + server.Address))
	defer conn.Close()
	js := fixture.Must(jetstream.New(conn))
	for name := range js.StreamNames(t.Context()).Name() {
		if strings.HasSuffix(name, "purges") {
			fixture.Check(t, fixture.Must(js.Stream(t.Context(), name)).Purge(t.Context()))
		}
	}
	fixture.Equal(t, "a title whose purge the stream no longer has", b.start().edition(upSegment), 2)
	fixture.Equal(t, "another title", b.edition(otherSegment), 0)
	fixture.Equal(t, "revalidations", origin.unmodified.Load(), 1)
}

func TestNodesServeOnWithoutNATS(t *testing.T) {
	t.Parallel()
	origin, server := newEditions(t), startNATS(t)
	a, b := startNode(t, "a", server.Address, origin.URL), startNode(t, "b", server.Address, origin.URL)
	b.keeps(upSegment)
	a.keeps(otherSegment)
	b.Stop()
	origin.of(upTitle).Add(1)
	a.says("Away: b.", "purge", upTitle)
	server.Kill()
	fixture.Equal(t, "a node that starts without NATS", b.start().edition(upSegment), 1)
	a.awaitMetric("fleet_connected 0")
	fixture.Equal(t, "a hit without NATS", fixture.Must(get(a.URL()+otherSegment)).hit(), true)
	fixture.Equal(t, "health and the log say so", strings.Contains(fmt.Sprint(statusOf(t, a.Process).Health), "NATS") && strings.Contains(a.Output(), "cut off"), true)
	origin.of("/films/other").Add(1)
	out, err := a.command("purge", "/films/other")
	fixture.Equal(t, "the purge fails clearly: "+out, err != nil && strings.Contains(out, "this node only"), true)
	fixture.Equal(t, "but holds here", a.edition(otherSegment), 1)

	server.start()
	a.awaitMetric(`fleet_nodes{state="live"} 2`)
	b.awaitMetric("fleet_connected 1")
	a.says("Reached: a, b.", "purge", upTitle)
	fixture.Equal(t, "the same stream revalidates nothing", a.hasMetric("fleet_revalidations_total 0"), true)

	server.Kill()
	fixture.Check(t, os.RemoveAll(server.Dir+"/streams"))
	server.start()
	a.awaitMetric("fleet_revalidations_total 1")
	a.says("Reached: a, b.", "purge", upTitle)
}

// forward passes connections on to an address, as a balancer of TCP would, until it is cut.
func forward(t *testing.T, to string) (address string, cut func()) {
	ln, ended := fixture.Must(net.Listen("tcp", "127.0.0.1:0")), make(chan struct{})
	go func() {
		for in, err := ln.Accept(); err == nil; in, err = ln.Accept() {
			out := fixture.Must(net.Dial("tcp", to))
			go func() { _, _ = io.Copy(in, out) }()
			go func() { _, _ = io.Copy(out, in) }()
			go func() {
				<-ended
				_, _ = in.Close(), out.Close()
			}()
		}
	}()
	cut = sync.OnceFunc(func() {
		_ = ln.Close()
		close(ended)
	})
	t.Cleanup(cut)
	return ln.Addr().String(), cut
}

func TestAnEdgeDoesNotRefillFromAShieldThatIsBehind(t *testing.T) {
	t.Parallel()
	origin, server := newEditions(t), startNATS(t)
	link, cut := forward(t, server.Address)
	shield := startNode(t, "shield", link, origin.URL)
	balancer, _ := forward(t, shield.Address)
	edge := startNode(t, "edge", server.Address, "http://"+balancer)
	stop := watchEditions(t, []string{edge.URL()}, func(string) int64 { return 0 }, upTitle)
	for range scaled(10, 100) {
		edition := origin.of(upTitle).Add(1)
		shield.says("Reached: edge, shield.", "purge", upTitle)
		fixture.Equal(t, "the edition at the edge", edge.edition(upSegment), edition)
	}
	stop()
	shield.keeps(otherSegment)
	fixture.Equal(t, "a shield that has caught up serves its edge from its cache", edge.edition(otherSegment) == 0 &&
		strings.Contains(fixture.Must(get(edge.URL()+otherSegment)).header.Get("Cache-Status"), `hit; detail=disk; node="shield"`), true)

	cut()
	origin.of("/films/other").Add(1)
	edge.says("Away: shield.", "purge", "/films/other")
	fixture.Equal(t, "the edition at the edge", edge.edition(otherSegment), 1)
	fixture.Equal(t, "the edition at the shield, which is cut off", shield.edition(otherSegment), 0)
}

// watchEditions requests titles from nodes until stop is called, which returns the number of replies. Each must be whole, and
// no older than oldest said before it was asked for. A node that has been killed gives no reply.
func watchEditions(t *testing.T, urls []string, oldest func(title string) int64, titles ...string) (stop func() int64) {
	var viewers sync.WaitGroup
	var stopped atomic.Bool
	var replies atomic.Int64
	for seed := range uint64(3) {
		viewers.Go(func() {
			for random := rand.New(rand.NewPCG(seed, 0)); !stopped.Load(); time.Sleep(10 * time.Millisecond) {
				title := titles[random.IntN(len(titles))]
				target, node, least := fmt.Sprintf("%s/s%d.ts", title, random.IntN(3)), urls[random.IntN(len(urls))], oldest(title)
				if r, err := get(node + target); err == nil {
					if replies.Add(1); editionOf(target, r) < least {
						t.Errorf("%s%s gave %d with edition %d, after the purge for %d: %v", node, target, r.status, editionOf(target, r), least, r.header)
					}
				}
			}
		})
	}
	stop = func() int64 {
		stopped.Store(true)
		viewers.Wait()
		return replies.Load()
	}
	t.Cleanup(func() { stop() })
	return stop
}

func TestNoAcknowledgedPurgeIsUndoneByKillingNodesAndNATS(t *testing.T) {
	t.Parallel()
	origin, server := newEditions(t), startNATS(t)
	var nodes []*restartable
	var urls []string
	for n := range 3 {
		nodes = append(nodes, startNode(t, fmt.Sprint("node", n), server.Address, origin.URL))
		urls = append(urls, nodes[n].URL())
	}
	titles, acknowledged := []string{"/films/a", "/films/b", "/films/c", "/films/d"}, &editions{}
	stop := watchEditions(t, urls, func(title string) int64 { return acknowledged.of(title).Load() }, titles...)
	var purges sync.WaitGroup
	var succeeded, failed atomic.Int64
	purge := func(admin, title string) {
		edition := origin.of(title).Add(1)
		if rig.Command(binary, "purge", "--admin", admin, title+"/").Run() != nil {
			failed.Add(1)
			return
		}
		succeeded.Add(1)
		acknowledged.of(title).Store(edition)
	}
	random, rounds := rand.New(rand.NewPCG(1, 2)), scaled(5, 100)
	for round := range rounds {
		order, chosen := random.Perm(len(nodes)), random.Perm(len(titles))
		victim, admin := nodes[order[0]], nodes[order[1]].Admin
		purge(admin, titles[chosen[0]])
		purges.Go(func() { purge(admin, titles[chosen[1]]) }) // This one races with the killing.
		time.Sleep(time.Duration(random.IntN(60)) * time.Millisecond)
		switch {
		case round%20 == 4: // A purge is acknowledged without the node, which then starts without NATS.
			victim.Kill()
			purge(admin, titles[chosen[2]])
			server.Kill()
			victim.start()
			time.Sleep(300 * time.Millisecond)
			server.start()
		case round%3 == 0:
			victim.Kill()
			purges.Go(func() { purge(admin, titles[chosen[2]]) })
			victim.start()
		case round%3 == 1:
			server.Kill()
			server.start()
		default:
			victim.Kill()
			server.Kill()
			victim.start()
			server.start()
		}
		purges.Wait()
		time.Sleep(300 * time.Millisecond)
	}
	replies := stop()
	t.Logf("%d rounds, %d replies, %d purges acknowledged and %d failed", rounds, replies, succeeded.Load(), failed.Load())
	fixture.Equal(t, "there was load, and purges succeeded", replies > int64(10*rounds) && succeeded.Load() >= int64(rounds/2), true)
}

func TestAFleetOutlastsOneOfThreeNATSServers(t *testing.T) {
	t.Parallel()
	routes := []string{"nats://" + rig.FreeAddress(), "nats://" + rig.FreeAddress(), "nats://" + rig.FreeAddress()}
	var servers []*restartable
	for n, route := range routes {
		servers = append(servers, startNATS(t, "--name", fmt.Sprint("nats", n), "--cluster_name", "test", "--cluster", route, "--routes", strings.Join(routes, ",")))
	}
	origin := newEditions(t)
	a, b := startNode(t, "a", servers[0].Address, origin.URL), startNode(t, "b", servers[1].Address, origin.URL)
	purgeReachesBoth := func() {
		origin.of(upTitle).Add(1)
		out := ""
		for end := time.Now().Add(time.Minute); !strings.Contains(out, "Reached: a, b.") && time.Now().Before(end); time.Sleep(200 * time.Millisecond) {
			out, _ = a.command("purge", upTitle) // It fails while the servers choose a leader.
		}
		fixture.Equal(t, "the purge reached both: "+out, strings.Contains(out, "Reached: a, b."), true)
		fixture.Equal(t, "the edition", b.edition(upSegment), origin.of(upTitle).Load())
	}
	purgeReachesBoth()
	servers[0].Kill()
	purgeReachesBoth()
}
