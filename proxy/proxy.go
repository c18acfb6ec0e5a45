// Package proxy is a caching reverse proxy for HLS and DASH.
//
// A request's way is in Proxy.serve. It is routed and keyed, and its pieces are
// obtained from the cache or from fetches that concurrent viewers share. What is
// kept is decided by package admission; this package and those under it move the bytes.
package proxy

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"net"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"mproxy/internal/descriptors"
	"mproxy/internal/rules"
	"mproxy/proxy/internal/access"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/limit"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/shadow"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
	"mproxy/segments"
)

// Proxy serves viewers from its cache and its origins.
type Proxy struct {
	opts   Options
	live   atomic.Pointer[reloadable]
	server *wire.Server
	store  *store.Store
	facts  *evidence.Table
	filler *fill.Filler
	keptAcrossReloads
	prefetcher *prefetcher      // nil if prefetch is off
	shadows    *shadow.Caches   // nil if savings are off
	peers      *peers.Directory // nil without a fleet
	log        *accessLog
	count      counters
	limits     limit.Table
	// via names this process in the Via field, by which it recognises a loop.
	via string

	// stop ends ctx, and background counts the work that it stops.
	stop                                          context.CancelFunc
	background                                    sync.WaitGroup
	acceptWarnings, guardWarnings, damageWarnings rate.Sometimes
}

// New waits startPatience for the disks' indexes. If another process has them, it waits only for mistakes to show.
const startPatience, mistakePatience = 700 * time.Millisecond, 100 * time.Millisecond

// However small the memory tier is, HTTP/2 origins may fill leastWindows bytes, and the table of facts leastEvidence.
const leastWindows, leastEvidence = 16 << 20, 8 << 20

// New opens the cache and returns a proxy. Shutdown releases it. A disk that is
// full, read-only or failing does not stop it: it is tried again as it runs.
func New(opts Options) (*Proxy, error) {
	opts.setDefaults()
	disks, patience := opts.disks(), startPatience
	if opts.AwaitFolders {
		patience = mistakePatience
	}
	p := &Proxy{
		opts: opts, via: "1.1 mproxy-" + strings.ToLower(rand.Text()[:8]),
		keptAcrossReloads: keptAcrossReloads{caller: upstream.NewCaller(opts.Logger)},
		acceptWarnings:    rate.Sometimes{Interval: 10 * time.Second}, guardWarnings: rate.Sometimes{Interval: 10 * time.Second},
		damageWarnings: rate.Sometimes{Interval: 10 * time.Second},
	}
	p.ctx, p.stop = context.WithCancel(context.Background())
	live, err := p.newReloadable(&opts)
	if err != nil {
		return nil, err
	}
	p.live.Store(live)
	live.routes.ApplyCaps()
	prefetches := live.mayPrefetch()
	p.store, err = store.Open(store.Options{
		Cache: opts.Cache, Disks: disks, AwaitFolders: opts.AwaitFolders, StartPatience: patience,
		Now: opts.Now, Logger: opts.Logger, Panicked: p.reportPanic,
		Index: segments.IndexOptions{Rules: opts.KeyRules, Patterns: opts.Patterns, KeepURLs: prefetches},
	})
	if err != nil {
		return nil, err
	}
	p.windows.Limit, p.windows.Charge = opts.Cache.MemorySize/4+leastWindows, p.store.Memory().Charge
	p.facts = evidence.NewTable(max(opts.Cache.MemorySize/16, leastEvidence))
	if fleet := opts.Fleet; fleet != nil {
		p.peers = peers.NewDirectory(fleet.Name, fleet.Secret, fleet.Announce)
	}
	p.filler = fill.New(fill.Options{
		Peers: p.peers,
		Store: p.store, Facts: p.facts, Caller: p.caller, Trusted: opts.TrustedProxies, Via: p.via,
		Routes:      func() upstream.Routes { return p.live.Load().routes },
		RewriteURLs: opts.RewriteURLs, Now: opts.Now, Logger: opts.Logger, Context: p.ctx, Spawn: p.spawn,
	})
	if prefetches {
		p.prefetcher = newPrefetcher()
	}
	if opts.Savings {
		p.shadows = shadow.New(opts.Cache)
		p.spawn(func() { p.shadows.Run(p.ctx) })
	}
	if opts.AccessLog != nil {
		p.log = newAccessLog(opts.AccessLog, opts.Logger)
	}
	p.server = wire.NewServer(wire.Options{
		Handle: p.handle, Panicked: p.reportPanic, AcceptFailed: p.acceptFailed,
		Timeout: opts.ClientTimeout, MaxConnections: min(opts.MaxConnections, descriptors.ForViewers(descriptors.Limit(), len(disks))),
		Balancers: opts.ProxyProtocol, Logger: opts.Logger,
	})
	return p, nil
}

