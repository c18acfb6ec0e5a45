package proxy

import (
	"cmp"

	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/shadow"
	"mproxy/segments"
)

// Savings are what other caches would have done with the traffic since the start.
type Savings shadow.Estimates

// Savings returns the estimates, or nil unless Options.Savings is set.
func (p *Proxy) Savings() *Savings {
	if p.shadows == nil {
		return nil
	}
	s := Stats{OriginBytes: p.caller.Bytes.Load()}
	for tier := range Tiers {
		s.Bytes[tier] = p.count.bytes[tier].Load()
	}
	return new(Savings(p.shadows.Estimate(s.ServedBytes(), s.ByteHitRatio())))
}

// tellShadowCaches tells the shadow caches that some bytes of a piece have been sent.
func (p *Proxy) tellShadowCaches(x *exchange, src *fill.Source, sent int64) {
	if !p.shadows.Samples(cmp.Or(x.Place.Title, src.Piece.Base)) || x.Place.Kind == segments.Playlist || !src.HasContent() {
		return
	}
	e := shadow.Event{Request: x.AdmissionRequest(src.Piece, src.Object), Client: x.Client, Sent: sent}
	e.Size, e.Extra = max(src.Size, sent), src.TextBytes()
	if src.Block != object.Whole {
		e.Size = min(e.Size-src.Offset(), segments.BlockSize)
	}
	if src.Private || src.Verbatim { // no cache would have had it
		e.Uncacheable, e.Size = true, sent
	}
	p.shadows.Add(&e)
}
