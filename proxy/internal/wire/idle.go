package wire

import (
	"cmp"
	"slices"
	"time"
)

// This file makes room for a new connection by closing the one that has been idle for longest.

const (
	// A connection is spared for keptGrace after a reply, when its next request may be on the way, and for newGrace
	// before its first request, which may have to wait for a handshake.
	keptGrace, newGrace = 250 * time.Millisecond, time.Second
	// searchInterval bounds how often all the connections are searched for idle ones.
	searchInterval = 20 * time.Millisecond

	// conn.restingSince holds one of these, or else a value of uptime.
	working, evicted = 0, -1
)

var started = time.Now()

// uptime is always above zero.
func uptime() int64 { return int64(time.Since(started)) + 1 }

// beginWork marks a connection as in use. It returns false if the connection has been closed to make room.
func (c *conn) beginWork() bool { return c.restingSince.Swap(working) != evicted }

func (c *conn) rest() { c.restingSince.Store(uptime()) }

// idler is a connection that was found idle.
type idler struct {
	conn  *conn
	since int64
}

// CloseIdlest closes the connection that has been idle for longest, and reports whether there was one.
func (s *Server) CloseIdlest() bool {
	c := s.takeIdlest()
	if c != nil {
		_ = c.tcp.Close() // Its goroutine notices, and ends.
	}
	return c != nil
}

func (s *Server) takeIdlest() *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.mu.idlers) > 0 || s.findIdlers() {
		next := s.mu.idlers[0]
		s.mu.idlers[0], s.mu.idlers = idler{}, s.mu.idlers[1:]
		if _, open := s.mu.conns[next.conn]; open && next.conn.restingSince.CompareAndSwap(next.since, evicted) {
			delete(s.mu.conns, next.conn)
			return next.conn
		}
	}
	return nil
}

// findIdlers lists the idle connections, longest first. One search serves many newcomers, so that a request need
// not keep any list in order.
func (s *Server) findIdlers() (found bool) {
	now := uptime()
	if now < s.mu.nextSearch {
		return false
	}
	s.mu.nextSearch = now + int64(searchInterval)
	for c := range s.mu.conns {
		since, grace := c.restingSince.Load(), keptGrace
		if since == c.acceptedAt {
			grace = newGrace
		}
		if since > working && now-since >= int64(grace) {
			s.mu.idlers = append(s.mu.idlers, idler{c, since})
		}
	}
	slices.SortFunc(s.mu.idlers, func(a, b idler) int { return cmp.Compare(a.since, b.since) })
	return len(s.mu.idlers) > 0
}
