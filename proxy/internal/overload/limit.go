// Package overload keeps the requests to one server within what it can bear, and chooses who goes next.
//
// There is no limit until the server shows that it needs one, by refusing requests or by slowing down under
// many. The adaptive limiters that libraries offer start low and climb, which would throttle a healthy origin.
package overload

import (
	"math"
	"time"
)

const (
	// leastLimit is the fewest requests at once that a server is held to.
	leastLimit = 2
	// A limit is lifted once it has not fallen for calmTime.
	calmTime = 30 * time.Second
	// A server is slow if, with at least manyRequests, even the fastest answer of a round takes slowFactor times the usual and slowMargin more.
	manyRequests, slowFactor, slowMargin = 16, 2, 100 * time.Millisecond
	// A limit moves by a factor between leastStep and mostStep, and by stepAfterCut once a slow server has been relieved.
	leastStep, stepAfterCut, mostStep = 1.05, 1.5, 2
	// A round has between leastRound and mostRound requests.
	leastRound, mostRound = 16, 48
)

// reading is a mean delay, in seconds, at a mean number of requests under way.
type reading struct{ delay, load float64 }

// round is a sample of requests that were sent one after another, so that quick ones are no likelier to be in it than slow ones.
type round struct {
	number, members, answers int
	// limit is the limit when it began, which sets its size.
	limit   int
	sum     reading
	fastest time.Duration
}

// limit is how many requests a server has shown that it can take at once. It reads no clock.
//
// While a limit holds requests back, it moves after each round: down if the delay follows the load, and up if it does not.
// So it stays near the fewest requests that get the most answers.
type limit struct {
	// value is zero if there is no limit.
	value float64
	// lowered is when it last fell, and it does not rise before holdUntil.
	lowered, holdUntil time.Time

	round round
	// usual is the server at ease, and last is the round before this one.
	usual, last reading
	// step is the factor of the latest move, and run counts the moves before it that went the same way.
	step    float64
	run     int
	falling bool
	// onTrial is set while a first cut has yet to show that the load is what slows the server.
	onTrial bool
}

// join returns the number of the round that a new request is part of, or zero if that is full.
func (l *limit) join() int {
	if l.round.members >= l.roundSize() {
		return 0
	}
	l.round.members++
	return l.round.number + 1
}

func (l *limit) roundSize() int { return min(max(l.round.limit, leastRound), mostRound) }

// drop gives the place of a request that says nothing about delays to a later one.
func (l *limit) drop(joined int) {
	if joined == l.round.number+1 {
		l.round.members--
	}
}

// full takes note that the server has refused a request while it had some others.
// A full server refuses at once, so those others are what it has room for.
func (l *limit) full(others int, retryAfter time.Duration, now time.Time) {
	if l.value == 0 || float64(others) < l.value {
		l.value = max(float64(others), leastLimit)
	}
	l.lowered, l.holdUntil, l.onTrial = now, now.Add(retryAfter), false
	if !l.falling {
		l.step, l.run = leastStep, 0
	}
}

// liftIfCalm ends a limit that has not been needed for a while.
func (l *limit) liftIfCalm(now time.Time) {
	if l.value > 0 && now.Sub(l.lowered) > calmTime {
		l.value, l.onTrial, l.falling = 0, false, false
	}
}

// answered takes note of how long a request took at some load. A round does not wait for its slowest quarter, which may hang.
func (l *limit) answered(joined int, delay time.Duration, load float64, now time.Time) {
	r := &l.round
	if joined != r.number+1 {
		return
	}
	if r.answers == 0 || delay < r.fastest {
		r.fastest = delay
	}
	r.answers, r.sum = r.answers+1, reading{r.sum.delay + max(delay, time.Microsecond).Seconds(), r.sum.load + load}
	if r.answers >= l.roundSize()*3/4 {
		mean := reading{r.sum.delay / float64(r.answers), r.sum.load / float64(r.answers)}
		l.judge(mean, r.fastest, now)
		l.last, l.round = mean, round{number: r.number + 1, limit: int(l.value)}
	}
}

// judge acts on a round.
func (l *limit) judge(mean reading, fastest time.Duration, now time.Time) {
	// The delay follows the load if it has changed the same way, and by at least half as much.
	change := math.Log(mean.load / l.last.load)
	follows := math.Log(mean.delay/l.last.delay)/change > 0.5
	isSlow := l.usual.delay > 0 && mean.load >= manyRequests && (fastest-slowMargin).Seconds() > slowFactor*l.usual.delay
	sameLoad := math.Abs(change) < 0.02
	switch holdsBack := l.value > 0 && mean.load >= 0.75*math.Floor(l.value); {
	case l.onTrial && (!follows || change >= 0):
		l.value, l.onTrial, l.falling, l.usual = 0, false, false, l.last
	case isSlow && (!holdsBack || follows || sameLoad):
		cut := float64(mostStep)
		if l.onTrial = l.value == 0; !l.onTrial { // The load is known to be the cause, so the cut may be as deep as the delay suggests.
			cut = min(math.Sqrt(mean.delay/l.usual.delay), mostStep*mostStep)
		}
		l.value, l.lowered, l.falling, l.step, l.run = mean.load/cut, now, true, stepAfterCut, 0
	case holdsBack && sameLoad: // Only a different load can show anything.
		l.move(!l.falling, now)
	case holdsBack:
		if l.move(follows, now); isSlow { // It is slow, and the load is not the cause.
			l.usual = mean
		}
	case l.usual.delay == 0:
		l.usual = mean
	case mean.load <= max(l.usual.load, manyRequests/4) || mean.delay <= l.usual.delay: // A delay that creeps up with the load never becomes usual.
		l.usual = reading{(3*l.usual.delay + mean.delay) / 4, (3*l.usual.load + mean.load) / 4}
	}
}

// move takes a step down or up. Steps shrink at each turn, and grow while they keep going one way.
func (l *limit) move(down bool, now time.Time) {
	if !down && now.Before(l.holdUntil) {
		return
	}
	if l.run++; down != l.falling {
		l.step, l.run = max(math.Sqrt(l.step), leastStep), 0
	} else if l.run >= 3 {
		l.step = min(l.step*l.step, mostStep)
	}
	if l.falling, l.onTrial = down, false; down {
		l.value, l.lowered = max(min(l.value/l.step, l.value-1), leastLimit), now
	} else {
		l.value = max(l.value*l.step, l.value+1)
	}
}
