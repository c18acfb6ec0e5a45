package proxy_test

// These are the faults that come of sharing the cache's state.

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"mproxy/admission"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const hour = "Cache-Control: max-age=3600"

func TestASlowReadDoesNotBringAnOldBodyBack(t *testing.T) {
	var slow atomic.Bool
	reading, resume := make(chan struct{}), make(chan struct{})
	r, s := newSite(t, policy("lru+lru", 1<<30, 16*mib), func(o *proxy.Options) {
		o.DiskFault = func(write bool) error {
			if !write && slow.Swap(false) {
				close(reading)
				<-resume
			}
			return nil
		}
	})
	s.set("", with(text("old"), hour))
	r.get("/s1.ts")
	r.restart()
	slow.Store(true)
	var waiter sync.WaitGroup
	waiter.Go(func() { r.get("/s1.ts").is(200) })
	<-reading
	s.set("", with(text("new"), hour))
	r.do("PUT", "/s1.ts").is(200)
	r.get("/s1.ts").says("new")
	s.set("/big.ts", serving(fixture.Body("big", mib), hour))
	for n := range 20 { // push the new body out of memory, where the old would find it in the way
		r.get(fmt.Sprint("/big.ts?", n))
	}
	close(resume)
	waiter.Wait()
	r.get("/s1.ts").says("new")
}

func TestAFullMemoryTierStillSharesFetches(t *testing.T) {
	const segments, viewers, size = 48, 3, 2 * mib
	body := fixture.Body("s", size)
	headers, releaseHeaders := gate(func(http.ResponseWriter, *http.Request) {})
	rest, releaseRest := gate(text(string(body)))
	r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
		if !strings.Contains(req.URL.Path, "burst") {
			_, _ = w.Write(body)
			return
		}
		headers(w, req)
		flush(w)
		rest(w, req)
	}, fmt.Sprint("Content-Length: ", size), hour), policy("none+lru", 0, 128*mib))
	for n := range 70 {
		r.get(fmt.Sprintf("/fill/s%d.ts", n))
	}
	var begun, ended sync.WaitGroup
	begun.Add(segments * viewers)
	for n := range segments * viewers {
		ended.Go(func() {
			resp := fixture.Must(r.open("GET", fmt.Sprintf("/burst%d/s1.ts", n%segments), nil))
			defer resp.Body.Close()
			begun.Done()
			fixture.Equal(t, "bytes", fixture.Must(io.Copy(io.Discard, resp.Body)), size)
		})
	}
	fixture.Eventually(t, "all have joined", func() bool { return proxy.Joined(r.proxy) == segments*(viewers-1) })
	releaseHeaders()
	begun.Wait()
	releaseRest()
	ended.Wait()
	fixture.Equal(t, "origin requests", r.count("burst"), segments)
}

func TestWhatAnHTTP2OriginMayBufferIsCountedAndBounded(t *testing.T) {
	const viewers = 40
	var http2 atomic.Int32
	origin := httptest.NewUnstartedServer(with(func(w http.ResponseWriter, req *http.Request) {
		http2.Add(int32(req.ProtoMajor - 1))
		drip(nil)(w, req)
	}, "Cache-Control: no-store"))
	origin.EnableHTTP2 = true
	origin.StartTLS()
	t.Cleanup(origin.Close)
	roots := x509.NewCertPool()
	roots.AddCert(origin.Certificate())
	r := newRig(t, nil, func(o *proxy.Options) {
		o.Origins = []proxy.Origin{{URL: origin.URL, TLS: &tls.Config{RootCAs: roots}}}
	})
	for n := range viewers {
		resp := fixture.Must(r.open("GET", fmt.Sprintf("/film%d.mp4", n), nil))
		defer resp.Body.Close()
	}
	fixture.Equal(t, "responses over HTTP/2", http2.Load(), 32)
	fixture.Equal(t, "memory", r.proxy.Stats().MemoryBytes, 32*mib)
	origin.CloseClientConnections()
	fixture.Eventually(t, "it is given back", func() bool { return r.proxy.Stats().MemoryBytes == 0 })
}

// failingDisk returns an option under which the disk gives whatever error is stored.
func failingDisk() (option, *atomic.Pointer[syscall.Errno]) {
	var failure atomic.Pointer[syscall.Errno]
	return func(o *proxy.Options) {
		o.DiskFault = func(bool) error {
			if errno := failure.Load(); errno != nil {
				return *errno
			}
			return nil
		}
	}, &failure
}

