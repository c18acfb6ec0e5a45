//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
	"mproxy/segments"
)

// bodyOf gives each path its own bytes, and a size that is kept in a slot or in a file.
func bodyOf(path string) []byte {
	return fixture.Body(path, [...]int{900, 40_000, 300_000}[segments.Hash(path)%3])
}

func generatedOrigin(t *testing.T) *httptest.Server {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"1"`)
		http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(bodyOf(r.URL.Path)))
	}))
	t.Cleanup(origin.Close)
	return origin
}

// load asks for random segments until the proxy goes away, and checks each whole reply.
func load(t *testing.T, proxy *rig.Process, seed, files int) (wait func()) {
	var clients sync.WaitGroup
	for c := range 6 {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(uint64(seed), uint64(c)))
			for range 20_000 {
				path := fmt.Sprintf("/film-%d/s%d.ts", random.IntN(files), random.IntN(10))
				r, err := get(proxy.URL() + path)
				if err != nil {
					return
				}
				if r.status != http.StatusOK || !bytes.Equal(r.body, bodyOf(path)) {
					t.Errorf("%s: status %d, and %d bytes that are wrong", path, r.status, len(r.body))
				}
			}
		})
	}
	return clients.Wait
}

func TestKillUnderLoadLosesOnlyTheLastTwoSeconds(t *testing.T) {
	origin, dir := generatedOrigin(t), t.TempDir()
	proxy := keep(t, fixture.Must(rig.Mproxy(binary, dir, origin.URL)))
	wait := load(t, proxy, 0, 300)
	path := func(n int) string { return fmt.Sprintf("/early/s%d.ts", n) }
	for n := range 100 {
		fixture.Must(get(proxy.URL() + path(n)))
	}
	time.Sleep(2 * time.Second)
	proxy.Kill()
	wait()

	proxy = keep(t, fixture.Must(rig.Mproxy(binary, dir, origin.URL)))
	for n := range 100 {
		if r := fixture.Must(get(proxy.URL() + path(n))); !r.hit() || !bytes.Equal(r.body, bodyOf(path(n))) {
			t.Errorf("%s: %s", path(n), r.header.Get("Cache-Status"))
		}
	}
}

func TestRepeatedKillsYieldNoWrongByte(t *testing.T) {
	origin, dir := generatedOrigin(t), t.TempDir()
	for round := range scaled(5, 100) {
		// The disk holds a third of the catalogue, so it is always writing and evicting.
		proxy := keep(t, fixture.Must(rig.Mproxy(binary, dir, origin.URL, "--policy", "lru+lru", "--disk-size", "12MB", "--memory-size", "4MB")))
		wait := load(t, proxy, round, 30)
		time.Sleep(time.Duration(100+round*37%400) * time.Millisecond)
		proxy.Kill()
		wait()
		fixture.Equal(t, "a kill was taken for damage", strings.Contains(proxy.Output(), "the cache folder is damaged"), false)
	}
}

func TestSecondProcessIsRefusedAndSIGTERMExitsCleanly(t *testing.T) {
	origin, dir := generatedOrigin(t), t.TempDir()
	first := keep(t, fixture.Must(rig.Mproxy(binary, dir, origin.URL)))
	if _, err := rig.Mproxy(binary, dir, origin.URL); err == nil || !strings.Contains(err.Error(), "in use by another mproxy") {
		t.Errorf("got %v", err)
	}
	fixture.Equal(t, "exit code", first.Stop(), 0)
}

func TestServerOutlastsAShortageOfDescriptors(t *testing.T) {
	proxy := serve(t, generatedOrigin(t).URL)
	fixture.Must(get("http://" + proxy.Admin + "/healthz"))
	client.CloseIdleConnections()
	run(t, "", "prlimit", "--nofile=60:60", fmt.Sprint("--pid=", proxy.PID())) // A limit that it started with would be kept to.
	var held []net.Conn
	for range 100 {
		held = append(held, fixture.Must(net.Dial("tcp", proxy.Address)))
	}
	fixture.Eventually(t, "it runs out", func() bool { return strings.Contains(proxy.Output(), "too many open files") })
	fixture.Equal(t, "the probe's status", fixture.Must(get("http://"+proxy.Admin+"/healthz")).status, 200)
	for _, c := range held {
		fixture.Check(t, c.Close())
	}
	fixture.Eventually(t, "it caches again", func() bool {
		r, err := get(proxy.URL() + "/film/s1.ts")
		return err == nil && r.hit() && bytes.Equal(r.body, bodyOf("/film/s1.ts"))
	})
}
