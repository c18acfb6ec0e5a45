package proxy

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/peers"
	"mproxy/segments"
)

// This file is a node's side of a fleet. Whatever carries its messages, which package proxy knows nothing of,
// tells it of its peers, their claims and the purges.

// Fleet makes a proxy one of several that act as one cache.
type Fleet struct {
	// Name is this node's, and Secret is the same on all.
	Name, Secret string
	// Announce is told of each title that this node claims, for the others' AddClaims. It must not block.
	Announce func(Claim)
}

// These describe a fleet.
type (
	// Peer is another node that serves now.
	Peer = peers.Peer
	// Claim says which node has a title.
	Claim = peers.Claim
	// PurgePosition is how far a node has got in the fleet's purges. A node takes nothing from a peer that is behind it.
	PurgePosition = peers.Position
)

// SetPeers replaces the list of the other nodes that serve now. Like the methods below, it needs Options.Fleet.
func (p *Proxy) SetPeers(all []Peer) { p.peers.SetPeers(all) }

// AddClaims takes in what other nodes have claimed.
func (p *Proxy) AddClaims(claims []Claim) { p.peers.AddClaims(claims) }

// Claims returns all the claims that are known, for a node that has just joined.
func (p *Proxy) Claims() []Claim { return p.peers.Claims() }

// SetPurgePosition records how far this node has got in the purges.
func (p *Proxy) SetPurgePosition(position PurgePosition) { p.peers.SetPosition(position) }

// Origins identifies the origins that this node caches, for other nodes' Peer.Origins.
func (p *Proxy) Origins() (all []uint64) {
	for _, route := range p.live.Load().routes {
		all = append(all, uint64(route.Scope))
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// TitleKin returns the names under which an order's title is known here, with those that its Kin leads to.
// A node that has a title's segments may never have seen its manifests, so a purge needs the names from all nodes.
func (p *Proxy) TitleKin(order PurgeOrder) (kin []segments.ID) {
	for _, selection := range p.selectLabelled(order) {
		kin = append(kin, selection.Labels...)
	}
	slices.Sort(kin)
	return slices.Compact(kin)
}

// admitPeer checks a request that claims to come from a peer, and takes on its word for the viewer. It returns the status that refuses it, or zero.
func (p *Proxy) admitPeer(x *exchange, fields *scanned) (status int, problem string) {
	if p.peers == nil || x.Method != http.MethodGet || x.Body != nil {
		return http.StatusForbidden, peers.ErrNotAPeer.Error()
	}
	hop, err := p.peers.Receive(fields.peerMark, x.Host, x.Target)
	switch {
	case errors.Is(err, peers.ErrLoop):
		return http.StatusLoopDetected, err.Error()
	case errors.Is(err, peers.ErrBehind):
		return http.StatusConflict, err.Error()
	case err != nil:
		return http.StatusForbidden, err.Error()
	}
	x.From, x.Address, x.Peer = hop, hop.Address, hop.Peer
	if x.seen.Scheme = "http"; hop.Secure {
		x.seen.Scheme = "https"
	}
	if x.ID != "" {
		x.ID = requestID(fields.requestID, true)
	}
	x.Header = slices.Clone(x.Header).Remove([]string{peers.Field})
	return 0, ""
}

// keepOriginal notes a request as it was admitted, in case it is passed to a peer.
func (p *Proxy) keepOriginal(x *exchange) {
	if p.peers == nil {
		return
	}
	x.Original = fill.Original{Target: x.seen.Target, Header: x.Header, Secure: x.secure}
	if p.opts.IgnoreClientRefresh && x.Directives != decide.NoDirectives {
		x.Original.Header = slices.Clone(x.Header).Remove([]string{"Cache-Control"})
	}
}

// answerPeer sends a source to the node that asked for it, unless it is for one viewer. That node adds all that is particular to its viewer.
func (p *Proxy) answerPeer(x *exchange, src *fill.Source) {
	if src.Private && (src.HasContent() && src.Uncached != object.OddRange || src.Uncached == object.Personal || src.Uncached == object.SetCookie) {
		src.Close()
		p.declinePeer(x)
		return
	}
	x.corsOrigins, x.terms = nil, p.peers.Answer(x.From, peers.Terms{
		FreshFor: max(time.Duration(src.Expires-p.opts.Now().UnixNano()), 0), Guessed: src.Guess.Class == object.LiveManifest,
		Alone: p.peers.NotePeer(x.Place.Title, x.From.From, x.Now),
	})
	p.reply(x, src)
}

// declinePeer tells a node to ask the origin itself.
func (p *Proxy) declinePeer(x *exchange) {
	x.refuseWith(http.StatusMisdirectedRequest, peers.ErrPrivate.Error(), peers.Field+": "+p.peers.Answer(x.From, peers.Terms{Private: true})+"\r\n")
}

// failPeer passes a failure on as this node's answer, so that the origin is not asked a second time.
func (p *Proxy) failPeer(x *exchange, err error) {
	if errors.Is(err, peers.ErrPrivate) {
		p.declinePeer(x)
		return
	}
	x.corsOrigins, x.terms = nil, p.peers.Answer(x.From, peers.Terms{})
	x.fail(err)
}
