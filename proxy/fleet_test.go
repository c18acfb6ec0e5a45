package proxy_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const fleetSecret = "the-secret-of-this-fleet"

// newFleet returns three nodes, which all use the first one's origin and hear one another's claims at once.
func newFleet(t *testing.T, origin http.HandlerFunc, options ...option) (nodes []*rig) {
	var peers []proxy.Peer
	for n := range 3 {
		name := fmt.Sprint("node", n)
		r := newRig(t, origin, append(options, func(o *proxy.Options) {
			if n > 0 {
				o.Origins[0].URL = nodes[0].origin.URL
			}
			o.NodeName, o.Fleet = name, &proxy.Fleet{Name: name, Secret: fleetSecret, Announce: func(c proxy.Claim) {
				for other, node := range nodes {
					if other != n && node.proxy != nil {
						node.proxy.AddClaims([]proxy.Claim{c})
					}
				}
			}}
		})...)
		nodes, peers = append(nodes, r), append(peers, proxy.Peer{Name: name, URL: r.url, Origins: r.proxy.Origins()})
	}
	for _, r := range nodes {
		r.proxy.SetPeers(peers)
	}
	return nodes
}

func TestTheOriginSeesOneCacheWhateverTheBalancerDoes(t *testing.T) {
	s := &site{}
	s.set("", with(files, hour))
	s.set("/films/up/v.m3u8", with(text(finished), hour))
	nodes := newFleet(t, s.serve)
	for turn := range 60 {
		nodes[turn%3].get("/films/up/v.m3u8").says(finished)
		nodes[turn%3].get(fmt.Sprintf("/films/up/720p/s%d.ts", turn%10)).whole()
	}
	nodes[0].expectRequests(11)
	fixture.Equal(t, "bodies on the other nodes' disks", nodes[1].proxy.Stats().Cache.Disk.Segments+nodes[2].proxy.Stats().Cache.Disk.Segments, 0)
	reply := nodes[1].get("/films/up/720p/s1.ts").field("Cache-Status", `mproxy; hit; detail=disk; node="node0", mproxy; fwd=uri-miss; node="node1"`)
	fixture.Equal(t, "a field between nodes reaches a viewer or the origin", reply.header.Get("Mproxy-Peer")+nodes[0].lastHeader().Get("Mproxy-Peer"), "")

	for range 16 {
		nodes[1].get("/films/up/720p/s2.ts")
	}
	nodes[1].get("/films/up/720p/s2.ts").field("Cache-Status", `mproxy; hit; detail=disk; node="node0", mproxy; hit; detail=disk; node="node1"`)

	const film = "/40000000/film.mp4"
	for n, node := range nodes {
		node.get(film, rangeOf(3*mib+n, 5*mib)).has(contentOf(film)[3*mib+n : 5*mib+1])
	}
	fixture.Equal(t, "fetches of the film's blocks", nodes[0].count("film.mp4"), 1)
}

func TestWhatIsForOneViewerDoesNotPassBetweenNodes(t *testing.T) {
	var sessions atomic.Int32
	s := &site{}
	s.set("", with(files, "Cache-Control: private"))
	s.set("/films/up/all.m3u8", func(w http.ResponseWriter, req *http.Request) {
		text(multivariant(fmt.Sprint(sessions.Add(1), ".m3u8")))(w, req)
	})
	nodes, seen := newFleet(t, s.serve), map[string]bool{}
	for turn := range 12 {
		nodes[turn%3].get("/films/up/s1.ts").whole()
	}
	fixture.Equal(t, "private bytes from a peer", nodes[1].proxy.Stats().PeerBytes, 0)
	for turn := range 12 {
		seen[string(nodes[turn%3].get("/films/up/all.m3u8").is(200).body)] = true
	}
	fixture.Equal(t, "sessions", len(seen), 12)
}

