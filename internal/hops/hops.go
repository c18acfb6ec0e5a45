// Package hops decides when a node of a fleet copies a piece that it would otherwise ask a peer for again and again.
// The proxy and the simulator both use it.
package hops

import (
	"mproxy/internal/lru"
	"mproxy/segments"
)

const (
	// A piece is hot from its hotHops-th hop within hotWithin seconds. A copy takes room from the fleet's one cache, so that is set high.
	hotHops, hotWithin = 16, 60
	// maxCounted bounds the pieces whose hops are counted.
	maxCounted = 50_000
)

// Counter counts one node's hops. It is not safe for concurrent use.
type Counter struct {
	counts *lru.Table[segments.ID, count]
}

type count struct {
	since float64
	hops  int
}

// NewCounter returns a counter that has seen no hop.
func NewCounter() *Counter { return &Counter{lru.New[segments.ID, count](maxCounted, nil)} }

// IsHot counts a hop for a piece at a time in seconds, and reports whether the piece is worth a copy.
func (c *Counter) IsHot(piece segments.ID, now float64) bool {
	n, known := c.counts.Get(piece)
	if !known || now-n.since > hotWithin {
		n = count{since: now}
	}
	n.hops++
	c.counts.Add(piece, n)
	return n.hops >= hotHops
}
