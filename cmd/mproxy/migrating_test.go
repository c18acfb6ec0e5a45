package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// example is a proxy that runs one example of docs/migrating.md, with its origin.
type example struct {
	*testing.T
	url string
	// fetches counts the origin's requests, and last is the latest.
	fetches atomic.Int64
	last    atomic.Pointer[http.Request]
	failing atomic.Bool
}

// ServeHTTP is the origin. A word in the path chooses how it behaves.
func (e *example) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	e.fetches.Add(1)
	e.last.Store(r)
	has := func(word string) bool { return strings.Contains(r.URL.Path, word) }
	w.Header().Set("X-Backend", "node-7")
	switch {
	case has("uncached"):
		w.Header().Set("Cache-Control", "no-store")
	case !has("gone"):
		w.Header().Set("Cache-Control", "max-age=600")
	}
	if has("cookie") {
		w.Header().Set("Set-Cookie", "node=7")
	}
	if has("slow") {
		time.Sleep(1500 * time.Millisecond)
	}
	switch {
	case e.failing.Load():
		http.Error(w, "down", http.StatusServiceUnavailable)
	case has("gone"):
		http.NotFound(w, r)
	case path.Ext(r.URL.Path) == ".m3u8":
		fmt.Fprint(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n")
		for n := range 100 {
			fmt.Fprintf(w, "#EXTINF:4,\nlisted%d.ts\n", n)
		}
		fmt.Fprint(w, "#EXT-X-ENDLIST\n")
	default:
		_, _ = w.Write(fixture.Body(r.URL.Path, 5000))
	}
}

func startExample(t *testing.T, settings string) *example {
	e, listen, file := &example{T: t}, rig.FreeAddress(), t.TempDir()+"/mproxy.yaml"
	origin := httptest.NewServer(e)
	t.Cleanup(origin.Close)
	fixture.Check(t, os.WriteFile(file, []byte("origin: "+origin.URL+"\n"+settings), 0o600))
	args := []string{"--config", file, "--listen", listen, "--admin-listen", "off", "--disk-size", "0", "--policy", "lru+lru", "--log-level", "error"}
	succeed(t, append([]string{"check"}, args...)...)
	ctx, stop := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	t.Cleanup(func() { stop(); serving.Wait() })
	serving.Go(func() { run(ctx, append([]string{"serve"}, args...), io.Discard, io.Discard) })
	fixture.Eventually(t, "it listens", func() bool {
		conn, err := net.Dial("tcp", listen)
		return err == nil && conn.Close() == nil
	})
	e.url = "http://" + listen
	return e
}

// ask sends a request such as "GET /a", with fields such as "Host: b".
func (e *example) ask(request string, fields ...string) *http.Response {
	method, target, _ := strings.Cut(request, " ")
	req := fixture.Must(http.NewRequest(method, e.url+target, nil))
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header.Set(name, value)
	}
	req.Host, req.Close = req.Header.Get("Host"), true
	resp := fixture.Must(http.DefaultClient.Do(req))
	fixture.Must(io.Copy(io.Discard, resp.Body))
	fixture.Check(e, resp.Body.Close())
	return resp
}

func (e *example) status(want int, request string) {
	e.Helper()
	fixture.Equal(e, "status of "+request, e.ask(request).StatusCode, want) //nolint:bodyclose // ask has closed it
}

func (e *example) field(name, want, request string, fields ...string) {
	e.Helper()
	fixture.Equal(e, name+" of "+request, e.ask(request, fields...).Header.Get(name), want) //nolint:bodyclose // ask has closed it
}

// costs gets some targets, and checks how many requests that made to the origin.
func (e *example) costs(want int64, targets ...string) {
	e.Helper()
	before := e.fetches.Load()
	for _, target := range targets {
		e.ask("GET " + target) //nolint:bodyclose // ask has closed it
	}
	fixture.Equal(e, fmt.Sprint("fetches for ", targets), e.fetches.Load()-before, want)
}

const pastExpiry = 1100 * time.Millisecond

