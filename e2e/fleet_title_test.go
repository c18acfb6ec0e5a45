//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestAFleetPurgesATitleOfWhichEachNodeHasSeenOnlyAPart(t *testing.T) {
	const master, media, segment, other = "/films/up/master.m3u8", "/lists/zz/v.m3u8", "/media/abc/s0.ts", "/media/xyz/s0.ts"
	var edition atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		switch r.URL.Path {
		case master:
			fmt.Fprintf(w, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n%s\n", media)
		case media:
			fmt.Fprintf(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n%s\n#EXTINF:4,\n/media/abc/s1.ts\n#EXT-X-ENDLIST\n", segment)
		default:
			w.Header().Set("Content-Type", "video/mp2t")
			_, _ = w.Write(editionBody(r.URL.Path, edition.Load()))
		}
	}))
	defer origin.Close()
	nats := startNATS(t).Address
	a, b, c := startNode(t, "a", nats, origin.URL), startNode(t, "b", nats, origin.URL), startNode(t, "c", nats, origin.URL)
	a.awaitMetric(`fleet_nodes{state="live"} 3`)
	fixture.Must(get(a.URL() + master))
	fixture.Must(get(b.URL() + media))
	c.keeps(segment)
	c.keeps(other)

	edition.Store(1)
	a.says(segment, "purge", "--title", master, "--dry-run")
	a.says("purged 3", "purge", "--title", master)
	fixture.Equal(t, "the title's segment", c.edition(segment), 1)
	fixture.Equal(t, "another title's segment", c.edition(other), 0)
}