// Serve accepts viewers from ln until Shutdown, and then returns nil. It outlasts
// a shortage of file descriptors.
func (p *Proxy) Serve(ln net.Listener) error { return p.server.Serve(ln) }

// ServeTLS is Serve over TLS, with HTTP/2 for the viewers who offer it.
func (p *Proxy) ServeTLS(ln net.Listener, config *tls.Config) error {
	return p.server.ServeTLS(ln, config)
}

func (p *Proxy) acceptFailed(err error) {
	p.acceptWarnings.Do(func() { p.opts.Logger.Warn("cannot accept a connection; raise the limit on open files", "error", err) })
	if descriptors.IsShortage(err) {
		p.freeDescriptors()
	}
}

// freeDescriptors closes what is open only for speed: bodies, idle connections to origins, and the idlest viewer's.
func (p *Proxy) freeDescriptors() {
	p.store.CloseOpened()
	p.live.Load().routes.Close()
	p.server.CloseIdlest()
}

// Check reports what is wrong with opts, without opening the cache.
func Check(opts Options) error {
	opts.setDefaults()
	live, err := (&keptAcrossReloads{caller: upstream.NewCaller(opts.Logger)}).newReloadable(&opts)
	if err == nil {
		live.routes.Close()
	}
	return err
}

// reloadable is the part of the options that can change while the proxy runs.
type reloadable struct {
	routes upstream.Routes
	rules  *rules.Set
	// guardedPrefixes are those of the routes that have a guard and a prefix.
	guardedPrefixes []*upstream.Route
}

// keptAcrossReloads is the state that new routes take over from the old ones.
type keptAcrossReloads struct {
	caller  *upstream.Caller
	windows upstream.Windows
	ways    upstream.Ways
	servers upstream.Servers
	// ctx ends when the proxy shuts down.
	ctx     context.Context
	keySets access.KeySets
}

func (l *keptAcrossReloads) newReloadable(opts *Options) (*reloadable, error) {
	origins := make([]upstream.Origin, len(opts.Origins))
	for i := range origins {
		var err error
		if origins[i], err = opts.upstream(&opts.Origins[i], &l.keySets); err != nil {
			return nil, err
		}
	}
	routes, err := upstream.NewRoutes(origins, upstream.Options{
		Now: opts.Now, Logger: opts.Logger, Context: l.ctx, Windows: &l.windows, Servers: &l.servers, Ways: &l.ways, Totals: l.caller.Totals,
	})
	if err != nil {
		return nil, err
	}
	live := &reloadable{routes: routes, guardedPrefixes: slices.DeleteFunc(slices.Clone(routes), func(r *upstream.Route) bool { return r.Guard == nil || r.Prefix == "" })}
	if live.rules, err = rules.Compile(opts.Rules); err != nil {
		return nil, err
	}
	return live, live.bindRules()
}

// Reload applies the origins of opts, all that says how to treat them and their viewers,
// and the disks' budgets. Requests under way keep the old ones. On an error nothing changes.
func (p *Proxy) Reload(opts Options) error {
	opts.setDefaults()
	opts.Now, opts.Logger = p.opts.Now, p.opts.Logger
	live, err := p.newReloadable(&opts)
	if err != nil {
		return err
	}
	if p.prefetcher == nil && live.mayPrefetch() {
		p.opts.Logger.Warn("turning prefetch on needs a restart, or SIGUSR2")
	}
	p.live.Swap(live).routes.Close()
	live.routes.ApplyCaps()
	opts.disks()
	p.store.SetBandwidth(&opts.Cache)
	return nil
}

