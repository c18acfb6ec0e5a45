// Package proxy is a caching reverse proxy for HLS and DASH.
//
// A request's way is in Proxy.serve. It is routed and keyed, and its piece is
// obtained from the cache or from a fetch that concurrent viewers share. What is
// kept is decided by package admission; this package moves the bytes.
package proxy

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"mproxy/internal/httpcache"
	"mproxy/internal/signing"
	"mproxy/segments"
)

// Proxy serves viewers from its cache and its origins.
type Proxy struct {
	opts       Options
	live       atomic.Pointer[reloadable]
	prefetcher *prefetcher // nil if prefetch is off
	cache      *cache
	cors       corsTable
	log        *accessLog
	count      counters
	started    time.Time
	// via names this process in the Via field, by which it recognises a loop.
	via string

	server server
	// ctx ends when the proxy shuts down, and background counts the work that it stops.
	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	// parsing bounds the manifests being parsed at once.
	parsing                          chan struct{}
	originWarnings, manifestWarnings rate.Sometimes
}

// New opens the cache and returns a proxy. Shutdown releases it. A disk that is
// full, read-only or failing does not stop it: it is tried again as it runs.
func New(opts Options) (*Proxy, error) {
	opts.setDefaults()
	live, err := newReloadable(&opts)
	if err != nil {
		return nil, err
	}
	p := &Proxy{
		opts: opts, started: time.Now(), via: "1.1 mproxy-" + strings.ToLower(rand.Text()[:8]),
		parsing: make(chan struct{}, 2), cors: newCORSTable(),
		originWarnings: rate.Sometimes{Interval: 10 * time.Second}, manifestWarnings: rate.Sometimes{Interval: time.Minute},
	}
	p.live.Store(live)
	if opts.Prefetch {
		p.prefetcher = newPrefetcher()
	}
	p.cache = newCache(&p.opts)
	if opts.usesDisk() {
		if err = p.cache.openDisk(&p.opts); isDiskTrouble(err) {
			opts.Logger.Error("cannot use the cache folder; serving without it meanwhile", "error", err)
		} else if err != nil {
			return nil, errors.Join(err, p.cache.close())
		}
	}
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.background.Go(func() { p.cache.keepUp(p.ctx, &p.opts, err != nil && p.cache.currentDisk() == nil) })
	if opts.AccessLog != nil {
		p.log = newAccessLog(opts.AccessLog, opts.Logger)
	}
	p.server.init(p)
	return p, nil
}

// Check reports what is wrong with opts, without opening the cache.
func Check(opts Options) error {
	opts.setDefaults()
	_, err := newReloadable(&opts)
	return err
}

// reloadable is the part of the options that can change while the proxy runs.
type reloadable struct {
	routes      routes
	corsOrigins []string
	signingKeys []string
}

func newReloadable(opts *Options) (*reloadable, error) {
	rs, err := newRoutes(opts.Origins, opts.OriginTimeout)
	return &reloadable{rs, opts.CORSOrigins, opts.SigningKeys}, err
}

// withoutToken is for an operator, who needs no signature but may paste a URL that has one.
func (r *reloadable) withoutToken(target string) string {
	if len(r.signingKeys) == 0 {
		return target
	}
	return signing.Strip(target)
}

// Reload applies the origins, their timeout, the disk's budget, the CORS origins and the
// signing keys of opts. Requests under way keep the old ones. On an error nothing changes.
func (p *Proxy) Reload(opts Options) error {
	opts.setDefaults()
	live, err := newReloadable(&opts)
	if err != nil {
		return err
	}
	p.live.Swap(live).routes.close()
	p.cache.mu.Lock()
	defer p.cache.unlock()
	p.cache.controller.SetBandwidth(opts.Cache.Bandwidth, opts.Cache.WriteBandwidth)
	return nil
}

// Shutdown stops accepting, lets replies finish until ctx ends, cuts the rest, and
// closes the cache.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.server.shutdown(ctx, p.stop)
	p.background.Wait()
	p.live.Load().routes.close()
	p.log.close()
	return p.cache.close()
}

// Purge drops every cached object and running fetch whose path and query start
// with prefix, or equal it if exact is set. It returns the number of bodies
// dropped, once a restart cannot bring them back.
func (p *Proxy) Purge(ctx context.Context, prefix string, exact bool) (int, error) {
	prefix = p.opts.KeyRules.Split(p.live.Load().withoutToken(prefix)).Key
	p.cors.answers.Purge()
	return p.cache.purge(ctx, prefix, func(key string) bool {
		key, _, _ = strings.Cut(key, exactMark)
		return !exact || key == prefix
	})
}

