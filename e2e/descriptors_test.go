//go:build e2e

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

func serveWithDescriptors(t *testing.T, limit int, handler http.HandlerFunc) *rig.Process {
	origin := httptest.NewServer(handler)
	t.Cleanup(origin.Close)
	address, admin, dir := rig.FreeAddress(), rig.FreeAddress(), t.TempDir()
	cmd := rig.Command("sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, limit), "sh",
		binary, "serve", "--origin", origin.URL, "--listen", address, "--admin-listen", admin, "--cache-dir", dir+"/cache")
	p := keep(t, fixture.Must(rig.Start(cmd, dir, address)))
	p.Admin = admin
	return p
}

func TestIdleConnectionsLockNobodyOut(t *testing.T) {
	p := serveWithDescriptors(t, 256, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "data") })
	for range 300 {
		c := fixture.Must(net.Dial("tcp", p.Address))
		t.Cleanup(func() { _ = c.Close() })
	}
	fixture.Equal(t, "the probe's status", fixture.Must(get("http://"+p.Admin+"/healthz")).status, http.StatusOK)
	time.Sleep(1200 * time.Millisecond)
	fixture.Equal(t, "a new viewer's reply", string(fixture.Must(get(p.URL()+"/s1.ts")).body), "data")
	fixture.Equal(t, "it warns", strings.Contains(p.Output(), "max-connections is lowered from 50000 to 96"), true)
}

func TestAShortageOfDescriptorsIsNotTheOriginsFault(t *testing.T) {
	release := make(chan struct{})
	p := serveWithDescriptors(t, 64, func(http.ResponseWriter, *http.Request) { <-release })
	var viewers sync.WaitGroup
	defer viewers.Wait()
	defer close(release)
	for n := range 24 {
		viewers.Go(func() { _, _ = get(fmt.Sprintf("%s/s%d.ts", p.URL(), n)) }) // The log and the metrics tell how it went.
		time.Sleep(10 * time.Millisecond)
	}
	fixture.Eventually(t, "the log names the limit", func() bool { return strings.Contains(p.Output(), "raise the limit on open files") })
	metrics := string(fixture.Must(get("http://" + p.Admin + "/metrics")).body)
	fixture.Equal(t, "no failure is counted", strings.Contains(metrics, "\nmproxy_origin_failures_total 0\n"), true)
	fixture.Equal(t, "the origin is blamed", strings.Contains(p.Output(), "the origin failed"), false)
}
