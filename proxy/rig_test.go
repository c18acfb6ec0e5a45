package proxy_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/policies"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const mib = 1 << 20

// rig is an origin, a proxy in front of it, and a client.
type rig struct {
	t      testing.TB
	opts   proxy.Options
	origin *httptest.Server
	proxy  *proxy.Proxy
	url    string
	client *http.Client
	log    lockedBuffer
	// ahead is how far the clock of the proxy and the origin has been put forward.
	ahead atomic.Int64

	mu   sync.Mutex
	seen []*http.Request
}

type lockedBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (l *lockedBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Write(p)
}

func (l *lockedBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.String()
}

type option func(*proxy.Options)

func policy(name string, disk, memory int64) option {
	return func(o *proxy.Options) {
		o.Cache.DiskSize, o.Cache.MemorySize = disk, memory
		if err := policies.Apply(&o.Cache, name, policies.Defaults()); err != nil {
			panic(err)
		}
	}
}

// newRig starts a proxy in front of handler. By default it stores everything on disk.
func newRig(t testing.TB, handler http.HandlerFunc, options ...option) *rig {
	t.Helper()
	r := &rig{t: t, client: &http.Client{
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       time.Minute,
	}}
	r.origin = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		r.seen = append(r.seen, req.Clone(context.Background()))
		r.mu.Unlock()
		w.Header().Set("Date", r.now().UTC().Format(http.TimeFormat))
		handler(w, req)
	}))
	r.opts = proxy.Options{Origins: []proxy.Origin{{URL: r.origin.URL}}, CacheDir: t.TempDir(), Now: r.now, Logger: slog.New(slog.NewTextHandler(&r.log, nil))}
	policy("lru", 1<<30, 64*mib)(&r.opts)
	for _, o := range options {
		o(&r.opts)
	}
	r.start()
	t.Cleanup(func() {
		r.stop()
		r.origin.CloseClientConnections()
		r.origin.Close()
	})
	return r
}

func (r *rig) now() time.Time { return time.Now().Add(time.Duration(r.ahead.Load())) }

// pass lets time pass.
func (r *rig) pass(d time.Duration) { r.ahead.Add(int64(d)) }

// count returns how many requests to the origin had some text in their method, target or range.
func (r *rig) count(part string) (n int) {
	for _, request := range r.requests() {
		if strings.Contains(request, part) {
			n++
		}
	}
	return n
}

// settle waits until no fetch is running.
func (r *rig) settle() {
	r.t.Helper()
	fixture.Eventually(r.t, "the fetches have ended", func() bool { return proxy.Flying(r.proxy) == 0 })
}

// written waits until the disk has caught up. One that is far behind takes nothing new.
func (r *rig) written() {
	r.t.Helper()
	fixture.Eventually(r.t, "the disk has caught up", func() bool { return proxy.Unwritten(r.proxy) == 0 })
}

func (r *rig) start() {
	p, ln := fixture.Must(proxy.New(r.opts)), fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	r.proxy, r.url = p, "http://"+ln.Addr().String()
	go func() { _ = p.Serve(ln) }()
}

func (r *rig) stop() {
	if r.proxy == nil {
		return
	}
	r.client.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	fixture.Check(r.t, r.proxy.Shutdown(ctx))
	if n := r.proxy.Stats().Panics; n > 0 && !strings.Contains(r.t.Name(), "Panic") {
		r.t.Errorf("%d panics:\n%s", n, r.log.String())
	}
	if !strings.Contains(r.t.Name(), "Panic") {
		// The disk's writer and the memory tier's copier may each finish a moment later.
		err := proxy.Leaks(r.proxy)
		for end := time.Now().Add(5 * time.Second); err != nil && time.Now().Before(end); err = proxy.Leaks(r.proxy) {
			time.Sleep(time.Millisecond)
		}
		fixture.Check(r.t, err)
	}
	r.proxy = nil
}

func (r *rig) restart() {
	r.stop()
	r.start()
}

