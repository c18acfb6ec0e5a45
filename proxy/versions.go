package proxy

import (
	"errors"
	"net/http"
	"time"

	"mproxy/segments"
)

// This file keeps apart the versions of a body that is cached in blocks. A reply
// that meets a second version breaks, and its viewer retries at once, so by then
// the cache must have stopped offering the old one, whether stored or in flight.

var errChanged = errors.New("the body changed at the origin during the reply")

// sameVersion reports whether two blocks belong to the same bytes.
func (o *object) sameVersion(other *object) bool {
	if o.size != other.size || o.selector != other.selector {
		return false
	}
	if o.etag != "" || other.etag != "" {
		return o.etag == other.etag
	}
	return o.lastModified == other.lastModified
}

// outdates reports whether o, which may be nil, is a later version than other.
func (o *object) outdates(other *object) bool {
	return o != nil && o.requested > other.requested && !o.sameVersion(other)
}

// nextBlock obtains a further block of the version that a reply began with.
func (p *Proxy) nextBlock(x *exchange, pc piece, version *object) (source, error) {
	x.now = time.Now()
	src, err := p.obtain(&x.request, pc, version)
	switch {
	case errors.Is(err, errUnusable): // such as a 416, from a body that has shrunk
		p.cache.supersede(pc.base, version, nil)
		return src, err
	case err != nil, src.status == http.StatusOK && src.sameVersion(version):
		return src, err
	case src.status < http.StatusBadRequest, src.status == http.StatusNotFound, src.status == http.StatusGone:
		p.cache.supersede(pc.base, version, src.object) // a refusal or a failure says nothing of the body
	}
	return src, errChanged
}

// supersede records that the origin no longer has a version. What it gave instead
// is nil if that was of no use. If it is no block either, there is nothing to tell
// the old blocks by, so they are dropped.
func (c *cache) supersede(base segments.ID, old, instead *object) {
	c.mu.Lock()
	defer c.unlock()
	if instead != nil && instead.block != whole {
		c.latestVersion(base, instead)
	} else if latest, _ := c.large.Peek(base); !latest.outdates(old) {
		c.doom(func(key string) bool { return key == old.key })
		c.forgetBlocks(base, old.size)
	}
}

// isCurrent reports whether a stored block belongs to a reply's version or, if the
// reply has none yet, to the latest known.
func (c *cache) isCurrent(base segments.ID, o, version *object) bool {
	if version != nil {
		return o.sameVersion(version)
	}
	c.mu.Lock()
	defer c.unlock()
	return o.sameVersion(c.latestVersion(base, o))
}

// retireIfOutdated dooms a flight that brings an outdated block, unless the reply
// that has joined it is of that version too, and reports whether it did.
func (c *cache) retireIfOutdated(f *flight, base segments.ID, version *object) bool {
	o := f.outcome.object
	if o.block == whole || version != nil && o.sameVersion(version) {
		return false
	}
	c.mu.Lock()
	defer c.unlock()
	if latest, _ := c.large.Peek(base); !latest.outdates(o) && !version.outdates(o) {
		return false
	}
	c.doomOne(f)
	return true
}

// latestVersion returns the newest header known of a body in blocks, having been
// shown one. The cache is locked.
func (c *cache) latestVersion(base segments.ID, o *object) *object {
	if latest, ok := c.large.Get(base); ok && latest.requested > o.requested {
		return latest
	}
	c.large.Add(base, o)
	return o
}

// maxForgotten bounds the work for one URL. Blocks past 64 GiB are dropped when
// they are found not to match a newer one.
const maxForgotten = 1 << 16

// forgetBlocks removes the blocks of a body of the given size. The cache is locked.
func (c *cache) forgetBlocks(base segments.ID, size int64) {
	c.large.Remove(base)
	for block := range min(size/segments.BlockSize+1, maxForgotten) {
		c.forget(piece{base, block}.id())
	}
}
