package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"

	"mproxy/internal/fixture"
)

// origin serves /SIZE/anything with that many bytes, and live playlists. It counts what it sends.
type origin struct {
	*httptest.Server
	requests, bytes atomic.Int64
}

func startOrigin() *origin {
	o, content := &origin{}, fixture.Body("origin", 16<<20)
	playlist := []byte("#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXT-X-MEDIA-SEQUENCE:100000\n")
	for n := range 30 {
		playlist = fmt.Appendf(playlist, "#EXTINF:6.000,\nsegment-%d.ts\n", 100000+n)
	}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/chunked/") {
			sendChunks(w)
			return
		}
		size, _ := strconv.Atoi(strings.Split(r.URL.Path, "/")[1])
		body, contentType, lifetime := content[:min(max(size, 0), len(content))], "video/mp2t", "max-age=86400"
		if strings.HasSuffix(r.URL.Path, ".m3u8") {
			body, contentType, lifetime = playlist, "application/vnd.apple.mpegurl", "max-age=3"
		}
		w.Header().Set("Content-Type", contentType)
		w.Header().Set("Cache-Control", lifetime)
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		o.requests.Add(1)
		o.bytes.Add(int64(len(body)))
		_, _ = w.Write(body) // the cache may have gone
	}))
	return o
}

func (o *origin) address() string { return o.Listener.Addr().String() }
