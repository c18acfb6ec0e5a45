//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

func TestFiveHundredViewersCauseOneRequestPerSegment(t *testing.T) {
	const viewers, size, segmentTime = 500, 20_000, 2 * time.Second
	start := time.Now()
	var mu sync.Mutex
	var audits int
	fetches := map[string]int{}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, ".m3u8") {
			first := int(time.Since(start) / segmentTime)
			fmt.Fprintf(w, "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXTINF:2,\ns%[1]d.ts\n#EXTINF:2,\ns%d.ts\n", first, first+1)
			return
		}
		mu.Lock()
		if r.Header.Get("Range") == "" {
			fetches[r.URL.Path]++
		} else {
			audits++
		}
		mu.Unlock()
		time.Sleep(50 * time.Millisecond)
		_, _ = w.Write(fixture.Body(r.URL.Path, size))
	}))
	defer origin.Close()
	proxy := serve(t, origin.URL)
	var all sync.WaitGroup
	for v := range viewers {
		all.Go(func() {
			agent, seen := fmt.Sprint("User-Agent: viewer ", v), map[string]bool{}
			for range scaled(3, 8) {
				for name := range strings.FieldsSeq(string(fixture.Must(get(proxy.URL()+"/live/i.m3u8", agent)).body)) {
					if path := "/live/" + name; name[0] != '#' && !seen[name] {
						if seen[name] = true; !bytes.Equal(fixture.Must(get(proxy.URL()+path, agent)).body, fixture.Body(path, size)) {
							t.Errorf("%s has the wrong bytes", path)
						}
					}
				}
				time.Sleep(segmentTime)
			}
		})
	}
	all.Wait()
	for path, n := range fetches {
		fixture.Equal(t, "requests for "+path, n, 1)
	}
	t.Logf("%d segments", len(fetches))
	fixture.Equal(t, "at most one audit in 10 s, and one in 1,000 hits", audits <= 1+len(fetches)*viewers/1000+int(time.Since(start)/(10*time.Second)), true)
	fixture.Equal(t, "bytes on disk", bytesUnder(proxy.Dir+"/cache/bodies/*/*", time.Time{}), 0)
}
