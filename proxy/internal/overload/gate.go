package overload

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxWaiting bounds the requests that wait for one server.
	maxWaiting = 4096
	// After a refusal, spare work keeps below the load at which it came for waryTime.
	waryTime = 10 * time.Second
	// Each request earns retriesEarned retries, and at most mostRetries are saved up.
	retriesEarned, mostRetries = 0.2, 200
)

// ErrBusy means that the server has no room for a request in time.
var ErrBusy = errors.New("the origin has no room for the request")

// RefusedError is an ErrBusy for spare work that the server itself has turned away.
type RefusedError struct{ RetryAfter time.Duration }

func (RefusedError) Error() string { return ErrBusy.Error() }
func (RefusedError) Unwrap() error { return ErrBusy }

// Need describes a request, and how soon it must be sent.
type Need struct {
	// URL is what it asks for, and Viewer is whatever the server could tell its viewer by.
	URL, Viewer string
	// Stall is how long it will be until its viewer stalls, and Patience the longest that the request waits for room.
	Stall, Patience time.Duration
	// Viewers, if set, counts the other viewers who wait for the same answer.
	Viewers *atomic.Int32
	// Spare is set for work that nobody waits for. It never queues, and leaves room for viewers.
	Spare bool
	// Untimed is set if its delay cannot be compared with a segment's, as with a manifest or an upload.
	Untimed bool
}

// Gate admits requests to one server. It is safe for concurrent use, and the zero Gate has no cap.
type Gate struct {
	mu    sync.Mutex
	cap   int
	limit limit
	// underWay counts the tickets that are out. hold is a moving average of how long one is kept.
	underWay int
	hold     time.Duration
	waiting  []*waiter
	// spentRetries is what the budget for retries lacks of being full.
	spentRetries float64
	refusals     refusals
	// refusedAt is how many other requests were under way at the latest refusal, which counts until waryUntil.
	refusedAt int
	waryUntil time.Time
	shed      int64
}

type waiter struct {
	need     Need
	came     time.Time
	admitted chan *Ticket
}

// rank orders the waiters, the lowest first. The more viewers wait for an answer, the sooner it counts as due.
func (w *waiter) rank() time.Time {
	if w.need.Viewers == nil {
		return w.came.Add(w.need.Stall)
	}
	crowd := math.Log2(float64(1 + w.need.Viewers.Load()))
	return w.came.Add(time.Duration(float64(w.need.Stall)/(1+crowd) - crowd*float64(100*time.Millisecond)))
}

// Ticket is one request's place at the server.
type Ticket struct {
	gate  *Gate
	began time.Time
	need  Need
	// load is how many were under way when it began, and round is the limit's round that awaits its delay.
	load, round int
	left        bool // The gate's lock guards it.
}

// SetCap sets the most requests at once, or zero for no cap but what the server shows.
func (g *Gate) SetCap(most int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cap = most
	g.admit()
}

// room returns the most requests at once now.
func (g *Gate) room() int {
	room := math.MaxInt32
	if g.limit.value > 0 {
		room = int(g.limit.value)
	}
	if g.cap > 0 {
		room = min(room, g.cap)
	}
	return room
}

// hasSpareRoom reports whether a quarter of the server's room would still be free for viewers.
func (g *Gate) hasSpareRoom(now time.Time) bool {
	room := g.room()
	if now.Before(g.waryUntil) {
		room = min(room, g.refusedAt)
	}
	return g.underWay <= (room-1)*3/4
}

