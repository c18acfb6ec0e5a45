package fill

import (
	"errors"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/rawheader"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// This file takes a miss to the node of the fleet that has its title.

// Original is a request as it was admitted, before any rule changed it. A peer applies its own rules to that.
type Original struct {
	Target string
	Header rawheader.Header
	Secure bool
}

// title names a request's title in a way that every node agrees on, whatever manifests it has seen.
func title(r *Request) segments.ID {
	if r.said.Title != "" {
		return r.Catalogue.With(segments.Hash(r.said.Title))
	}
	return titleID(r)
}

// Owner returns the peer that has a request's title, or nil if that is this node or the request came from a peer.
func (f *Filler) Owner(r *Request) *peers.Peer {
	if f.opts.Peers == nil || r.From != nil {
		return nil
	}
	return f.opts.Peers.Owner(r.Scope, title(r))
}

// askPeer gets the response from the peer that has the title. It reports false if the origin must be asked instead.
func (t *fetch) askPeer() bool {
	f, r := t.filler, t.request
	// net/http would take a target that starts with two slashes for a host.
	if f.opts.Peers == nil || r.Original.Target == "" || strings.HasPrefix(r.Original.Target, "//") || !t.MayHop(t.step) {
		return false
	}
	owner := f.Owner(r)
	if owner == nil {
		return false
	}
	h := r.Original.Header.HTTP()
	httpcache.StripHopByHop(h)
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		return name == "Host" || name == "Range" || strings.HasPrefix(name, "If-")
	})
	for name, values := range t.response.Request {
		if name == "Range" || name == "Accept-Encoding" || name == "X-Request-Id" || strings.HasPrefix(name, "If-") {
			h[name] = values
		}
	}
	if since := r.Place.ValidFrom; !since.IsZero() { // The owner may not have seen the stream restart.
		httpcache.AppendMember(h, "Cache-Control", "max-age="+strconv.Itoa(int(r.Now.Sub(since).Seconds())))
	}
	hop := &peers.Hop{Host: r.Host, Target: r.Original.Target, Header: h, Address: r.Address, Peer: r.Peer, Secure: r.Original.Secure}
	resp, terms, err := f.opts.Peers.Ask(t.ctx, owner, hop, 5*r.Rules.OriginTimeout.Value)
	if errors.Is(err, peers.ErrPrivate) {
		f.facts.Record(r.NoHopFact())
	}
	if err != nil {
		return false
	}
	if trace := r.startTrace(); trace != nil {
		trace.Store(&upstream.Outcome{Server: owner.Name, Status: resp.StatusCode, Wait: f.opts.Now().Sub(t.response.Requested)})
	}
	t.resp, t.response.Peer = answer{Response: resp}, &decide.PeerTerms{FreshFor: terms.FreshFor, Guessed: terms.Guessed}
	// Manifests and the live edge are small and brief, so every node keeps them.
	if resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent {
		t.isLent = !f.opts.Peers.ShouldCopy(title(r), t.Piece.ID(), terms.Alone) && !r.Place.Live && r.Purpose == decide.ForViewer && t.Stored == nil
	}
	return true
}

// signalLife tells a peer that its request is being worked on, before a wait that it would otherwise take for this node's death.
func (r *Request) signalLife() {
	if r.From != nil && r.Out != nil && !r.signalled {
		r.signalled = true
		r.Out.Interim(http.StatusProcessing, nil)
	}
}
