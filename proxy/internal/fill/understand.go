package fill

import (
	"bytes"
	"errors"
	"hash/maphash"
	"strings"
	"sync"
	"time"

	"mproxy/internal/lru"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

const (
	// A parsed manifest takes up to 300 bytes for each URL, besides the URL. So smallParsers manifests within
	// smallBody and smallListing are parsed at once, and only one of any size. A small one never waits behind it.
	smallParsers, smallBody, smallListing = 4, 1 << 20, 20_000
	// What a manifest of at least leastRemembered bytes said is remembered for a moment, for its other viewers.
	leastRemembered, maxUnderstood   = 64 << 10, 1024
	understoodFor, liveUnderstoodFor = 10 * time.Second, time.Second
	// shortestToken is the least length of a query's value that is taken for a token.
	shortestToken = 8
)

// gist is what a fetch needs to know of a manifest once the index has learnt it.
type gist struct {
	// Manifest has no lists.
	segments.Manifest
	place  segments.Place
	digest uint64
	at     time.Time
}

// parsers bounds the memory that manifests take while they are parsed and learnt.
type parsers struct {
	small, large chan struct{}
	seed         maphash.Seed

	mu sync.Mutex
	// latest has the last large manifest of each path.
	latest *lru.Table[segments.ID, gist]
}

func newParsers() *parsers {
	return &parsers{
		small: make(chan struct{}, smallParsers), large: make(chan struct{}, 1),
		seed: maphash.MakeSeed(), latest: lru.New[segments.ID, gist](maxUnderstood, nil),
	}
}

// inTurn calls parse with a budget of URLs when there is memory for that, and again with none if it was too small.
func (p *parsers) inTurn(size int, parse func(urls int) error) error {
	within := func(turn chan struct{}, urls int) error {
		turn <- struct{}{}
		defer func() { <-turn }()
		return parse(urls)
	}
	if size <= smallBody {
		if err := within(p.small, smallListing); !errors.Is(err, segments.ErrOverBudget) {
			return err
		}
	}
	return within(p.large, 0)
}

// understand parses a manifest and tells the index, unless it has just done so for one that differs only by a token.
func (t *fetch) understand(body []byte, src segments.Source) (g gist, restarted bool, err error) {
	p := t.filler.parsers
	path, query, _ := strings.Cut(t.Key, "?")
	id, remembered := t.Catalogue.With(segments.Hash(t.Host)).With(segments.Hash(path)), len(body) >= leastRemembered
	var digest uint64
	if remembered {
		digest = p.digest(body, t.request.Target, query)
	}
	err = p.inTurn(len(body), func(urls int) error {
		var known bool
		if g, known = p.recall(id, digest, src.Received); known {
			return nil
		}
		m, err := segments.ParseWithin(upstream.ProxyBase+t.request.Target, body, t.request.Now, urls)
		if err != nil {
			return err
		}
		g = gist{digest: digest, at: src.Received, Manifest: segments.Manifest{
			Live: m.Live, Reusable: m.Reusable, Slid: m.Slid, TellsTime: m.TellsTime, Refresh: m.Refresh,
		}}
		g.place, restarted = t.filler.store.Learn(m, src)
		p.remember(id, &g)
		return nil
	})
	return g, restarted, err
}

// digest hashes a body without the longest value in its target's query, where the body repeats that as a
// parameter. The names in its key's query count too, since they tell the playlists of one path apart.
func (p *parsers) digest(body []byte, target, keyQuery string) uint64 {
	var h maphash.Hash
	h.SetSeed(p.seed)
	for param := range strings.SplitSeq(keyQuery, "&") {
		name, _, _ := strings.Cut(param, "=")
		_, _ = h.WriteString(name + "&") // A hash cannot fail.
	}
	var token []byte
	_, query, _ := strings.Cut(target, "?")
	for param := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(param, "=")
		if len(value) >= shortestToken && len(param) > len(token) && name != "CMCD" {
			token = []byte(param)
		}
	}
	for found := token != nil; found; {
		var before []byte
		before, body, found = bytes.Cut(body, token)
		_, _ = h.Write(before)
	}
	_, _ = h.Write(body)
	return h.Sum64() | 1
}

func (p *parsers) recall(id segments.ID, digest uint64, now time.Time) (gist, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	g, ok := p.latest.Get(id)
	age := now.Sub(g.at).Abs()
	return g, ok && g.digest == digest && age < understoodFor && (!g.Live || age < liveUnderstoodFor)
}

func (p *parsers) remember(id segments.ID, g *gist) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if g.digest == 0 {
		p.latest.Remove(id)
	} else {
		p.latest.Add(id, *g)
	}
}