// Enter returns a ticket, which must be given back with Leave. It returns ErrBusy at once if the wait would be too long.
func (g *Gate) Enter(ctx context.Context, need Need) (*Ticket, error) {
	g.mu.Lock()
	now := time.Now()
	g.limit.liftIfCalm(now)
	g.admit() // Whoever still waits after this has no room, or is paused.
	room := g.room()
	if g.underWay < room && g.refusals.pauseFor(&need, now) == 0 && (!need.Spare || g.hasSpareRoom(now)) {
		defer g.mu.Unlock()
		return g.issue(need), nil
	}
	w := &waiter{need, now, make(chan *Ticket, 1)}
	if need.Spare || len(g.waiting) == maxWaiting || g.expectedWait(w, room) > need.Patience {
		defer g.mu.Unlock()
		return nil, g.shedOne(need)
	}
	g.waiting = append(g.waiting, w)
	g.mu.Unlock()
	patience := time.NewTimer(need.Patience)
	defer patience.Stop()
	select {
	case t := <-w.admitted:
		return t, nil
	case <-patience.C:
	case <-ctx.Done():
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.Index(g.waiting, w)
	if i < 0 { // It was admitted just then.
		return <-w.admitted, nil
	}
	if g.waiting = slices.Delete(g.waiting, i, i+1); ctx.Err() != nil {
		return nil, errors.Join(ErrBusy, ctx.Err())
	}
	return nil, g.shedOne(need)
}

func (g *Gate) shedOne(need Need) error {
	if !need.Spare {
		g.shed++
	}
	return ErrBusy
}

func (g *Gate) expectedWait(w *waiter, room int) time.Duration {
	ahead, rank := 0, w.rank()
	for _, other := range g.waiting {
		if !other.rank().After(rank) {
			ahead++
		}
	}
	return g.refusals.pauseFor(&w.need, w.came) + g.hold*time.Duration(ahead)/time.Duration(room)
}

func (g *Gate) issue(need Need) *Ticket {
	g.underWay, g.spentRetries = g.underWay+1, max(g.spentRetries-retriesEarned, 0)
	g.refusals.noteSent()
	t := &Ticket{gate: g, began: time.Now(), need: need, load: g.underWay}
	if !need.Untimed {
		t.round = g.limit.join()
	}
	return t
}

// admit gives what room there is to the most urgent waiters.
func (g *Gate) admit() {
	for len(g.waiting) > 0 && g.underWay < g.room() {
		first, least, now := -1, time.Time{}, time.Now()
		for i, w := range g.waiting {
			if rank := w.rank(); (first < 0 || rank.Before(least)) && g.refusals.pauseFor(&w.need, now) == 0 {
				first, least = i, rank
			}
		}
		if first < 0 {
			return
		}
		g.waiting[first].admitted <- g.issue(g.waiting[first].need)
		g.waiting = slices.Delete(g.waiting, first, first+1)
	}
}

// Answered says that the server has begun a response that is no refusal, or has used up the time for one.
// It may be called on a nil ticket, as may the others.
func (t *Ticket) Answered() {
	if t == nil {
		return
	}
	g, now := t.gate, time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.refusals.noteAnswer(&t.need)
	g.limit.answered(t.round, now.Sub(t.began), float64(t.load+g.underWay)/2, now)
	t.round = 0
	g.admit()
}

// Refused gives a ticket back after a 429 or a 503. It reports whether a full server may be the cause, so that another try could succeed.
func (t *Ticket) Refused(retryAfter time.Duration) (mayBeFull bool) {
	if t == nil {
		return false
	}
	g, now := t.gate, time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	t.left, g.underWay, retryAfter = true, g.underWay-1, min(retryAfter, longestPause)
	g.limit.drop(t.round)
	if isNews := g.refusals.note(&t.need, retryAfter); isNews && g.underWay >= leastLimit {
		g.refusedAt, g.waryUntil = g.underWay, now.Add(waryTime)
		if atLimit := g.limit.value > 0 && float64(t.load) > g.limit.value/leastStep-1; atLimit || g.refusals.showFull() {
			g.limit.full(g.underWay, retryAfter, now)
		}
	}
	// A server that is still serving others is merely full. One that serves nobody is left alone for as long as it asks.
	if g.refusals.urls > aFew && g.underWay == 0 && retryAfter > 0 {
		g.refusals.pausedUntil = now.Add(retryAfter)
		time.AfterFunc(retryAfter, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			g.admit()
		})
	}
	g.admit()
	return g.underWay >= leastLimit
}

// IsPaused reports whether the server has asked for a request to stay away for now.
func (g *Gate) IsPaused(need Need) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.refusals.pauseFor(&need, time.Now()) > 0
}

// TakeRetry reports whether the budget has room for another try at a request, and takes that room.
func (g *Gate) TakeRetry() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.spentRetries > mostRetries-1 {
		return false
	}
	g.spentRetries++
	return true
}

// Leave gives a ticket back. Only the first call counts.
func (t *Ticket) Leave() {
	if t == nil {
		return
	}
	g := t.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if !t.left {
		t.left, g.underWay = true, g.underWay-1
		g.limit.drop(t.round)
		held := time.Since(t.began)
		g.hold = (7*cmp.Or(g.hold, held) + held) / 8
		g.admit()
	}
}

// State is a gate's state and totals.
type State struct {
	// Limit is zero if there is none.
	Limit, UnderWay, Waiting int
	// Shed counts the viewers' requests that were not sent for want of room.
	Shed int64
}

// State returns a snapshot.
func (g *Gate) State() State {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.limit.liftIfCalm(time.Now())
	g.admit()
	return State{g.room() % math.MaxInt32, g.underWay, len(g.waiting), g.shed}
}
