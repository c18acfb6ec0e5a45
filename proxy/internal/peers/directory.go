// Package peers lets the nodes of a fleet act as one cache: a miss takes at most one hop, to the node that has its title.
//
// A title belongs to the first node that misses it, so ownership follows whatever the balancer does, and a node that
// joins moves nothing. Claims spread through the fleet in the background, and no viewer waits for that.
package peers

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/internal/hops"
	"mproxy/internal/lru"
	"mproxy/segments"
)

const (
	// maxClaims bounds the titles whose owners are known, at about 150 bytes each. maxCounted bounds the titles whose askers are followed.
	maxClaims, maxCounted = 300_000, 50_000
	// A node that has been away for abandonedAfter loses its titles to whoever misses them next.
	abandonedAfter = time.Minute
	// A peer that has failed is left alone for restAfterFailure.
	restAfterFailure = 2 * time.Second
	// Once a title's viewers have all come through one other node for copyAfter, that node keeps copies. From moveAfter it takes the title.
	copyAfter, moveAfter = 5 * time.Minute, time.Hour
)

// Claim says which node has a title. Of two for one title, the higher Generation holds.
type Claim struct {
	Title      uint64 `json:"t"`
	Generation uint32 `json:"g,omitempty"`
	Node       string `json:"n"`
}

// beats reports whether a claim overrules another for its title. Every node decides a tie alike.
func (c Claim) beats(other Claim) bool {
	rank := func(c Claim) segments.ID { return segments.Hash(c.Node).With(segments.ID(c.Title)) }
	return cmp.Or(cmp.Compare(c.Generation, other.Generation), cmp.Compare(rank(c), rank(other))) > 0
}

// Peer is another node that serves now.
type Peer struct {
	Name, URL string
	// Origins identifies those that it caches. Only nodes with the same origin ask each other, so a shield is no peer of its edges.
	Origins []uint64
}

// Position is how far a node has got in the fleet's purges.
type Position struct {
	// Stream names the sequence. Begun must rise before a purge starts to be applied, and Applied once it has been.
	Stream         string
	Begun, Applied uint64
}

// Directory knows the peers, and who has each title. It is safe for concurrent use.
type Directory struct {
	Counters
	name     string
	secret   []byte
	announce func(Claim)
	position atomic.Pointer[stampedPosition]
	// ownViewers has, for the titles that meet in each slot, the Unix second at which one of this node's own viewers last came.
	ownViewers [1 << 16]atomic.Uint32

	mu     sync.Mutex
	nodes  map[string]*node
	claims *lru.Table[uint64, Claim]
	hops   *hops.Counter
	askers *lru.Table[segments.ID, soleAsker]
	// started stands for the last sighting of a node that has never been seen.
	started time.Time
}

// Counters are a directory's running totals.
type Counters struct {
	// Hops were answered by a peer, and Declined were not. BytesIn came from peers, and BytesOut went to them.
	Hops, Declined, BytesIn, BytesOut atomic.Int64
}

type node struct {
	Peer
	// left is zero while it is in the fleet.
	left, restsUntil time.Time
}

// soleAsker is the one peer that has asked for a title since some time.
type soleAsker struct {
	name  string
	since time.Time
}

// NewDirectory returns the directory of the node with a name. announce is told of each claim that it makes, and must not block.
func NewDirectory(name, secret string, announce func(Claim)) *Directory {
	d := &Directory{
		name: name, secret: []byte(secret), announce: announce, nodes: map[string]*node{}, started: time.Now(),
		claims: lru.New[uint64, Claim](maxClaims, nil), hops: hops.NewCounter(), askers: lru.New[segments.ID, soleAsker](maxCounted, nil),
	}
	d.position.Store(&stampedPosition{})
	return d
}

// SetPosition records how far this node has got in the purges.
func (d *Directory) SetPosition(p Position) { d.position.Store(&stampedPosition{p, d.stamp(p)}) }

// SetPeers replaces the list of the other nodes that serve now.
func (d *Directory) SetPeers(peers []Peer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	for name, n := range d.nodes {
		if n.left = cmp.Or(n.left, now); now.Sub(n.left) > abandonedAfter {
			delete(d.nodes, name)
		}
	}
	for _, p := range peers {
		if d.nodes[p.Name] == nil {
			d.nodes[p.Name] = &node{}
		}
		d.nodes[p.Name].Peer, d.nodes[p.Name].left = p, time.Time{}
	}
}

// AddClaims takes in what other nodes have claimed.
func (d *Directory) AddClaims(claims []Claim) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range claims {
		if old, known := d.claims.Peek(c.Title); !known || c.beats(old) {
			if n := d.nodes[c.Node]; n != nil {
				c.Node = n.Name // All of a node's claims then share one string.
			}
			d.claims.Add(c.Title, c)
		}
	}
}

// Claims returns all the claims that are known, the least recently used first.
func (d *Directory) Claims() []Claim {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.claims.Values()
}

// Owner returns the peer to ask for a title of an origin, or nil if this node should ask the origin itself. It claims a title that nobody has.
func (d *Directory) Owner(origin, title segments.ID) *Peer {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	c, known := d.claims.Get(uint64(title))
	switch n := d.nodes[c.Node]; {
	case known && c.Node == d.name:
	case !known:
		d.claim(Claim{uint64(title), 0, d.name})
	case n == nil && now.Sub(d.started) > abandonedAfter, n != nil && !slices.Contains(n.Origins, uint64(origin)):
		d.claim(Claim{uint64(title), c.Generation + 1, d.name})
	case n != nil && n.left.IsZero() && now.After(n.restsUntil):
		return new(n.Peer)
	}
	return nil
}

func (d *Directory) claim(c Claim) {
	d.claims.Add(c.Title, c)
	d.announce(c)
}

func (d *Directory) rest(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if n := d.nodes[name]; n != nil {
		n.restsUntil = time.Now().Add(restAfterFailure)
	}
}

func (d *Directory) hasLeft(name string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := d.nodes[name]
	return n == nil || !n.left.IsZero()
}

// ShouldCopy counts a hop for a piece of a title, and reports whether this node should keep the piece too. alone is for how long the
// owner has had requests for the title from this node only. If that is long enough, the title becomes this node's.
func (d *Directory) ShouldCopy(title, piece segments.ID, alone time.Duration) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if c, known := d.claims.Peek(uint64(title)); known && c.Node != d.name && alone >= moveAfter {
		d.claim(Claim{c.Title, c.Generation + 1, d.name})
	}
	return d.hops.IsHot(piece, time.Since(d.started).Seconds()) || alone >= copyAfter
}

// NoteOwnViewer records that a viewer has come for a title to this node itself. It takes no lock, since every hit calls it.
func (d *Directory) NoteOwnViewer(title segments.ID, now time.Time) {
	if slot, second := &d.ownViewers[title%segments.ID(len(d.ownViewers))], uint32(now.Unix()); slot.Load() != second {
		slot.Store(second)
	}
}

// NotePeer records that a peer has asked for a title, and returns for how long nobody else has.
func (d *Directory) NotePeer(title segments.ID, name string, now time.Time) time.Duration {
	own := time.Unix(int64(d.ownViewers[title%segments.ID(len(d.ownViewers))].Load()), 0)
	d.mu.Lock()
	defer d.mu.Unlock()
	asker, _ := d.askers.Get(title)
	if asker.name != name || own.After(asker.since) {
		asker = soleAsker{name, now}
		d.askers.Add(title, asker)
	}
	return now.Sub(asker.since)
}