func TestOnlyAPeerCanSpeakAsOne(t *testing.T) {
	nodes := newFleet(t, files, func(o *proxy.Options) { o.SigningKeys = []string{"a-key-of-sixteen-letters"} })
	nodes[0].get("/films/up/s1.ts", "Mproxy-Peer: from=node1&at="+fmt.Sprint(time.Now().UnixMicro())+";AAAA").is(403)
	newRig(t, files).get("/s1.ts", "Mproxy-Peer: x").is(403)
	nodes[0].expectRequests(0)
}

func TestAPurgedBodyDoesNotComeBackFromAPeerThatIsBehind(t *testing.T) {
	nodes := newFleet(t, counter(hour))
	nodes[0].get("/films/up/s1.ts").says("1")
	nodes[1].get("/films/up/s1.ts").says("1")
	nodes[1].proxy.SetPurgePosition(proxy.PurgePosition{Begun: 1})
	nodes[1].get("/films/up/s1.ts").says("2")
}

func TestViewersDoNotWaitForADeadPeer(t *testing.T) {
	held, open := gate(files)
	s := &site{}
	s.set("", files)
	s.set("/films/up/s9.ts", held)
	nodes := newFleet(t, s.serve)
	nodes[0].get("/films/up/s1.ts")
	time.AfterFunc(600*time.Millisecond, open)
	fixture.Equal(t, "a slow origin makes no peer seem dead", strings.Contains(nodes[1].get("/films/up/s9.ts").whole().header.Get("Cache-Status"), "node0"), true)

	frozen := fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer frozen.Close()
	nodes[1].proxy.SetPeers([]proxy.Peer{{Name: "node0", URL: "http://" + frozen.Addr().String(), Origins: nodes[1].proxy.Origins()}})
	for n := range 5 {
		nodes[1].get(fmt.Sprintf("/films/up/s%d.ts", n)).whole()
	}
	fixture.Equal(t, "hops that it was tried with", nodes[1].proxy.Stats().DeclinedHops, 1)
}

// replacePeer puts a relay between the second node and the first. It passes on some bytes of each answer, and then calls fail and hangs up.
func replacePeer(t *testing.T, nodes []*rig, bytes int64, fail func()) {
	relay := fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = relay.Close() })
	go func() {
		for asker, err := relay.Accept(); err == nil; asker, err = relay.Accept() {
			owner := fixture.Must(net.Dial("tcp", strings.TrimPrefix(nodes[0].url, "http://")))
			go func() { _, _ = io.Copy(owner, asker) }()
			_, _ = io.CopyN(asker, owner, bytes)
			fail()
			_, _ = asker.Close(), owner.Close()
		}
	}()
	nodes[1].proxy.SetPeers([]proxy.Peer{{Name: "node0", URL: "http://" + relay.Addr().String(), Origins: nodes[1].proxy.Origins()}})
}

func TestTheOriginFinishesWhatAPeerBreaksOff(t *testing.T) {
	body := strings.Repeat("0123456789", 5000)
	for name, fields := range map[string][]string{"with a validator": {hour, `ETag: "1"`}, "without": {hour}} {
		t.Run(name, func(t *testing.T) {
			nodes := newFleet(t, with(text(body), append(fields, "Content-Length: 50000")...))
			nodes[0].get("/films/up/s1.ts").says(body)
			replacePeer(t, nodes, 20_000, func() {})
			nodes[1].get("/films/up/s1.ts").says(body)
			fixture.Equal(t, "hops", nodes[1].proxy.Stats().Hops, 1)
		})
	}
}

func TestAHopEndsWhenItsSilentPeerLeavesTheFleet(t *testing.T) {
	nodes := newFleet(t, files)
	nodes[0].get("/films/up/s1.ts")
	replacePeer(t, nodes, int64(len("HTTP/1.1 102 Processing\r\n\r\n")), func() {
		nodes[1].proxy.SetPeers(nil)
		<-t.Context().Done()
	})
	began := time.Now()
	nodes[1].get("/films/up/s2.ts").whole()
	fixture.Equal(t, "it waited as long as for an origin", time.Since(began) > 10*time.Second, false)
	fixture.Equal(t, "the 102 was taken as a sign of life", time.Since(began) >= time.Second, true)
}
