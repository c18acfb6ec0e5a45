package proxy

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"mproxy/diskstore"
	"mproxy/segments"
)

// purge drops every piece and fetch whose key starts with prefix and that match
// accepts, and returns their number once that is durable.
func (c *cache) purge(ctx context.Context, prefix string, match func(key string) bool) (int, error) {
	purged := map[segments.ID]bool{}
	matches := func(key string) bool { return strings.HasPrefix(key, prefix) && match(key) }
	c.mu.Lock()
	c.doom(matches)
	for _, entries := range [...]map[segments.ID]entry{c.held, c.unwritten} {
		for id, e := range entries {
			if matches(e.key) {
				purged[id] = true
			}
		}
	}
	for _, id := range c.loose.Keys() {
		if e, _ := c.loose.Peek(id); matches(e.key) {
			purged[id] = true
		}
	}
	for _, id := range c.large.Keys() {
		if o, _ := c.large.Peek(id); matches(o.key) {
			c.large.Remove(id)
		}
	}
	for id := range purged {
		c.erase(id)
	}
	disk := c.disk
	c.unlock()
	if disk == nil {
		return len(purged), nil
	}
	err := disk.Find(prefix, func(s diskstore.Summary) {
		if id := segments.ID(s.ID); match(s.Key) {
			purged[id] = true
			c.mu.Lock()
			// A hit on the old copy may have started a revalidation since.
			c.doom(func(key string) bool { return key == s.Key })
			c.erase(id)
			c.unlock()
		}
	})
	c.mu.Lock()
	c.controller.Checkpoint(disk.SetNote) // for the pins
	c.unlock()
	if err = errors.Join(err, disk.Sync(ctx)); err != nil {
		return len(purged), fmt.Errorf("the purge is not durable, so repeat it once the disk works: %w", err)
	}
	return len(purged), nil
}

// erase forgets a piece, and that it was pinned.
func (c *cache) erase(id segments.ID) {
	c.forget(id)
	c.apply(c.controller.Pin(id, false), 0, entry{})
}

// invalidate drops one URL, after an unsafe method has changed it (RFC 9111, section 4.4).
func (c *cache) invalidate(scope segments.ID, key string) {
	base := scope.With(segments.Hash(key))
	c.mu.Lock()
	defer c.unlock()
	c.doom(func(flying string) bool { return flying == key })
	c.forget(base)
	c.forget(piece{base, 0}.id())
	if o, ok := c.large.Peek(base); ok {
		c.forgetBlocks(base, o.size)
	}
}