// Shutdown stops accepting, lets replies finish until ctx ends, cuts the rest, and
// closes the cache.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.server.Shutdown(ctx, p.stop)
	p.background.Wait()
	p.live.Load().routes.Close()
	p.log.close()
	return p.store.Close()
}

// handle serves one request. A panic ends only that request.
func (p *Proxy) handle(r *wire.Request, out wire.Writer) {
	x, _ := exchanges.Get().(*exchange)
	x.Method, x.Host, x.Target, x.Header, x.Peer = r.Method, r.Host, r.Target, r.Header, r.Peer
	x.Body, x.Length, x.Out, x.upgrade = r.Body, r.Length, out, r.Upgrade
	x.start, x.secure, x.nodeName = p.opts.Now(), r.Secure, p.opts.NodeName
	x.Now, x.result = x.start, result{size: -1, tier: TierNone}
	defer func() {
		if r := recover(); r != nil {
			p.reportPanic(r)
			if x.result.status == 0 {
				x.refuse(http.StatusInternalServerError, "internal error")
			} else {
				x.Out.Abort()
			}
		}
		if p.filler.Release(&x.Request); x.counted != nil {
			p.limits.Leave(*x.counted)
		}
		if x.result.tier == TierNone { // The proxy has only now sent a reply of its own.
			x.result.wait = p.opts.Now().Sub(x.start)
		}
		if x.From != nil { // The node that has the viewer counts the reply.
			p.peers.BytesOut.Add(x.result.sent)
		} else if p.count.reply(&x.result); x.Route != nil {
			x.Route.Totals.Replies.Add(1)
			x.Route.Totals.ServedBytes.Add(x.result.sent)
		}
		p.log.record(x, p.opts.Now)
		x.matches.Reset()
		*x = exchange{fields: x.fields, matches: x.matches}
		exchanges.Put(x)
	}()
	p.serve(x)
}

func (p *Proxy) reportPanic(value any) {
	p.count.panics.Add(1)
	p.opts.Logger.Error("a request ended in a panic; please report it", "panic", value, "stack", string(debug.Stack()))
}

// serve is a request's way through the proxy.
func (p *Proxy) serve(x *exchange) {
	if p.opts.Challenge != nil && x.answerChallenge(p.opts.Challenge) {
		return
	}
	if !p.accept(x) {
		return
	}
	if x.isPreflight() && len(x.corsOrigins) > 0 {
		x.answerPreflight()
		return
	}
	if x.upgrade != nil {
		p.relayWebSocket(x)
		return
	}
	first := p.filler.Locate(&x.Request)
	if x.isPreflight() && x.guard != nil {
		p.relayPreflight(x)
		return
	}
	p.prefetchAhead(&x.Request, first)
	src, err := p.filler.Open(&x.Request, first)
	if descriptors.IsShortage(err) {
		p.freeDescriptors()
	}
	switch {
	case err != nil && x.From != nil:
		p.failPeer(x, err)
	case err != nil:
		x.fail(err)
	case x.From != nil:
		p.prefetchHinted(&x.Request, src.Object)
		p.answerPeer(x, &src)
	default:
		p.prefetchHinted(&x.Request, src.Object)
		p.answerViewer(x, &src)
	}
}

// answerViewer adds to a source what is particular to its viewer, and sends it.
func (p *Proxy) answerViewer(x *exchange, src *fill.Source) {
	if p.peers != nil {
		p.peers.NoteOwnViewer(x.Place.Title, x.Now)
	}
	if x.grant.Carries() && !x.carry(p.filler, src) {
		x.refuse(http.StatusServiceUnavailable, "no memory is free for this manifest")
		return
	}
	x.localCookies(src)
	p.reply(x, src)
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
