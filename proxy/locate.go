package proxy

import (
	"strconv"

	"mproxy/admission"
	"mproxy/internal/httpcache"
	"mproxy/segments"
)

// exactMark separates a key from the range under which it is cached. No request
// target holds a space.
const exactMark = " bytes="

// locate places a request in the catalogue, and picks the piece to start with.
func (p *Proxy) locate(r *request) piece {
	c, base := p.cache, r.route.scope.With(segments.Hash(r.Key))
	c.mu.Lock()
	defer c.unlock()
	r.place = c.index.Locate(r.route.scope, r.Key)
	if r.place.Kind == segments.Playlist || c.controller.Where(base) != admission.Origin || c.loose.Contains(base) {
		return piece{base, whole}
	}
	if r.place.Live && r.span != httpcache.Whole && r.span.First >= 0 {
		// The body may still be growing, so a block could be held back or come short.
		r.exact = true
		r.Key += exactMark + strconv.FormatInt(r.span.First, 10) + "-" + strconv.FormatInt(r.span.Last, 10)
		return piece{r.route.scope.With(segments.Hash(r.Key)), whole}
	}
	if large, ok := c.large.Get(base); ok {
		return r.firstBlock(base, large.size)
	}
	start := piece{base, max(r.span.First, 0) / segments.BlockSize}
	if c.controller.Where(start.id()) != admission.Origin || r.span != httpcache.Whole && (c.flights[base] == nil || start.block > 0) {
		return start
	}
	return piece{base, whole}
}

// firstBlock returns the block at which a request starts, in a body of the given size.
func (r *request) firstBlock(base segments.ID, size int64) piece {
	span, _ := r.span.Within(size)
	return piece{base, min(span.First, size-1) / segments.BlockSize}
}

// wishFor describes a piece to the controller. The object is nil if it is not known yet.
func (r *request) wishFor(pc piece, o *object, viewer segments.ID) admission.Request {
	wish := admission.Request{Now: seconds(r.now), ID: pc.id(), Place: r.place, Viewer: viewer, Wanted: r.purpose >= toWarm}
	if r.exact {
		wish.Place.File = 0
	}
	if pc.block != whole {
		var size int64
		if o != nil {
			size = o.size
		}
		wish.Place = r.place.Block(pc.block, size)
		end := (pc.block + 1) * segments.BlockSize
		wish.Partial = r.span.Last < end-1 && (o == nil || r.span.Last < size-1)
	}
	return wish
}