func TestWhatIsPurgedOrChangedWhileTheDiskIsAwayStaysGone(t *testing.T) {
	fault, failure := failingDisk()
	r, s := newSite(t, fault)
	s.set("", with(text("old"), hour))
	for _, target := range []string{"/purged/s1.ts", "/put/s1.ts", "/kept/s1.ts"} {
		r.get(target)
	}
	r.stop()
	failure.Store(new(syscall.ENOSPC))
	r.start()
	s.set("", with(text("new"), hour))
	if _, err := r.proxy.Purge(t.Context(), "/purged/", false); err == nil {
		t.Error("a purge that a restart would undo reported success")
	}
	r.do("PUT", "/put/s1.ts")

	r.pass(time.Minute)
	fixture.Eventually(t, "a failed try is logged", func() bool { return strings.Contains(r.log.String(), "still cannot use") })
	fixture.Equal(t, "claims to be usable", strings.Contains(r.log.String(), "usable again"), false)
	failure.Store(nil)
	r.pass(time.Minute)
	fixture.Eventually(t, "the disk is back", func() bool { return strings.Contains(r.log.String(), "usable again") })
	r.get("/kept/s1.ts").says("old").from("disk")
	r.get("/purged/s1.ts").says("new")
	r.get("/put/s1.ts").says("new")
}

func TestAChangeInvalidatesBlocksAndRangesAfterARestart(t *testing.T) {
	r, s := newSite(t)
	s.set("", with(edition("old", oldFilm), hour))
	r.get("/film.mp4", "Range: bytes=-100")
	r.get("/film.mp4", rangeOf(5*mib, 5*mib+99))
	r.settle()
	r.restart()
	s.set("", with(edition("new", newFilm), hour))
	r.do("PUT", "/film.mp4").is(200)
	r.get("/film.mp4", "Range: bytes=-100").has(newFilm[len(newFilm)-100:])
	r.get("/film.mp4", rangeOf(5*mib, 5*mib+99)).has(newFilm[5*mib:][:100])
}

func echoSite(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		with(next, "Access-Control-Allow-Origin: "+req.Header.Get("Origin"), "Vary: Origin")(w, req)
	}
}

func TestAHitDoesNotWaitForAHungCORSProbe(t *testing.T) {
	const a, b = "https://a.example", "https://b.example"
	r, s := newSite(t, func(o *proxy.Options) { o.OriginTimeout = time.Hour })
	s.set("", echoSite(files))
	for _, target := range []string{"/v/s1.ts", "/v/s2.ts", "/w/s1.ts"} {
		r.get(target, "Origin: "+a)
	}
	r.get("/v/s1.ts", "Origin: "+b)
	hung, _ := gate(nil)
	s.set("", hung)
	r.pass(time.Hour) // so that what was learnt is due to be asked again
	r.get("/v/s2.ts", "Origin: "+b).whole().field("Access-Control-Allow-Origin", b)
	r.get("/w/s1.ts", "Origin: "+b).whole().field("Access-Control-Allow-Origin", b)
	r.get("/v/s1.ts", "Origin: https://new.example").whole().field("Access-Control-Allow-Origin", "")
	r.get("/v/s1.ts").whole().field("Vary", "Origin")
}

// brittle is a policy that panics once when it is told to.
type brittle struct {
	admission.Policy
	armed *atomic.Bool
}

func (b brittle) Removed(s *admission.Segment) {
	b.Policy.Removed(s)
	if b.armed.Swap(false) {
		panic("a fault in a policy")
	}
}

func TestAPanicUnderTheLockHangsNobody(t *testing.T) {
	for name, act := range map[string]func(r *rig){
		"purge":  func(r *rig) { _, _ = r.proxy.Purge(t.Context(), "/", false) },
		"pin":    func(r *rig) { _, _ = r.proxy.Warm(t.Context(), "", "/s1.ts", 0, 0, proxy.WarmPin) },
		"change": func(r *rig) { r.do("PUT", "/s1.ts") },
	} {
		t.Run(name, func(t *testing.T) {
			var armed atomic.Bool
			r := newRig(t, files, func(o *proxy.Options) {
				sound := o.Cache.Disk
				o.Cache.Disk = func(t *admission.Tier) admission.Policy { return brittle{sound(t), &armed} }
			})
			r.get("/s1.ts")
			armed.Store(true)
			func() {
				defer func() { _ = recover() }()
				act(r)
			}()
			fixture.Equal(t, "it has panicked", armed.Load(), false)
			r.get("/s2.ts").whole()
			r.get("/s2.ts").whole().from("disk")
		})
	}
}

func TestADamagedOrEmptiedFolderGivesAnEmptyCache(t *testing.T) {
	r := newRig(t, files)
	for n := range 3 {
		r.get(fmt.Sprintf("/s%d.ts", n))
		r.restart()
	}
	r.stop()
	for _, table := range fixture.Must(filepath.Glob(r.opts.CacheDir + "/catalogue/*.sst")) {
		fixture.Check(t, os.Truncate(table, 10))
	}
	r.start()
	r.get("/s1.ts").whole().from("origin")
	r.written()
	for _, entry := range fixture.Must(filepath.Glob(r.opts.CacheDir + "/*")) {
		fixture.Check(t, os.RemoveAll(entry))
	}
	r.get("/s2.ts").whole()
	r.restart()
	r.get("/s1.ts").whole()
	r.get("/s1.ts").whole().from("disk")
}

