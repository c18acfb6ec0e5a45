package proxy

// Joined returns the number of requests that have joined the fetches now running.
func Joined(p *Proxy) (n int) {
	p.cache.mu.Lock()
	defer p.cache.unlock()
	for f := range p.cache.flying {
		n += f.joined
	}
	return n
}

// Unwritten returns the bytes that wait for the disk.
func Unwritten(p *Proxy) int64 {
	p.cache.mu.Lock()
	defer p.cache.unlock()
	return p.cache.unwrittenBytes
}

// Prefetching returns the number of prefetches under way.
func Prefetching(p *Proxy) int { return len(p.prefetcher.slots) }
