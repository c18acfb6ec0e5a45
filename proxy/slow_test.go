package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestPausedViewersGiveWayToACrowdAndThenGoOn(t *testing.T) {
	large := fixture.Body("large", 12*mib)
	chunked := func(headers ...string) http.HandlerFunc {
		return with(func(w http.ResponseWriter, _ *http.Request) { flush(w); _, _ = w.Write(large) }, headers...)
	}
	for name, c := range map[string]struct {
		origin http.HandlerFunc
		policy string
	}{
		"from the stored copy":    {serving(large, hour), "lru"},
		"by its ETag":             {serving(large, hour, tagged), "none"},
		"by what has been sent":   {serving(large, hour), "none"},
		"of unknown length":       {chunked(hour), "none"},
		"of unknown length, kept": {chunked(hour, tagged), "lru"},
	} {
		t.Run(name, func(t *testing.T) {
			r, s := newSite(t, policy(c.policy, 1<<30, 0))
			s.set("", c.origin)
			var paused []*http.Response
			for n := range 8 {
				resp := fixture.Must(r.open("GET", fmt.Sprintf("/title%d/s1.ts", n), nil))
				defer resp.Body.Close()
				paused = append(paused, resp)
				r.settle()
				r.written()
				time.Sleep(110 * time.Millisecond) // A viewer has this long before it counts as slow.
			}
			hot, open := gate(serving(large, hour))
			s.set("/hot/s1.ts", hot)
			for _, reply := range r.crowd(4, "/hot/s1.ts", open) {
				reply.has(large)
			}
			fixture.Equal(t, "fetches for the crowd", r.count("/hot/"), 1)
			fixture.Equal(t, "responses that found no memory", r.proxy.Stats().Unbuffered, 0)
			for _, resp := range paused {
				fixture.Equal(t, "a paused viewer's body is whole", bytes.Equal(fixture.Must(io.ReadAll(resp.Body)), large), true)
			}
			fixture.Equal(t, "the origin was asked again", r.count("/title") > len(paused), c.policy == "none")
		})
	}
}

func TestAPausedViewerNeverGetsTheRestOfAnotherVersion(t *testing.T) {
	for _, validator := range []string{"Etag", "X-None"} {
		r, s := newSite(t, policy("none", 0, 0))
		version := func(n int) http.HandlerFunc {
			return serving([]byte(strings.Repeat(fmt.Sprint(n), 12*mib)), hour, fmt.Sprintf(`%s: "%d"`, validator, n))
		}
		s.set("", version(1))
		var paused []*http.Response
		for n := range 8 {
			resp := fixture.Must(r.open("GET", fmt.Sprintf("/title%d/s1.ts", n), nil))
			defer resp.Body.Close()
			paused = append(paused, resp)
			fixture.Eventually(t, "the fetch has ended", func() bool { return proxy.Flying(r.proxy) == 0 })
			time.Sleep(110 * time.Millisecond)
		}
		s.set("", version(2))
		broken := 0
		for _, resp := range paused {
			body, err := io.ReadAll(resp.Body)
			if fixture.Equal(t, "it has bytes of the new version", bytes.Contains(body, []byte("2")), false); err != nil {
				broken++
			}
		}
		fixture.Equal(t, "some replies broke", broken > 0, true)
	}
}

func TestViewersPausedOnWholeBodiesGiveWay(t *testing.T) {
	segment := fixture.Body("large", 12*mib)
	playlist := []byte(finished + strings.Repeat("# "+strings.Repeat("x", 1021)+"\n", 12<<10))
	for name, c := range map[string]struct {
		file    string
		body    []byte
		changes bool
	}{
		"hits":                  {"s1.ts", segment, false},
		"hits that change":      {"s1.ts", segment, true},
		"manifests":             {"v.m3u8", playlist, false},
		"manifests that change": {"v.m3u8", playlist, true},
	} {
		t.Run(name, func(t *testing.T) {
			r, s := newSite(t, policy("none+lru", 0, 32*mib))
			s.set("", serving(c.body, hour))
			changed := serving(bytes.ReplaceAll(c.body, []byte("x"), []byte("y")), hour)
			var paused []*http.Response
			for n := range 14 { // These are well over what memory can hold.
				target := fmt.Sprintf("/title%d/%s", n, c.file)
				r.get(target).has(c.body)
				r.settle()
				resp := fixture.Must(r.open("GET", target, nil))
				defer resp.Body.Close()
				if paused = append(paused, resp); c.changes { // A viewer whose socket is still filling may be moved at once.
					s.set(target, changed)
				}
				time.Sleep(110 * time.Millisecond)
			}
			hot, open := gate(serving(segment, hour))
			s.set("/hot/s1.ts", hot)
			for _, reply := range r.crowd(4, "/hot/s1.ts", open) {
				reply.has(segment)
			}
			fixture.Equal(t, "fetches for the crowd", r.count("/hot/"), 1)
			fixture.Equal(t, "responses that found no memory", r.proxy.Stats().Unbuffered, 0)
			broken := 0
			for _, resp := range paused {
				body, err := io.ReadAll(resp.Body)
				if fixture.Equal(t, "every byte is of the first version", bytes.HasPrefix(c.body, body), true); err != nil {
					broken++
				}
			}
			fixture.Equal(t, "some replies broke", broken > 0, c.changes)
		})
	}
}