// handle serves one request. A panic ends only that request.
func (p *Proxy) handle(x *exchange) {
	x.start = time.Now()
	x.now, x.result = x.start, result{size: -1, tier: TierNone}
	defer func() {
		if r := recover(); r != nil {
			p.reportPanic(r)
			if x.result.status == 0 {
				x.refuse(http.StatusInternalServerError, "internal error")
			} else {
				x.out.abort()
			}
		}
		p.count.reply(&x.result)
		p.log.record(x)
	}()
	p.serve(x)
}

func (p *Proxy) reportPanic(value any) {
	p.count.panics.Add(1)
	p.opts.Logger.Error("a request ended in a panic; please report it", "panic", value, "stack", string(debug.Stack()))
}

// serve is a request's way through the proxy.
func (p *Proxy) serve(x *exchange) {
	if status, problem := p.accept(x); status != 0 {
		x.refuse(status, problem)
		return
	}
	if x.isPreflight() {
		x.answerPreflight()
		return
	}
	first := p.locate(&x.request)
	if reason := x.bypass(); reason != "" {
		p.pass(x, reason)
		return
	}
	p.prefetchAhead(&x.request, first)
	src, err := p.obtain(&x.request, first, nil)
	switch {
	case errors.Is(err, errNotCached) && x.directives.OnlyIfCached:
		x.refuse(http.StatusGatewayTimeout, "not cached")
	case errors.Is(err, errNotCached), errors.Is(err, errUnusable):
		p.pass(x, "miss")
	case err != nil:
		p.refuseForOrigin(x, err)
	default:
		p.prefetchHinted(&x.request, src.object)
		p.reply(x, &src)
	}
}

// accept reads a request and routes it, or returns the status that refuses it.
func (p *Proxy) accept(x *exchange) (status int, problem string) {
	cmcd, live := x.scan(), p.live.Load()
	x.corsOrigins = live.corsOrigins
	var unsigned error
	if len(live.signingKeys) > 0 { // first, so that no token can reach the log
		x.target, unsigned = signing.Verify(x.target, live.signingKeys, x.start)
	}
	x.address = x.viewerAddress(p.opts.TrustedProxies)
	switch {
	case !strings.HasPrefix(x.target, "/") || x.method == http.MethodConnect:
		return http.StatusBadRequest, "the request target must be a path"
	case hasDotSegment(x.target) || strings.ContainsAny(x.target, "# "):
		return http.StatusBadRequest, `the path may not have ".", ".." or a fragment`
	case errors.Is(x.spanErr, httpcache.ErrTooManyRanges):
		return http.StatusRequestedRangeNotSatisfiable, x.spanErr.Error()
	case unsigned != nil && !x.isPreflight():
		return http.StatusForbidden, unsigned.Error()
	case x.via && strings.Contains(x.get("Via"), p.via):
		return http.StatusLoopDetected, "the origin leads back to this proxy"
	}
	if x.route = live.routes.find(x.host, x.target); x.route == nil {
		return http.StatusNotFound, "no origin is configured for this host and path"
	}
	x.Target = p.opts.KeyRules.Split(x.target)
	x.cmcd = segments.ParseCMCD(cmcd, x.CMCD)
	address := x.address.As16()
	x.client = segments.ClientOf(x.cmcd.Session, string(address[:]), string(x.header.UserAgent()))
	if p.opts.IgnoreClientRefresh {
		x.directives.NoCache, x.directives.MaxAge, x.directives.MinFresh = false, httpcache.Absent, httpcache.Absent
	}
	return 0, ""
}

// bypass returns the Cache-Status reason for which a request skips the cache, if any.
func (x *exchange) bypass() string {
	switch {
	case x.method != http.MethodGet && x.method != http.MethodHead:
		return "method"
	case x.place.Kind == segments.Key:
		return "bypass"
	case x.guarded, x.body != nil, errors.Is(x.spanErr, httpcache.ErrSeveralRanges):
		return "request"
	}
	return ""
}

// spawn runs work that outlives a request. A panic ends only that work.
func (p *Proxy) spawn(work func()) {
	p.background.Go(func() {
		defer func() {
			if r := recover(); r != nil {
				p.reportPanic(r)
			}
		}()
		work()
	})
}
