package upstream

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"mproxy/internal/descriptors"
	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/overload"
)

// This file takes a request from server to server, and through each one's gate.

const (
	// maxAttempts bounds the servers tried for one request, and maxRetries the further tries at one that is full.
	maxAttempts, maxRetries = 3, 2
	// longestQueueing is the longest that a request waits for room. Players give up on a header after 10 s.
	longestQueueing = 8 * time.Second
	// leastBackoff is the shortest wait before the first further try at a server, and doubles for the next.
	leastBackoff = 100 * time.Millisecond
	// A response stops counting against its server once it has gone unread for unreadFor, or has run for longRunning.
	// It then moves at a viewer's pace or a broadcast's, and not at the server's.
	unreadFor, longRunning = 250 * time.Millisecond, 30 * time.Second
)

// Choice says which servers a request may go to. The zero Choice takes them in their usual order.
type Choice struct {
	// First, if set, is tried before the others unless it is down. With Hurry, it must also have stopped answering.
	First *Server
	// MayAsk, if set, must allow each of the others.
	MayAsk func(*Server) bool
	// TryIfMissing sends the request on to the next server after a 404 or a 410.
	TryIfMissing bool
	// Hurry, if set, is how long a server has to answer while another is up.
	Hurry time.Duration
	// NewConnection keeps the request off the connections that are open.
	NewConnection bool
	// Tried, if set, is told of each server's answer. The status is zero if there was none.
	Tried func(s *Server, status int)
}

// Only returns the choice of just one server.
func Only(s *Server) Choice { return Choice{First: s, MayAsk: func(*Server) bool { return false }} }

// serversToTry returns the servers in order, with those that are down or have asked for a pause last.
func (c *client) serversToTry(r *Request) []*Server {
	if len(c.servers) == 1 {
		return c.servers
	}
	c.probeDue()
	var up, down []*Server
	need := r.need()
	for _, s := range c.preference(r.Target) {
		// Errors for other URLs are no reason to move a live stream, and an error for its own costs little time.
		staysFirst := s == r.First && r.Hurry > 0 && s.answers()
		list := map[bool]*[]*Server{false: &up, true: &down}[(s.IsDown() || s.Gate.IsPaused(need)) && !staysFirst]
		if *list = append(*list, s); s == r.First {
			*list = slices.Insert((*list)[:len(*list)-1], 0, s)
		}
	}
	return append(up, down...)
}

// tryServers sends a request to the origin. A GET or HEAD that fails or is refused goes on to the next server.
func (c *client) tryServers(ctx context.Context, r *Request) (resp *http.Response, err error) {
	servers, tried, missing, mayExist := c.serversToTry(r), 0, false, false
	err = overload.ErrBusy
	for i, s := range servers {
		// A file that a working server lacks is not worth the wait for one that is down.
		if s != r.First && r.MayAsk != nil && !r.MayAsk(s) || missing && s.IsDown() {
			continue
		}
		hasStandIn := i+1 < len(servers) && !servers[i+1].IsDown() || s.IsDown() && !servers[0].IsDown()
		if r.hurry = 0; hasStandIn && r.safe() {
			r.hurry = r.Hurry
		}
		next, nextErr := c.tryServer(ctx, s, r)
		isFailure := nextErr != nil || httpcache.IsFailure(next.StatusCode) || next.StatusCode == http.StatusTooManyRequests
		lacks := !isFailure && (next.StatusCode == http.StatusNotFound || next.StatusCode == http.StatusGone)
		// The earlier 404 is a better answer than a failure. But if the file's own server has failed, another's 404
		// says nothing of the file, and would keep the viewer from a stale copy and from trying again.
		if missing && isFailure || mayExist && lacks {
			discard(next)
		} else {
			discard(resp)
			resp, err, r.answeredBy, missing = next, nextErr, s, r.TryIfMissing && lacks
			mayExist = mayExist || isFailure && (s == r.First || !s.IsDown())
		}
		if tried++; !isFailure && (!lacks || !r.TryIfMissing) || !r.safe() || ctx.Err() != nil || tried == maxAttempts {
			break
		}
	}
	return resp, err
}

func discard(resp *http.Response) {
	if resp != nil {
		_ = resp.Body.Close() // Another answer has taken its place.
	}
}

// need describes a request to a server's gate.
func (r *Request) need() overload.Need {
	need := r.Need
	need.URL, need.Viewer = r.Target, r.Header.Get("X-Forwarded-For")+r.Header.Get("User-Agent")+r.Header.Get("Authorization")+r.Header.Get("Cookie")
	need.Untimed = need.Untimed || r.Body != nil
	return need
}

