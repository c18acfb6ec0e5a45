package proxy

import (
	"net/http"
	"slices"
	"strings"
	"sync"

	"mproxy/admission"
	"mproxy/internal/httpcache"
	"mproxy/internal/lru"
	"mproxy/segments"
)

// Akamai's origin-assist fields.
const (
	assistEnabled = "Cdn-Origin-Assist-Prefetch-Enabled"
	assistRequest = "Cdn-Origin-Assist-Prefetch-Request"
	assistPath    = "Cdn-Origin-Assist-Prefetch-Path"
)

const (
	// maxPrefetches bounds those under way. What has arrived waits at the controller's
	// edge, which bounds its bytes.
	maxPrefetches = 16
	// A viewer who has to wait doubles its depth up to maxDepth, and one who does not lowers it.
	maxDepth = 8
	// No prefetch starts while this many fetches are running.
	busyOrigin = 64
	// A title backs off once under half of its last few dozen prefetches were used.
	// It then tries one in eight, to see whether that has changed.
	scoreKept, scoreGrace, probeEvery = 0.97, 12, 8
	maxHints                          = 4
)

// prefetcher decides how far ahead to fetch.
type prefetcher struct {
	mu       sync.Mutex
	underWay map[segments.ID]bool
	// awaited has the score that each prefetched piece will add to, once it is asked for.
	awaited *lru.Table[segments.ID, *score]
	scores  *lru.Table[segments.ID, *score] // by title
	depths  *lru.Table[segments.ID, int]    // by client and file
}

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
func (pf *prefetcher) arrived(r *request, id segments.ID, cached bool) int {
	pf.mu.Lock()
	defer pf.mu.Unlock()
	s, awaited := pf.awaited.Peek(id)
	if awaited {
		s.used++
		pf.awaited.Remove(id)
	}
	viewer := r.client.ID.With(r.place.File)
	depth, _ := pf.depths.Get(viewer)
	if awaited && !cached {
		depth = min(2*depth+2, maxDepth)
	} else {
		depth = max(depth-1, 1)
	}
	pf.depths.Add(viewer, depth)
	return depth
}

// permit lets a prefetch start, unless it has already, too many have, or the title's
// are being wasted. One that it permits must be finished.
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
		if s.declined++; s.declined%probeEvery != 0 {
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

// prefetchAhead fetches what follows a viewer's request, by its player's word or by the manifest.
func (p *Proxy) prefetchAhead(r *request, first piece) {
	if p.prefetcher == nil || r.method != http.MethodGet || !r.place.Kind.IsMedia() {
		return
	}
	c, own := p.cache, withoutCMCD(r.target)
	_, query, _ := strings.Cut(own, "?")
	c.mu.Lock()
	cached, next := c.controller.Where(first.id()) != admission.Origin, c.index.Next(r.place, query, maxDepth)
	large, _ := c.large.Peek(first.base)
	c.unlock()
	depth := p.prefetcher.arrived(r, first.id(), cached)
	switch {
	case len(r.cmcd.Next) > 0 && !r.ranged():
		p.prefetchReferences(r, r.cmcd.Next[:min(len(r.cmcd.Next), maxHints)], "")
	case first.block != whole && large != nil && r.span.First >= 0 && r.span.Last < large.size-1:
		last := r.span.Last / segments.BlockSize
		for block := last + 1; block <= min(last+int64(depth), (large.size-1)/segments.BlockSize); block++ {
			p.prefetch(r, own, httpcache.Range{First: block * segments.BlockSize, Last: (block+1)*segments.BlockSize - 1})
		}
	default:
		for _, target := range next[:min(len(next), depth)] {
			p.prefetch(r, target, httpcache.Whole)
		}
	}
}

func withoutCMCD(target string) string { return segments.KeyRules{}.Split(target).Key }

// prefetchHinted follows the hints that came with a response. They are stored with it,
// so those of a prefetched response fire only when a viewer gets it.
func (p *Proxy) prefetchHinted(r *request, o *object) {
	if p.prefetcher != nil && o.hints != "" && r.method == http.MethodGet {
		_, query, _ := strings.Cut(withoutCMCD(r.target), "?")
		p.prefetchReferences(r, strings.Split(o.hints, "\n"), query)
	}
}

// prefetchReferences resolves references, giving query to any that has none of its own.
func (p *Proxy) prefetchReferences(r *request, references []string, query string) {
	for _, reference := range references {
		if target, ok := r.resolve(reference); ok {
			if query != "" && !strings.Contains(target, "?") {
				target += "?" + query
			}
			p.prefetch(r, target, httpcache.Whole)
		}
	}
}

// prefetch starts to fetch media from the viewer's own origin, if that is worth it and harms nobody.
func (p *Proxy) prefetch(viewer *request, target string, span httpcache.Range) {
	r, err := p.ownRequest(viewer.host, target, viewer, toPrefetch)
	if err != nil || r.route.scope != viewer.route.scope {
		return
	}
	if span != httpcache.Whole {
		r.span, r.spanErr = span, nil
	}
	first, c := p.locate(r), p.cache
	c.mu.Lock()
	idle := !c.has(first.id()) && !c.private.Contains(first.id()) && len(c.flying) < busyOrigin && c.memory.Used() < c.memorySize+workingFloor/2
	c.unlock()
	// A player could name a whole film, so no more than a block of one is fetched.
	if r.place.File == 0 && span == httpcache.Whole && r.place.Kind == segments.Media {
		r.span, r.spanErr, first.block = httpcache.Range{Last: segments.BlockSize - 1}, nil, 0
	}
	if !idle || !r.place.Kind.IsMedia() || !p.prefetcher.permit(viewer.route.scope.With(viewer.place.Title), first.id()) {
		return
	}
	p.count.prefetches.Add(1)
	p.spawn(func() {
		defer p.prefetcher.finish(first.id())
		_, _ = p.load(p.ctx, r, first) // the viewer's own request will meet any error
	})
}

// takeHints returns a response's references to what comes next, a line each.
func takeHints(h http.Header) string {
	var hints []string
	for path := range strings.SplitSeq(takeField(h, assistPath), ",") {
		if path = strings.TrimSpace(path); path != "" {
			hints = append(hints, path)
		}
	}
	for link := range strings.SplitSeq(strings.Join(h["Link"], ","), "<") {
		reference, params, _ := strings.Cut(link, ">")
		_, relations, _ := strings.Cut(strings.ToLower(params), "rel=")
		relations, _, _ = strings.Cut(relations, ";")
		if slices.Contains(strings.Fields(strings.Trim(relations, `", `)), "next") {
			hints = append(hints, reference)
		}
	}
	return strings.Join(hints[:min(len(hints), maxHints)], "\n")
}
