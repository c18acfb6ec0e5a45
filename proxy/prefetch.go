package proxy

import (
	"net/http"
	"runtime"
	"strings"
	"sync"

	"mproxy/internal/httpcache"
	"mproxy/internal/lru"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

const (
	// maxPrefetches bounds the prefetches in progress. Pieces that have arrived wait in the controller's live
	// edge, which bounds their bytes.
	maxPrefetches = 16
	// A viewer's depth is how many pieces are fetched ahead of it. The depth doubles, up to maxDepth, when the
	// viewer has to wait for a prefetched piece, and otherwise falls.
	maxDepth = 8
	// No prefetch starts while busyOrigin fetches are running for every two cores.
	busyOrigin = 64
	// Prefetching for a title backs off once fewer than half of its last few dozen prefetches were used. One in
	// probeEvery is then still made, to see whether that has changed.
	scoreKept, scoreGrace, probeEvery = 0.97, 12, 8
	// maxRemembered bounds each table of pieces, titles and viewers.
	maxRemembered = 20_000
)

// prefetcher decides how far ahead to fetch.
type prefetcher struct {
	mu       sync.Mutex
	underWay map[segments.ID]bool
	// awaited maps each prefetched piece that has not been requested yet to the score that its request will raise.
	awaited *lru.Table[segments.ID, *score]
	scores  *lru.Table[segments.ID, *score] // by title
	depths  *lru.Table[segments.ID, int]    // by client and file
}

// score counts, with decay, how many of a title's prefetches were started and how many were used.
type score struct {
	started, used float64
	declined      int
}

func newPrefetcher() *prefetcher {
	return &prefetcher{
		underWay: map[segments.ID]bool{},
		awaited:  lru.New[segments.ID, *score](maxRemembered, nil), scores: lru.New[segments.ID, *score](maxRemembered, nil), depths: lru.New[segments.ID, int](maxRemembered, nil),
	}
}

// arrived notes a viewer's request, and returns how many pieces to fetch ahead of it.
func (pf *prefetcher) arrived(r *fill.Request, id segments.ID, cached bool) int {
	pf.mu.Lock()
	defer pf.mu.Unlock()
	s, prefetched := pf.awaited.Peek(id)
	if prefetched {
		s.used++
		pf.awaited.Remove(id)
	}
	viewer := r.Client.ID.With(r.Place.File)
	depth, _ := pf.depths.Get(viewer)
	if prefetched && !cached {
		depth = min(2*depth+2, maxDepth)
	} else {
		depth = max(depth-1, 1)
	}
	pf.depths.Add(viewer, depth)
	return depth
}

// permit reports whether a prefetch may start. It refuses if the piece is already being prefetched, if too many
// prefetches are running, or if the title's prefetches are being wasted. If it returns true, the caller must call
// finish.
func (pf *prefetcher) permit(title, id segments.ID) bool {
	pf.mu.Lock()
	defer pf.mu.Unlock()
	if pf.underWay[id] || len(pf.underWay) == maxPrefetches {
		return false
	}
	s, known := pf.scores.Get(title)
	if !known {
		s = &score{}
		pf.scores.Add(title, s)
	}
	if s.started-scoreGrace > 2*s.used {
		s.declined++
		if s.declined%probeEvery != 0 {
			return false
		}
	}
	pf.underWay[id] = true
	s.started, s.used = s.started*scoreKept+1, s.used*scoreKept
	pf.awaited.Add(id, s)
	return true
}

func (pf *prefetcher) finish(id segments.ID) {
	pf.mu.Lock()
	defer pf.mu.Unlock()
	delete(pf.underWay, id)
}

// prefetchAhead fetches the pieces that follow a viewer's request, as named by the player's CMCD data or by the
// manifest.
func (p *Proxy) prefetchAhead(r *fill.Request, first object.Piece) {
	if p.prefetcher == nil || !r.Rules.Prefetch.Value || r.Method != http.MethodGet || r.Bypass != object.Cached || !r.Place.Kind.IsMedia() {
		return
	}
	target := withoutCMCD(r.Target)
	_, query, _ := strings.Cut(target, "?")
	next, head := p.store.Next(r.Place, query, maxDepth), p.store.Head(first.Base)
	depth := p.prefetcher.arrived(r, first.ID(), p.store.Presence(first).Stored)
	switch {
	case len(r.CMCD.Next) > 0 && !r.Ranged:
		p.prefetchReferences(r, r.CMCD.Next[:min(len(r.CMCD.Next), object.MaxHints)], "")
	case first.Block != object.Whole && head != nil && r.Span.First >= 0 && r.Span.Last < head.Size-1:
		last := r.Span.Last / segments.BlockSize
		for block := last + 1; block <= min(last+int64(depth), (head.Size-1)/segments.BlockSize); block++ {
			p.prefetch(r, target, httpcache.Range{First: block * segments.BlockSize, Last: (block+1)*segments.BlockSize - 1})
		}
	case syntax.Path(r.Key) != syntax.Path(target) && !r.Ranged: // the listed paths lack this viewer's token
	default:
		for _, target := range next[:min(len(next), depth)] {
			p.prefetch(r, target, httpcache.Whole)
		}
	}
}

func withoutCMCD(target string) string { return segments.KeyRules{}.Split(target).Key }

// prefetchHinted follows the hints that came with a response. They are stored with it,
// so those of a prefetched response fire only when a viewer gets it.
func (p *Proxy) prefetchHinted(r *fill.Request, o *object.Object) {
	if p.prefetcher != nil && r.Rules.Prefetch.Value && o.Hints != "" && r.Method == http.MethodGet {
		_, query, _ := strings.Cut(withoutCMCD(r.Target), "?")
		p.prefetchReferences(r, strings.Split(o.Hints, "\n"), query)
	}
}

// prefetchReferences prefetches each reference, adding query to any that has none of its own.
func (p *Proxy) prefetchReferences(r *fill.Request, references []string, query string) {
	for _, reference := range references {
		if target, ok := r.Resolve(reference); ok {
			if query != "" && !strings.Contains(target, "?") {
				target += "?" + query
			}
			p.prefetch(r, target, httpcache.Whole)
		}
	}
}

// prefetch starts to fetch media from the same origin as the viewer's request, if that is likely to be useful and
// there is spare capacity.
func (p *Proxy) prefetch(viewer *fill.Request, target string, span httpcache.Range) {
	if !strings.HasPrefix(target, "/") || !isSendable(target) || viewer.Rules.Origin.Value == "" && p.live.Load().route(viewer.Host, target) != viewer.Route {
		return
	}
	r := viewer.Like(viewer.Route.Guard.Strip(target), decide.ToPrefetch, p.opts.Now())
	if r.From = viewer.From; p.filler.Owner(r) != nil { // The node that has the title sees this viewer too.
		return
	}
	if r.From = nil; span != httpcache.Whole {
		r.Span, r.Ranged = span, true
	}
	first := p.filler.Locate(r)
	presence := p.store.Presence(first)
	canStart := !presence.Stored && !presence.Fetching && presence.Spare && presence.Flights < busyOrigin*max(runtime.GOMAXPROCS(0)/2, 1) &&
		new(p.filler.State(r)).WorthPrefetching()
	// A player could name a whole film, so no more than a block of one is fetched.
	if r.Place.File == 0 && span == httpcache.Whole && r.Place.Kind == segments.Media {
		r.Span, r.Ranged, first.Block = httpcache.Range{Last: segments.BlockSize - 1}, true, 0
	}
	if !canStart || !r.Place.Kind.IsMedia() || !p.prefetcher.permit(viewer.Route.Scope.With(viewer.Place.Title), first.ID()) {
		return
	}
	p.count.prefetches.Add(1)
	p.spawn(func() {
		defer p.prefetcher.finish(first.ID())
		_, _, _ = p.load(p.ctx, r, first) // any error will recur on the viewer's own request, and is handled there
	})
}
