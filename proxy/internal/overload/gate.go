package overload

import (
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
	// longestPause bounds the Retry-After that is honoured.
	longestPause = 30 * time.Second
	// Each request earns retriesEarned retries, and at most mostRetries are saved up.
	retriesEarned, mostRetries = 0.2, 200
)

// ErrBusy means that the server has no room for a request in time.
var ErrBusy = errors.New("the origin has no room for the request")

// Need is how soon a request must be sent.
type Need struct {
	// Stall is how long it will be until its viewer stalls, and Patience the longest that the request waits for room.
	Stall, Patience time.Duration
	// Viewers, if set, counts the other viewers who wait for the same answer.
	Viewers *atomic.Int32
	// Spare is set for work that nobody waits for. It never queues, and leaves room for viewers.
	Spare bool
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
	// refusedInARow counts the latest answers that were refusals with a Retry-After, each for another URL than the last.
	refusedInARow int
	lastRefused   string
	pausedUntil   time.Time
	shed          int64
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
	round int
	left  bool // The gate's lock guards it.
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

// Enter returns a ticket, which must be given back with Leave. It returns ErrBusy at once if the wait would be too long.
func (g *Gate) Enter(ctx context.Context, need Need) (*Ticket, error) {
	g.mu.Lock()
	now, room := time.Now(), g.room()
	if len(g.waiting) == 0 && g.underWay < room && !now.Before(g.pausedUntil) && (!need.Spare || g.underWay <= (room-1)*3/4) {
		defer g.mu.Unlock()
		return g.issue(), nil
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
	return max(g.pausedUntil.Sub(w.came), 0) + g.hold*time.Duration(ahead)/time.Duration(room)
}

func (g *Gate) issue() *Ticket {
	g.underWay, g.spentRetries = g.underWay+1, max(g.spentRetries-retriesEarned, 0)
	return &Ticket{gate: g, began: time.Now(), round: g.limit.round}
}

// admit gives what room there is to the most urgent waiters.
func (g *Gate) admit() {
	for len(g.waiting) > 0 && g.underWay < g.room() && !time.Now().Before(g.pausedUntil) {
		first, least := 0, g.waiting[0].rank()
		for i, w := range g.waiting {
			if rank := w.rank(); rank.Before(least) {
				first, least = i, rank
			}
		}
		g.waiting[first].admitted <- g.issue()
		g.waiting = slices.Delete(g.waiting, first, first+1)
	}
}

// Answered says that the server has begun a response that is no refusal. It may be called on a nil ticket, as may the others.
func (t *Ticket) Answered() {
	if t == nil {
		return
	}
	g, now := t.gate, time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.refusedInARow = 0
	g.limit.answered(t.round, now.Sub(t.began), g.underWay, len(g.waiting) > 0, now)
	g.admit()
}

// Refused gives a ticket back after a 429 or a 503 for a URL. It reports whether the request is worth another try, and takes that from the budget.
func (t *Ticket) Refused(url string, retryAfter time.Duration) (retry bool) {
	if t == nil {
		return false
	}
	g, now := t.gate, time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	t.left, g.underWay, retryAfter = true, g.underWay-1, min(retryAfter, longestPause)
	overloaded := g.limit.refused(g.underWay, retryAfter, now)
	if retryAfter > 0 && url != g.lastRefused {
		g.refusedInARow, g.lastRefused = g.refusedInARow+1, url
	}
	// A server that is still serving others is merely full. One that serves nobody is left alone for as long as it asks.
	if g.refusedInARow >= 3 && g.underWay == 0 && retryAfter > 0 {
		g.pausedUntil = now.Add(retryAfter)
		time.AfterFunc(retryAfter, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			g.admit()
		})
	}
	g.admit()
	if retry = (overloaded || g.underWay >= manyRequests/2) && g.spentRetries <= mostRetries-1; retry {
		g.spentRetries++
	}
	return retry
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
		g.hold += (time.Since(t.began) - g.hold) / 8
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
	if g.limit.value > 0 && time.Since(g.limit.lowered) > calmTime {
		g.limit.lift()
		g.admit()
	}
	return State{g.room() % math.MaxInt32, g.underWay, len(g.waiting), g.shed}
}
