package proxy

import "context"

// Joined returns the number of requests that have joined the fetches now running.
func Joined(p *Proxy) (n int) {
	p.cache.mu.Lock()
	defer p.cache.unlock()
	for f := range p.cache.flying {
		n += f.joined
	}
	return n
}

// Flying returns the number of fetches now running.
func Flying(p *Proxy) int {
	p.cache.mu.Lock()
	defer p.cache.unlock()
	return len(p.cache.flying)
}

// Unwritten returns the bytes that wait for the disk, and has them linger no longer.
func Unwritten(p *Proxy) int64 {
	if disk := p.cache.currentDisk(); disk != nil {
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		_ = disk.Sync(ctx) // it does not wait
	}
	p.cache.mu.Lock()
	defer p.cache.unlock()
	return p.cache.unwrittenBytes
}

// Prefetching returns the number of prefetches under way.
func Prefetching(p *Proxy) int {
	p.prefetcher.mu.Lock()
	defer p.prefetcher.mu.Unlock()
	return len(p.prefetcher.underWay)
}
