package proxy

import (
	"context"
	"errors"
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
	// A sixteenth of memory, within these bounds, may wait to be written together.
	leastGathered, mostGathered = 1 << 20, 16 << 20
	// expiredGrace is how long an expired manifest is kept for revalidation.
	expiredGrace = 10 * time.Minute
)

// isDiskTrouble reports whether an error is the disk's, and so may pass.
func isDiskTrouble(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO)
}

// openDisk opens the store and tells the controller what it holds.
func (c *cache) openDisk(opts *Options) error {
	disk, err := diskstore.Open(opts.CacheDir, diskstore.Options{
		Size: opts.Cache.DiskSize, Gather: min(max(c.memorySize/16, leastGathered), mostGathered), Logger: opts.Logger, Fault: opts.DiskFault,
	})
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
			c.memory.Trim()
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
