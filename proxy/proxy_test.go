package proxy_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestSecondRequestIsAHitAlsoAfterARestart(t *testing.T) {
	r := newRig(t, with(files, "Date: Mon, 01 Jan 2024 00:00:00 GMT", "X-Extra: 1", "Cache-Status: cdn; hit"))
	targets := []string{"/1/a.ts", "/100/s1.ts", "/3000000/s1.ts"}
	for _, target := range targets {
		r.get(target).whole().field("Cache-Status", "cdn; hit, mproxy; fwd=uri-miss")
		r.get(target).whole().field("Cache-Status", "cdn; hit, mproxy; hit; detail=disk")
	}
	r.restart()
	for _, target := range targets {
		hit := r.get(target).whole().from("disk").field("X-Extra", "1").field("Date", "Mon, 01 Jan 2024 00:00:00 GMT")
		fixture.Equal(t, "has an Age", hit.header.Get("Age") != "", true)
	}
	r.expectRequests(3)
}

func TestFollowerIsServedFromMemoryWhichIsThenFreed(t *testing.T) {
	r := newRig(t, files, policy("none+ic", 0, 16*mib))
	get := func(viewer string, n int) reply {
		return r.get(fmt.Sprintf("/300000/film/s%d.ts", n), "User-Agent: "+viewer).whole()
	}
	for n := range 13 {
		if n < 10 {
			get("leader", n).from("origin")
		}
		if behind := n - 3; behind >= 4 {
			get("follower", behind).from("memory")
		} else if behind >= 0 {
			get("follower", behind).from("origin")
		}
	}
	fixture.Eventually(t, "memory is free", func() bool { return r.proxy.Stats().MemoryBytes == 0 })
}

func (r *rig) play(file string, times int) (hits int) {
	for range times {
		hits = 0
		for n := range 5 {
			if r.get(fmt.Sprintf("/100000/%s/s%d.ts", file, n)).whole().tier() == "disk" {
				hits++
			}
		}
	}
	return hits
}

func TestLFUResistsAScanAcrossARestartAndFollowsAChange(t *testing.T) {
	const disk = 1_650_000
	r := newRig(t, files, policy("lfu", disk, 0))
	expectCached := func(files ...string) {
		t.Helper()
		for _, file := range files {
			fixture.Equal(t, "hits on "+file, r.play(file, 1), 5)
		}
	}
	for i, file := range strings.Fields("j i h g f e d c b a") {
		r.play(file, 1+max(i-6, 0)*2)
	}
	expectCached("a", "b", "c")
	r.restart()
	for _, file := range strings.Fields("k l m n o p q") {
		r.play(file, 1)
	}
	expectCached("a", "b", "c")
	for range 12 {
		r.play("d", 1)
		r.play("e", 1)
		r.play("f", 1)
	}
	expectCached("d", "e", "f")
	r.stop()
	if used := bytesIn(r.opts.CacheDir); used > disk {
		t.Errorf("the folder holds %d bytes, over %d", used, disk)
	}
}

func bytesIn(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, _ error) error {
		if info, err := d.Info(); err == nil && !d.IsDir() {
			total += info.Size()
		}
		return nil
	})
	return total
}

func TestRanges(t *testing.T) {
	for _, size := range []int{1000, mib, 3*mib + 17, 20 * mib} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			r := newRig(t, files)
			target := fmt.Sprintf("/%d/film.mp4", size)
			want := contentOf(target)
			for range 2 {
				for _, span := range [][2]int{{size / 2, size/2 + 99}, {size / 3, size - 2}, {0, 0}, {size - 1, size - 1}} {
					r.get(target, fmt.Sprintf("Range: bytes=%d-%d", span[0], span[1])).is(206).has(want[span[0]:span[1]+1]).
						field("Content-Range", fmt.Sprintf("bytes %d-%d/%d", span[0], span[1], size))
				}
				r.get(target, "Range: bytes=-500").is(206).has(want[size-500:])
				r.get(target, "Range: bytes=0-").is(206).has(want)
				r.get(target, fmt.Sprintf("Range: bytes=%d-", size)).is(416).field("Content-Range", fmt.Sprint("bytes */", size))
				r.get(target, "Range: bytes=1-2", `If-Range: "old"`).whole()
				r.get(target, "Range: lines=1-2").whole()
				r.get(target).whole().from("disk")
				r.restart()
			}
			fixture.Equal(t, "origin bytes since the restart", r.proxy.Stats().OriginBytes, 0)
		})
	}
}

func TestSuffixRangeOfAColdFile(t *testing.T) {
	r := newRig(t, files)
	const target = "/9000000/film.mp4"
	r.get(target, "Range: bytes=-100").is(206).has(contentOf(target)[9000000-100:])
	r.get(target, "Range: bytes=-100").is(206).has(contentOf(target)[9000000-100:]).from("disk")
	r.expectRequests(1)
}

