package main

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/testkit/fixture"
)

// origin serves /SIZE/anything with that many bytes, live playlists, and the films of an
// audience. It counts what it sends.
type origin struct {
	*httptest.Server
	requests, bytes atomic.Int64
	// sizes has the size of each path of an audience, and delay the nanoseconds that a reply waits.
	sizes sync.Map
	delay atomic.Int64

	content, live []byte
}

func startOrigin() *origin {
	o := &origin{content: fixture.Body("origin", 16<<20), live: playlist(100_000, 30)}
	o.Server = httptest.NewServer(o)
	return o
}

func playlist(first, count int) []byte {
	text := fmt.Appendf(nil, "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXT-X-MEDIA-SEQUENCE:%d\n", first)
	for n := range count {
		text = fmt.Appendf(text, "#EXTINF:6.000,\nseg-%d.m4s\n", first+n)
	}
	return text
}

// dayPlaylist is a finished playlist of 1 MB.
var dayPlaylist = sync.OnceValue(func() []byte { return append(playlist(0, 35_000), "#EXT-X-ENDLIST\n"...) })

// size returns the size of a path. A segment that no viewer reaches is like its file's first.
func (o *origin) size(path string) int {
	if size, err := strconv.Atoi(strings.Split(path, "/")[1]); err == nil {
		return size
	}
	size, _ := o.sizes.Load(path)
	usual, _ := o.sizes.Load(path[:strings.LastIndexByte(path, '/')])
	return cmp.Or(size, usual, 0).(int)
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	const head, line = 200, 25 // the bytes of a generated playlist
	time.Sleep(time.Duration(o.delay.Load()))
	path := r.URL.Path
	body, contentType, lifetime := o.content[:min(max(o.size(path), 0), len(o.content))], "video/mp4", "max-age=86400"
	switch {
	case strings.HasPrefix(path, "/chunked/"):
		sendChunks(w)
		return
	case strings.HasPrefix(path, "/missing/"):
		http.NotFound(w, r)
		return
	case path == "/day/index.m3u8":
		body, contentType = dayPlaylist(), "application/vnd.apple.mpegurl"
	case strings.Contains(path, "/padded/"):
		w.Header().Set("X-Padding", strings.Repeat("p", 30_000))
	case strings.Contains(path, "/varied/"):
		w.Header().Set("Vary", "User-Agent")
	case strings.HasPrefix(path, "/live/"), strings.HasSuffix(path, "/live.m3u8"):
		body, contentType, lifetime = o.live, "application/vnd.apple.mpegurl", "max-age=3"
	case strings.HasSuffix(path, ".m3u8"):
		body, contentType = append(playlist(0, (len(body)-head)/line), "#EXT-X-ENDLIST\n"...), "application/vnd.apple.mpegurl"
	}
	w.Header().Set("Content-Type", contentType)
	if r.Header.Get("X-Say-Nothing") == "" {
		w.Header().Set("Cache-Control", lifetime)
	}
	status := http.StatusOK
	if span, err := httpcache.ParseRange(r.Header.Get("Range")); err == nil {
		if span, satisfiable := span.Within(int64(len(body))); satisfiable {
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", span.First, span.Last, len(body)))
			status, body = http.StatusPartialContent, body[span.First:span.Last+1]
		}
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	o.requests.Add(1)
	o.bytes.Add(int64(len(body)))
	_, _ = w.Write(body) // the cache may have gone
}

func (o *origin) address() string { return o.Listener.Addr().String() }