// tryServer waits for room at a server, and sends a request there. If the server turns out to be full, the request may wait again.
func (c *client) tryServer(ctx context.Context, s *Server, r *Request) (*http.Response, error) {
	need, start := r.need(), time.Now()
	patience := min(cmp.Or(r.hurry, longestQueueing), cmp.Or(r.Timeout, c.origin.Timeout))
	for retries := 0; ; retries++ {
		var ticket *overload.Ticket
		var err error
		need.Patience, need.Stall = patience-time.Since(start), r.Need.Stall-time.Since(start)
		if !r.Held && !r.Growing && !namesWebSocket(r.Header) { // These wait for the encoder or the viewer, and load nothing.
			if ticket, err = s.Gate.Enter(ctx, need); err != nil {
				return nil, err
			}
		}
		var pause time.Duration
		resp, err := c.exchange(ctx, s, r)
		switch {
		case descriptors.IsShortage(err): // There is no room for the connection, which is as if the server had none.
		case err != nil:
			if errors.Is(err, ErrTimeout) {
				ticket.Answered()
			}
			ticket.Leave()
			return nil, err
		case resp.StatusCode == http.StatusTooManyRequests, resp.StatusCode == http.StatusServiceUnavailable:
			pause = httpcache.RetryAfter(resp.Header, time.Now())
		default:
			ticket.Answered()
			holdTicket(resp, ticket)
			return resp, nil
		}
		mayBeFull := ticket.Refused(pause)
		if need.Spare { // A viewer who has joined this request must not be given its refusal.
			discard(resp)
			return nil, overload.RefusedError{RetryAfter: pause}
		}
		pause = max(pause, (leastBackoff+rand.N(leastBackoff))<<retries) //nolint:gosec // It only spreads the tries out.
		if !mayBeFull || isMeantToLast(resp) || retries == maxRetries || !r.safe() || time.Since(start)+pause >= patience/2 || !s.Gate.TakeRetry() {
			return resp, err
		}
		discard(resp)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, errors.Join(overload.ErrBusy, ctx.Err())
		}
	}
}

// isMeantToLast reports whether a refusal has a lifetime or a date of change. Such a one is the URL's answer for now, and another try would only repeat it.
func isMeantToLast(resp *http.Response) bool {
	return resp != nil && (resp.Header.Get("Last-Modified") != "" || httpcache.ParseDirectives(resp.Header.Get("Cache-Control")).MaxAge > 0)
}

// exchange sends a request to a server, and records how that went.
func (c *client) exchange(ctx context.Context, s *Server, r *Request) (*http.Response, error) {
	all, start := c.transports(), time.Now()
	transport := all.pooled
	if r.NewConnection {
		transport = all.unpooled
	} else if c.opts.Windows.exhausted() {
		transport = all.http1
	}
	resp, err := c.send(ctx, transport, s, r)
	if errors.Is(err, errDropped) && r.safe() { // The origin may have closed an idle connection just then.
		resp, err = c.send(ctx, all.unpooled, s, r)
	}
	if c.isNoFaultOfTheOrigin(ctx, r, err, time.Since(start)) {
		return nil, err
	}
	s.report(r.Target, resp, err, len(c.servers) == 1)
	if r.Tried != nil && err == nil {
		r.Tried(s, resp.StatusCode)
	} else if r.Tried != nil {
		r.Tried(s, 0)
	}
	return resp, err
}

// ticketedBody keeps a request's place at its server for as long as the body comes at the server's pace.
type ticketedBody struct {
	io.ReadCloser
	ticket *overload.Ticket
	watch  *time.Timer
	// turns rises at the start and the end of each Read, so it is odd during one.
	turns atomic.Int64
	ended atomic.Bool
}

func holdTicket(resp *http.Response, ticket *overload.Ticket) {
	if ticket == nil || resp.ContentLength == 0 || resp.StatusCode >= http.StatusMultipleChoices {
		ticket.Leave()
		return
	}
	b, began, seen := &ticketedBody{ReadCloser: resp.Body, ticket: ticket}, time.Now(), int64(0)
	b.watch = time.AfterFunc(time.Hour, func() {
		if turns := b.turns.Load(); b.ended.Load() || turns == seen && turns%2 == 0 || time.Since(began) > longRunning {
			ticket.Leave()
		} else {
			seen = turns
			b.watch.Reset(unreadFor)
		}
	})
	b.watch.Reset(unreadFor)
	resp.Body = b
}

func (b *ticketedBody) Read(p []byte) (int, error) {
	b.turns.Add(1)
	n, err := b.ReadCloser.Read(p)
	if b.turns.Add(1); err != nil {
		b.end()
	}
	return n, err
}

func (b *ticketedBody) Close() error {
	defer b.end()
	return b.ReadCloser.Close()
}

func (b *ticketedBody) end() {
	if !b.ended.Swap(true) {
		b.watch.Stop()
		b.ticket.Leave()
	}
}