func TestLargeBodyIsFetchedOnceAndKeptInBlocks(t *testing.T) {
	gated, open := gate(files)
	r := newRig(t, gated)
	const target = "/40000000/film.mp4"
	for _, reply := range r.crowd(4, target, open) {
		reply.whole()
	}
	r.get(target).whole().from("disk")
	r.expectRequests(1)
	fixture.Equal(t, "blocks", r.proxy.Stats().Cache.Disk.Segments, 39)
}

func TestRangesWithinABlockCostOneFetchEvenIfThePolicyDeclines(t *testing.T) {
	r := newRig(t, files, policy("none", 0, 0))
	const target = "/3145728/film.mp4"
	for at := 0; at < 3*mib; at += mib / 4 {
		r.get(target, fmt.Sprintf("Range: bytes=%d-%d", at, at+mib/4-1)).has(contentOf(target)[at : at+mib/4])
	}
	r.expectRequests(3)
}

func TestHeadAndConditionals(t *testing.T) {
	const since = "Mon, 01 Jan 2024 00:00:00 GMT"
	r := newRig(t, with(files, "Last-Modified: "+since))
	r.do("HEAD", "/a.ts").is(200).from("origin").field("Content-Length", "50000")
	r.get("/a.ts", `If-None-Match: W/"0", "1"`).is(304).field("Etag", `"1"`)
	r.get("/a.ts").whole()
	r.do("HEAD", "/a.ts").is(200).says("").from("disk").field("Content-Length", "50000")
	r.get("/a.ts", "If-Modified-Since: "+since).is(304)
	r.get("/a.ts", `If-None-Match: "2"`, "If-Modified-Since: "+since).whole()
	r.expectRequests(2)
}

func TestStaleEntryIsRevalidatedAndTheNewHeaderIsStored(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if w.Header().Set("Cache-Control", "max-age=0"); req.Header.Get("If-None-Match") != "" {
			w.Header().Set("Cache-Control", "max-age=999")
		}
		files(w, req)
	})
	r.get("/a.ts").whole()
	r.get("/a.ts").whole().field("Cache-Status", "mproxy; fwd=stale; fwd-status=304")
	r.restart()
	r.get("/a.ts").whole().from("disk").field("Cache-Control", "max-age=999")
	r.expectRequests(2)
}

func TestOtherMethodsPassThrough(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		body := fixture.Must(io.ReadAll(req.Body))
		w.WriteHeader(http.StatusCreated)
		_, _ = w.Write(body)
	})
	for _, size := range []int{0, 10, 5 * mib} {
		want := string(fixture.Body("upload", size))
		for _, body := range []io.Reader{strings.NewReader(want), io.MultiReader(strings.NewReader(want))} {
			resp := fixture.Must(r.open("PUT", "/x", body, "Expect: 100-continue"))
			got := string(fixture.Must(io.ReadAll(resp.Body)))
			fixture.Check(t, resp.Body.Close())
			fixture.Equal(t, "echo", fmt.Sprint(resp.StatusCode, got == want, " ", resp.Header.Get("Cache-Status")), "201 true mproxy; fwd=method")
		}
	}
}

func TestRawTargetsReachTheOriginUnchanged(t *testing.T) {
	r := newRig(t, text("ok"))
	for i, target := range []string{"/a%2Fb//c|{d}.ts?t=exp=1~acl=/*&b=%7e+", "//x/y.ts", "/caf\xc3\xa9%2f.ts?", "/a.ts?b=1&a=2&CMCD=x"} {
		r.raw("GET " + target + " HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
		fixture.Equal(t, "target", r.requests()[i], "GET "+target)
	}
	r.raw("GET http://elsewhere.invalid/abs HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
	fixture.Equal(t, "absolute form", r.requests()[4], "GET /abs")
	for _, target := range []string{"/a/..%2fb", `/a\..\b`, "/a/..;/b"} {
		fixture.Equal(t, target, r.raw("GET " + target + " HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")[:12], "HTTP/1.1 400")
	}
	r.expectRequests(5)
}

func TestPipeliningAndHTTP10(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		flush(w)
		_, _ = io.WriteString(w, "<"+req.URL.Path+">")
	})
	got := r.raw("GET /1 HTTP/1.1\r\nHost: h\r\n\r\nGET /2 HTTP/1.0\r\n\r\n")
	if strings.Count(got, "HTTP/1.1 200") != 2 || !strings.Contains(got, "4\r\n</1>\r\n0\r\n\r\n") || !strings.HasSuffix(got, "\r\n\r\n</2>") {
		t.Errorf("got %q", got)
	}
}

