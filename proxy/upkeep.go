package proxy

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/segments"
)

const (
	// upkeepInterval is how often time passes for an idle cache, and how much of
	// what the policies have learnt a crash can lose.
	upkeepInterval = time.Second
	// reopenInterval is how often a disk that failed at the start is tried again.
	reopenInterval = 5 * time.Second
	// expiredGrace is how long an expired manifest is kept for revalidation.
	expiredGrace = 10 * time.Minute
)

// isDiskTrouble reports whether an error is the disk's, and so may pass.
func isDiskTrouble(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO)
}

// openDisk opens the store and tells the controller what it holds.
func (c *cache) openDisk(opts *Options) error {
	disk, err := diskstore.Open(opts.CacheDir, diskstore.Options{Size: opts.Cache.DiskSize, Logger: opts.Logger, Fault: opts.DiskFault})
	if err != nil {
		return err
	}
	// This reads the disk under the lock, which normally nobody wants yet.
	c.mu.Lock()
	defer c.unlock()
	c.disk = disk
	err = disk.Notes(c.controller.Recall)
	c.controller.SetClock(seconds(time.Now()))
	c.controller.Checkpoint(disk.SetNote)
	c.controller.SetOverhead(admission.Disk, diskstore.Overhead(opts.Cache.DiskSize))
	err = errors.Join(err, disk.Scan(func(s diskstore.Summary) {
		c.controller.Restore(admission.Stored{
			ID: segments.ID(s.ID), Title: segments.ID(s.Title), File: segments.ID(s.File), Position: s.Position, Size: s.Size,
		})
	}))
	c.apply(c.controller.Tick(seconds(time.Now())), 0, entry{})
	return err
}

// keepUp runs until ctx ends. If reopen is set, the disk has yet to be opened.
func (c *cache) keepUp(ctx context.Context, opts *Options, reopen bool) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for tried := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			if reopen && now.Sub(tried) >= reopenInterval {
				if tried, reopen = now, c.openDisk(opts) != nil && c.currentDisk() == nil; !reopen {
					c.log.Info("the cache folder is usable again", "dir", opts.CacheDir)
				}
			}
			c.tick(now)
		}
	}
}

func (c *cache) currentDisk() *diskstore.Store {
	c.mu.Lock()
	defer c.unlock()
	return c.disk
}

func (c *cache) tick(now time.Time) {
	c.mu.Lock()
	defer c.unlock()
	c.account(0)
	c.apply(c.controller.Tick(seconds(now)), 0, entry{})
	for _, e, ok := c.loose.GetOldest(); ok && e.obsolete(now); _, e, ok = c.loose.GetOldest() {
		c.loose.RemoveOldest()
	}
	if c.disk != nil && !c.disk.Failing() {
		c.controller.Checkpoint(c.disk.SetNote)
	}
}

// obsolete reports whether a loose entry is of no more use, even for revalidation.
func (o *object) obsolete(now time.Time) bool {
	end := max(o.expires, o.staleUntil)
	if !o.live && o.status == 200 {
		end = max(end, o.fallbackUntil, o.expires+int64(expiredGrace))
	}
	return now.UnixNano() > end
}

func (c *cache) close() error {
	c.mu.Lock()
	disk := c.disk
	if disk != nil {
		c.controller.Checkpoint(disk.SetNote)
	}
	c.opened.Purge()
	c.unlock()
	var err error
	if disk != nil {
		err = disk.Close()
	}
	return errors.Join(err, c.memory.Close())
}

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
		c.large.Remove(base)
		for block := range min(o.size/segments.BlockSize+1, maxInvalidated) {
			c.forget(piece{base, block}.id())
		}
	}
}

// maxInvalidated bounds the work for one URL. Blocks past 64 GiB are dropped when
// they are found not to match a newer one.
const maxInvalidated = 1 << 16