// requests returns what the origin has been asked, as "METHOD target range".
func (r *rig) requests() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	var list []string
	for _, req := range r.seen {
		list = append(list, strings.TrimSpace(req.Method+" "+req.RequestURI+" "+req.Header.Get("Range")))
	}
	return list
}

func (r *rig) lastHeader() http.Header {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen[len(r.seen)-1].Header
}

func (r *rig) expectRequests(want int) {
	r.t.Helper()
	if got := r.requests(); len(got) != want {
		r.t.Errorf("the origin got %d requests, want %d: %q", len(got), want, got[:min(len(got), 20)])
	}
}

func (r *rig) expectAtMost(what string, most int) {
	r.t.Helper()
	if got := r.requests(); len(got) > most {
		r.t.Errorf("%s: the origin got %d requests, want at most %d: %q", what, len(got), most, got[:min(len(got), 20)])
	}
}

// open sends a request whose headers are given as "Name: value".
func (r *rig) open(method, target string, body io.Reader, headers ...string) (*http.Response, error) {
	req := fixture.Must(http.NewRequest(method, r.url+target, body))
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		req.Header.Add(name, value)
		if name == "Host" {
			req.Host = value
		}
	}
	return r.client.Do(req)
}

type reply struct {
	t      testing.TB
	target string
	status int
	header http.Header
	body   []byte
	err    error
}

func (r *rig) do(method, target string, headers ...string) reply {
	resp, err := r.open(method, target, nil, headers...)
	if err != nil {
		return reply{t: r.t, target: target, err: err}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return reply{r.t, target, resp.StatusCode, resp.Header, body, err}
}

func (r *rig) get(target string, headers ...string) reply {
	return r.do(http.MethodGet, target, headers...)
}

// confirmed gets a target twice, so that its family has had its second opinion.
func (r *rig) confirmed(target string, headers ...string) reply {
	r.get(target, headers...)
	return r.get(target, headers...)
}

// raw sends text on a new connection, and returns all that comes back.
func (r *rig) raw(text string) string {
	c := r.dial()
	fixture.Must(io.WriteString(c, text))
	all, _ := io.ReadAll(c)
	return string(all)
}

func (r *rig) dial() net.Conn {
	c := fixture.Must(net.Dial("tcp", strings.TrimPrefix(r.url, "http://")))
	fixture.Check(r.t, c.SetDeadline(time.Now().Add(30*time.Second)))
	r.t.Cleanup(func() { _ = c.Close() })
	return c
}

// crowd sends n requests at once, calls release when all have reached the proxy,
// and returns the replies.
func (r *rig) crowd(n int, target string, release func()) []reply {
	replies := make([]reply, n)
	var clients sync.WaitGroup
	for i := range replies {
		clients.Go(func() { replies[i] = r.get(target) })
	}
	fixture.Eventually(r.t, "all have joined the fetch", func() bool { return proxy.Joined(r.proxy) == n-1 })
	release()
	clients.Wait()
	return replies
}

func (p reply) is(status int) reply {
	p.t.Helper()
	if p.err != nil || p.status != status {
		p.t.Errorf("%s: status %d, error %v; want %d", p.target, p.status, p.err, status)
	}
	return p
}

func (p reply) has(body []byte) reply {
	p.t.Helper()
	if p.err != nil || !bytes.Equal(p.body, body) {
		p.t.Errorf("%s: status %d, error %v, %d bytes %.60q; want %d bytes %.60q", p.target, p.status, p.err, len(p.body), p.body, len(body), body)
	}
	return p
}

func (p reply) says(text string) reply {
	p.t.Helper()
	return p.has([]byte(text))
}

// whole checks for the body that files serves.
func (p reply) whole() reply {
	p.t.Helper()
	return p.is(200).has(contentOf(p.target))
}

func (p reply) field(name, want string) reply {
	p.t.Helper()
	fixture.Equal(p.t, p.target+" "+name, strings.Join(p.header.Values(name), ", "), want)
	return p
}

// from checks the tier: "disk", "memory" or "origin".
func (p reply) from(want string) reply {
	p.t.Helper()
	fixture.Equal(p.t, p.target+" tier", p.tier(), want)
	return p
}

func (p reply) tier() string {
	if _, tier, hit := strings.Cut(p.header.Get("Cache-Status"), "mproxy; hit; detail="); hit {
		return tier
	}
	return "origin"
}

// contentOf returns the body of a target. A path that starts with a number has
// that many bytes, and any other 50,000.
func contentOf(target string) []byte {
	name, _, _ := strings.Cut(target, "?")
	size, err := strconv.Atoi(strings.Split(name, "/")[1])
	if err != nil {
		size = 50_000
	}
	return fixture.Body(name, size)
}

// files is an origin that serves contentOf, with ranges and an ETag but no lifetime.
func files(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("Etag", `"1"`)
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(w, req, path.Base(req.URL.Path), time.Time{}, bytes.NewReader(contentOf(req.URL.Path)))
}

// with adds headers, given as "Name: value", to a handler's replies.
func with(handler http.HandlerFunc, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		for _, line := range headers {
			name, value, _ := strings.Cut(line, ": ")
			if name == "Date" {
				w.Header().Del(name)
			}
			w.Header().Add(name, value)
		}
		handler(w, req)
	}
}

