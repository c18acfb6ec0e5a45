package fleet

import (
	"context"
	"slices"
	"time"

	"mproxy/proxy"
)

const (
	// Claims are gathered for claimDelay, and go at most claimsPerMessage at a time.
	claimDelay, claimsPerMessage = 2 * time.Millisecond, 2000
	// maxUnsentClaims bounds those that wait for NATS. One that is lost costs the origin a second fetch.
	maxUnsentClaims  = 10_000
	snapshotPatience = time.Second
)

func (f *Fleet) announce(c proxy.Claim) {
	select {
	case f.claims <- c:
	default:
	}
}

// sendClaims passes on this node's claims until it leaves.
func (f *Fleet) sendClaims() {
	for {
		var batch []proxy.Claim
		select {
		case c := <-f.claims:
			batch = append(batch, c)
		case <-f.ctx.Done():
			return
		}
		time.Sleep(claimDelay)
		for len(f.claims) > 0 && len(batch) < claimsPerMessage {
			batch = append(batch, <-f.claims)
		}
		for f.publish(f.connected(), everyone, message{Kind: kindClaims, Claims: batch}) != nil && f.ctx.Err() == nil {
			time.Sleep(retryAfter)
		}
	}
}

// sendSnapshot gives a node all the claims that this one knows.
func (f *Fleet) sendSnapshot(to string) {
	for batch := range slices.Chunk(f.proxy.Claims(), claimsPerMessage) {
		f.send(toNode(to), message{Kind: kindClaims, Claims: batch})
	}
}

// fetchSnapshot gets the claims from the node that has run for longest. Every node hears all claims, whatever its origins.
func (f *Fleet) fetchSnapshot() {
	var oldest string
	f.mu.Lock()
	for name, m := range f.members {
		if m.isLive() && m.Serving && (oldest == "" || m.started < f.members[oldest].started) {
			oldest = name
		}
	}
	f.mu.Unlock()
	if oldest == "" {
		return
	}
	ctx, cancel := context.WithTimeout(f.ctx, snapshotPatience)
	defer cancel()
	id, done := f.openQuestion()
	defer done()
	f.send(toNode(oldest), message{Kind: kindSnapshot, ID: id})
	_, _ = f.await(ctx, id, func(name string, _ *member) bool { return name == oldest }) // Without it, titles are claimed anew.
}