func TestEndToEndFieldsReachTheOriginByteForByte(t *testing.T) {
	for _, http2 := range []bool{false, true} {
		r := newRig(t, with(files, "Cache-Control: private"))
		r.overTLS(http2)
		for _, line := range []string{
			`Cookie: a=1; auth={"uid":7}; b=2`, `Cookie: session="a\054b"`, `Cookie: a="x y"`, "Cookie: flag; =; é=ü",
			"Content-Type: Odd/Type ;x", "User-Agent: a  b", "Authorization: Basic  eA==", "X-Empty: ", "Accept-Encoding: BR;q=1 , x",
		} {
			r.get("/page", line)
			name, value, _ := strings.Cut(line, ": ")
			fixture.Equal(t, name, fmt.Sprintf("%q", r.lastHeader()[name]), fmt.Sprintf("%q", []string{value}))
		}
	}
}

func TestAViewersErrorIsNotTheOrigins(t *testing.T) {
	backup := httptest.NewServer(text("backup"))
	defer backup.Close()
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		_, _ = io.Copy(io.Discard, req.Body)
		text("main")(w, req)
	}, func(o *proxy.Options) {
		o.Origins[0].Backups, o.ClientTimeout = []string{backup.URL}, 300*time.Millisecond
	})
	const end = "Host: h\r\nConnection: close\r\n\r\n"
	for request, want := range map[string]string{
		"POST /x HTTP/1.1\r\nDevice Id: 7\r\n" + end:                                      "200",
		"GET /a\x01b HTTP/1.1\r\n" + end:                                                  "400",
		"POST /x HTTP/1.1\r\nTransfer-Encoding: chunked\r\n" + end + "1\r\na\r\nzz\r\n":   "400",
		"POST /x HTTP/1.1\r\nContent-Length: 99999\r\n" + end + strings.Repeat("x", 9000): "408",
	} {
		for range 2 {
			fixture.Equal(t, request[:min(len(request), 50)], r.raw(request)[9:12], want)
		}
	}
	r.overTLS(true)
	stalled, unblock := io.Pipe()
	defer unblock.Close()
	resp := fixture.Must(r.open("POST", "/x", stalled))
	defer resp.Body.Close()
	fixture.Equal(t, "a stalled HTTP/2 upload", resp.StatusCode, http.StatusRequestTimeout)
	r.get("/y").says("main")
	fixture.Equal(t, "failures", r.proxy.Stats().OriginFailures, 0)
}

func TestADroppedRequestIsSentOnceMoreAtMost(t *testing.T) {
	const idle = 20
	var together sync.WaitGroup
	together.Add(idle)
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/drop.ts" {
			panic(http.ErrAbortHandler)
		}
		together.Done()
		together.Wait()
		files(w, req)
	})
	var viewers sync.WaitGroup
	for n := range idle {
		viewers.Go(func() { r.get(fmt.Sprintf("/s%d.ts", n)) })
	}
	viewers.Wait()
	r.get("/drop.ts").is(502)
	fixture.Equal(t, "requests", r.count("drop"), 2)
}

func TestA304HasTheETagOfThe200ThatItStandsFor(t *testing.T) {
	r := newRig(t, with(text(finished+strings.Repeat("# padding\n", 300)), `Etag: "1"`))
	for encoding, etag := range map[string]string{"gzip": `W/"1"`, "identity": `"1"`} {
		r.get("/i.m3u8", "Accept-Encoding: "+encoding).field("Etag", etag)
		r.get("/i.m3u8", "Accept-Encoding: "+encoding, "If-None-Match: "+etag).is(304).field("Etag", etag)
	}
}

func TestInterimResponsesArePassedOnAndNotStored(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		status(http.StatusEarlyHints, "Link: </a.css>; rel=preload")(w, req)
		w.Header().Del("Link")
		files(w, req)
	})
	for _, c := range [][2]string{{"GET /9/s1.ts HTTP/1.1", "103"}, {"GET /9/s1.ts HTTP/1.1", "200"}, {"POST /9/x HTTP/1.1", "103"}, {"GET /9/s2.ts HTTP/1.0", "200"}} {
		replies := bufio.NewReader(strings.NewReader(r.raw(c[0] + "\r\nHost: h\r\nConnection: close\r\n\r\n")))
		first := fixture.Must(http.ReadResponse(replies, nil))
		fixture.Equal(t, c[0], first.Status[:3], c[1])
		if c[1] == "103" {
			fixture.Equal(t, "hint", first.Header.Get("Link"), "</a.css>; rel=preload")
			fixture.Equal(t, "then", fixture.Must(http.ReadResponse(replies, nil)).StatusCode, 200)
		}
	}
}