func text(body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }
}

// gate holds a handler's requests until it is opened.
func gate(handler http.HandlerFunc) (gated http.HandlerFunc, open func()) {
	opened := make(chan struct{})
	return func(w http.ResponseWriter, req *http.Request) {
		select {
		case <-opened:
			handler(w, req)
		case <-req.Context().Done():
		}
	}, sync.OnceFunc(func() { close(opened) })
}

// drip is an origin that sends each piece it is handed at once, until pieces is closed.
func drip(pieces <-chan string, headers ...string) http.HandlerFunc {
	return with(func(w http.ResponseWriter, req *http.Request) {
		for flush(w); ; flush(w) {
			select {
			case piece, more := <-pieces:
				if !more {
					return
				}
				_, _ = io.WriteString(w, piece)
			case <-req.Context().Done():
				return
			}
		}
	}, headers...)
}

func flush(w http.ResponseWriter) { _ = http.NewResponseController(w).Flush() }

func expectNext(t *testing.T, body io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(body, got); err != nil || string(got) != want {
		t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

// livePlaylist lists three segments from first on.
func livePlaylist(first, targetDuration int) string {
	s := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:%d\n#EXT-X-MEDIA-SEQUENCE:%d\n", targetDuration, first)
	for n := first; n < first+3; n++ {
		s += fmt.Sprintf("#EXTINF:%d,\ns%d.ts\n", targetDuration, n)
	}
	return s
}

func status(code int, headers ...string) http.HandlerFunc {
	return with(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }, headers...)
}

// serving is an origin that serves one body, with ranges and conditions by whatever validators it is given.
func serving(body []byte, headers ...string) http.HandlerFunc {
	return with(func(w http.ResponseWriter, req *http.Request) {
		modified, _ := http.ParseTime(w.Header().Get("Last-Modified"))
		if w.Header().Get("Content-Type") == "" {
			w.Header().Set("Content-Type", "application/octet-stream")
		}
		http.ServeContent(w, req, "", modified, bytes.NewReader(body))
	}, headers...)
}

// site is an origin whose handlers, by path, can be changed. The one for "" takes all other paths.
type site struct{ handlers sync.Map }

func (s *site) set(path string, handler http.HandlerFunc) { s.handlers.Store(path, handler) }

func (s *site) serve(w http.ResponseWriter, req *http.Request) {
	handler, ok := s.handlers.Load(req.URL.Path)
	if !ok {
		handler, _ = s.handlers.Load("")
	}
	handler.(http.HandlerFunc)(w, req)
}

func newSite(t testing.TB, options ...option) (*rig, *site) {
	s := &site{}
	s.set("", status(http.StatusNotFound))
	return newRig(t, s.serve, options...), s
}

func rangeOf(first, last int) string { return fmt.Sprintf("Range: bytes=%d-%d", first, last) }
