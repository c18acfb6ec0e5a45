package proxy

import "context"

// Joined returns the number of requests that have joined the fetches now running.
func Joined(p *Proxy) int {
	_, joined := p.store.Flights()
	return joined
}

// Flying returns the number of fetches now running.
func Flying(p *Proxy) int {
	running, _ := p.store.Flights()
	return running
}

// Unwritten returns the bytes that wait for the disk, and has them linger no longer.
func Unwritten(p *Proxy) int64 {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = p.store.Sync(ctx) // it does not wait
	return p.store.Stats().Unwritten
}

// Prefetching returns the number of prefetches under way.
func Prefetching(p *Proxy) int {
	p.prefetcher.mu.Lock()
	defer p.prefetcher.mu.Unlock()
	return len(p.prefetcher.underWay)
}

// Leaks describes what a proxy that has shut down still holds: flights, leases, open responses and counted bytes.
func Leaks(p *Proxy) error { return p.store.Leaks() }