// effects checks each example, by its heading.
var effects = map[string]func(*example){
	"Match by extension": func(e *example) {
		e.field("Cache-Control", "max-age=2", "GET /a/b.m3u8?v=1")
		e.field("Cache-Control", "max-age=600", "GET /a/s1.ts")
	},
	"One lifetime for playlists and another for segments": func(e *example) {
		e.costs(2, "/uncached/s1.ts", "/uncached/v.m3u8", "/uncached/v.m3u8")
		time.Sleep(pastExpiry)
		e.costs(0, "/uncached/s1.ts")
		e.costs(1, "/uncached/v.m3u8")
	},
	"A lifetime for errors": func(e *example) {
		e.status(404, "GET /gone/s1.ts")
		time.Sleep(pastExpiry)
		e.costs(0, "/gone/s1.ts")
	},
	"A header that says HIT or MISS": func(e *example) {
		e.field("X-Cache", "MISS", "GET /s1.ts")
		e.field("X-Cache", "HIT", "GET /s1.ts")
	},
	"Headers for the origin": func(e *example) {
		for _, host := range []string{"a.example", "b.example"} {
			e.field("X-Secret", "", "GET /s1.ts", "Host: "+host, "X-Real-IP: 192.0.2.1")
			got := e.last.Load()
			fixture.Equal(e, "what the origin got", got.Host+" "+got.Header.Get("X-Real-IP")+" "+got.Header.Get("X-Secret"), host+" 127.0.0.1 change-me")
		}
	},
	"Hide internal headers": func(e *example) {
		for _, target := range []string{"/s1.ts", "/s1.ts", "/gone"} {
			e.field("X-Backend", "", "GET "+target)
		}
	},
	"Serve stale": func(e *example) {
		e.costs(1, "/uncached/v.m3u8")
		e.failing.Store(true)
		time.Sleep(pastExpiry)
		e.status(200, "GET /uncached/v.m3u8")
		fixture.Equal(e, "the origin was tried", e.fetches.Load() > 1, true)
	},
	"Drop the query from the key": func(e *example) {
		e.costs(1, "/s1.ts?u=1", "/s1.ts?u=2&v=3")
		e.costs(2, "/page?u=1", "/page?u=2")
	},
	"Strip cookies": func(e *example) {
		e.field("Set-Cookie", "", "GET /cookie/v.m3u8", "Cookie: a=b")
		fixture.Equal(e, "the origin's Cookie", e.last.Load().Header.Get("Cookie"), "")
		e.costs(0, "/cookie/v.m3u8")
	},
	"Bypass the cache": func(e *example) {
		e.costs(2, "/api/list", "/api/list")
		e.costs(1, "/list", "/list")
		e.status(200, "POST /list")
		fixture.Equal(e, "the origin's method", e.last.Load().Method, http.MethodPost)
	},
	"Timeouts": func(e *example) {
		e.status(200, "GET /films/slow1.ts")
		e.status(504, "GET /live/slow1.ts")
	},
	"Compress only text": func(e *example) {
		e.field("Content-Encoding", "gzip", "GET /v.m3u8", "Accept-Encoding: gzip, br")
		e.field("Content-Encoding", "", "GET /v.m3u8", "Accept-Encoding: identity")
		e.field("Content-Encoding", "", "GET /s1.ts", "Accept-Encoding: gzip")
		e.field("Content-Encoding", "", "GET /s1.ts", "Accept-Encoding: br")
		fixture.Equal(e, "fetches", e.fetches.Load(), 2)
	},
	"One fetch for many misses": func(e *example) {
		var viewers sync.WaitGroup
		for range 10 {
			viewers.Go(func() { e.status(200, "GET /slow1.ts") })
		}
		viewers.Wait()
		fixture.Equal(e, "fetches", e.fetches.Load(), 1)
	},
	"CORS": func(e *example) {
		const allow, site = "Access-Control-Allow-Origin", "https://www.example.com"
		e.field(allow, site, "OPTIONS /live/s1.ts", "Origin: "+site, "Access-Control-Request-Method: GET")
		e.field(allow, site, "GET /live/s1.ts", "Origin: "+site)
		e.field(allow, "", "GET /live/s1.ts", "Origin: https://other.example")
		e.field(allow, "", "GET /films/s1.ts", "Origin: "+site)
	},
	"Deny by path, method or address": func(e *example) {
		e.status(405, "DELETE /s1.ts")
		e.status(403, "GET /old.bak")
		e.status(403, "GET /staff/s1.ts")
		e.status(200, "GET /s1.ts")
		fixture.Equal(e, "fetches", e.fetches.Load(), 1)
	},
}

func TestEveryExampleOfMigratingHasItsEffect(t *testing.T) {
	page := string(fixture.Must(os.ReadFile(fixture.Root() + "/docs/migrating.md")))
	examples := regexp.MustCompile("(?s)\n### ([^\n]+).*?```yaml\n(.*?)```").FindAllStringSubmatch(page, -1)
	fixture.Equal(t, "examples under a heading", len(examples), len(effects))
	fixture.Equal(t, "examples", strings.Count(page, "```yaml"), len(effects))
	var all sync.WaitGroup // They mostly wait, so they all run at once.
	for _, found := range examples {
		all.Go(func() {
			t.Run(found[1], func(t *testing.T) {
				if effects[found[1]] == nil {
					t.Fatal("nothing checks this example")
				}
				effects[found[1]](startExample(t, found[2]))
			})
		})
	}
	all.Wait()
}