func TestOriginsByHostAndPrefix(t *testing.T) {
	echo := func(name string) string {
		s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { text(name+" "+req.RequestURI)(w, req) }))
		t.Cleanup(s.Close)
		return s.URL
	}
	r := newRig(t, nil, func(o *proxy.Options) {
		o.Origins = []proxy.Origin{
			{Prefix: "/vod", URL: echo("vod")}, {Prefix: "/vod/x/", StripPrefix: true, URL: echo("x") + "/base/"}, {Host: "*.tv.example", URL: echo("tv")},
		}
	})
	r.get("/vod/a.ts").says("vod /vod/a.ts")
	r.get("/vod/x/a.ts?q").says("x /base/a.ts?q")
	r.get("/vod/a.ts", "Host: One.TV.example:80").says("tv /vod/a.ts")
	r.get("/vodka/a.ts").is(404)
}

func TestHTTPSOriginWithPrivateCAHostAndSecret(t *testing.T) {
	s := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		text(req.Host+" "+strings.Join(req.Header.Values("X-Secret"), ","))(w, req)
	}))
	defer s.Close()
	roots := x509.NewCertPool()
	roots.AddCert(s.Certificate())
	r := newRig(t, nil, func(o *proxy.Options) {
		o.Origins = []proxy.Origin{
			{URL: s.URL, TLS: &tls.Config{RootCAs: roots}, HostHeader: "example.com", Header: http.Header{"X-Secret": {"ours"}}},
			{Prefix: "/untrusted", URL: s.URL},
		}
	})
	r.get("/a", "X-Secret: theirs").says("example.com ours")
	r.get("/untrusted/a").is(502)
}

func TestSlowOriginIs504AndUnreachable502WhileHitsGoOn(t *testing.T) {
	never, _ := gate(nil)
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/slow.ts" {
			never(w, req)
		}
		files(w, req)
	}, func(o *proxy.Options) { o.OriginTimeout = 500 * time.Millisecond })
	r.get("/a.ts").whole()
	r.get("/slow.ts").is(504)
	r.origin.Close()
	r.get("/b.ts").is(502)
	r.get("/a.ts").whole().from("disk")
}

func TestShutdownLetsAReplyFinish(t *testing.T) {
	pieces := make(chan string)
	r := newRig(t, drip(pieces))
	idle := r.dial()
	resp := fixture.Must(r.open("GET", "/a.ts", nil))
	defer resp.Body.Close()
	stopped, p := make(chan error), r.proxy
	r.proxy = nil
	go func() { stopped <- p.Shutdown(context.Background()) }()
	_, _ = io.ReadAll(idle) // returns once shutdown has begun
	pieces <- "the end"
	close(pieces)
	fixture.Equal(t, "body", string(fixture.Must(io.ReadAll(resp.Body))), "the end")
	fixture.Check(t, <-stopped)
}

func TestAccessLog(t *testing.T) {
	var log lockedBuffer
	r := newRig(t, files, func(o *proxy.Options) { o.AccessLog = &log })
	r.get(`/s1.ts?a="\&token=s3cret`, `CMCD-Session: sid="v1"`)
	r.get(`/s1.ts?a="\&token=s3cret`, "Range: bytes=10-19")
	r.stop()
	var lines []string
	for line := range strings.Lines(log.String()) {
		var l map[string]any
		fixture.Check(t, json.Unmarshal([]byte(line), &l))
		fixture.Must(time.Parse(time.RFC3339, fmt.Sprint(l["time"])))
		url, _, _ := strings.Cut(fmt.Sprint(l["url"]), "redacted-")
		lines = append(lines, fmt.Sprintln(l["sid"], l["viewer"] != "", url, l["range"], l["size"], l["status"], l["tier"]))
	}
	fixture.Equal(t, "log", strings.Join(lines, ""), "v1 true /s1.ts?a=\"\\&token=  50000 200 origin\n<nil> true /s1.ts?a=\"\\&token= bytes=10-19 10 206 disk\n")
}

func TestManifestsAreServedUnchangedEvenIfUnreadable(t *testing.T) {
	for _, body := range []string{"\ufeff#EXTM3U\r\n\r\n#EXT-X-ODD:1\r\n#EXTINF:2\r\na.ts", "<html>oops", "", "#EXTM3U\n" + strings.Repeat("#\n", 9*mib)} {
		newRig(t, text(body)).get("/index.m3u8").is(200).says(body)
	}
}

func TestDamagedBodiesAreFetchedAgain(t *testing.T) {
	r := newRig(t, files)
	targets := []string{"/s1.ts", "/s2.ts", "/s3.ts"}
	for _, target := range targets {
		r.get(target)
	}
	r.stop()
	bodies := fixture.Must(filepath.Glob(r.opts.CacheDir + "/bodies/*/*"))
	fixture.Check(t, os.Truncate(bodies[0], 10))
	fixture.Check(t, os.WriteFile(bodies[1], make([]byte, 50_000), 0o600))
	fixture.Check(t, os.Remove(bodies[2]))
	r.start()
	for _, target := range targets {
		r.get(target).whole().from("origin")
		r.get(target).whole().from("disk")
	}
}
