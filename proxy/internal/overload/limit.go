// Package overload keeps the requests to one server within what it can bear, and chooses who goes next.
//
// There is no limit until the server shows that it needs one, by refusing requests or by slowing down under
// many. The adaptive limiters that libraries offer start low and climb, which would throttle a healthy origin.
package overload

import "time"

const (
	// leastLimit is the fewest requests at once that a server is held to.
	leastLimit = 2
	// refusalsThatCount is the share of recent answers that must be refusals before the first limit is set.
	// Below it they are more likely to be about a few URLs or viewers.
	refusalsThatCount = 0.15
	// A limit is lifted after calmTime without a sign of overload.
	calmTime = 30 * time.Second
	// A server is slow if, with at least manyRequests, its answers take slowFactor times their best and slowMargin more.
	manyRequests, slowFactor, slowMargin = 16, 3, 250 * time.Millisecond
)

// limit is how many requests a server has shown that it can take at once. It reads no clock.
type limit struct {
	// value is zero if there is no limit.
	value float64
	// lowered is when it last fell, and it does not rise before holdUntil.
	lowered, holdUntil time.Time
	// refusals is a moving average of the share of answers that are refusals.
	refusals float64

	// Delays are judged in rounds. A round counts only the requests that began in it.
	round, answers, load int
	total                time.Duration
	// best is the shortest that a round's mean delay has been. settled is the mean at the limit that the last search for one found.
	best, settled time.Duration
	// During such a search, cuts counts its rounds. before is the limit ahead of the latest cut, and rate the answers a second then.
	cuts         int
	before, rate float64
}

// refused takes note of a 429 or a 503 that came while some other requests were under way, and reports whether it shows overload.
func (l *limit) refused(others int, retryAfter time.Duration, now time.Time) bool {
	l.refusals += (1 - l.refusals) / 16
	atLimit := l.value > 0 && float64(others+1) >= l.value-1
	if others < leastLimit || !atLimit && l.refusals < refusalsThatCount {
		return false
	}
	// A full server refuses at once, so what is still under way is what it has room for.
	l.lower(float64(others), now)
	l.holdUntil = now.Add(retryAfter)
	return true
}

func (l *limit) lift() { l.value, l.settled, l.cuts = 0, 0, 0 }

func (l *limit) lower(to float64, now time.Time) {
	if l.value == 0 || to < l.value {
		l.value = max(to, leastLimit)
	}
	l.lowered = now
}

// answered takes note of an answer to a request that began in a round, while some were under way. If wanted is set, others are waiting.
func (l *limit) answered(round int, delay time.Duration, underWay int, wanted bool, now time.Time) {
	l.refusals -= l.refusals / 16
	if calm := now.Sub(l.lowered); l.value > 0 && calm > calmTime {
		l.lift()
	} else if l.value > 0 && wanted && l.cuts == 0 && now.After(l.holdUntil) {
		// It tries one more every few turns at first, and ever faster while nothing goes wrong.
		l.value += min((0.25+calm.Seconds()*calm.Seconds())/l.value, 1)
	}
	if l.best == 0 {
		l.best = delay
	}
	if round == l.round {
		l.answers, l.total, l.load = l.answers+1, l.total+delay, l.load+underWay
		if l.answers >= manyRequests {
			l.endRound(now)
		}
	}
}

// endRound starts to cut the limit if the server is slow, and goes on for as long as that costs no answers.
func (l *limit) endRound(now time.Time) {
	const cut, tolerance = 0.7, 0.85
	mean, load := l.total/time.Duration(l.answers), float64(l.load)/float64(l.answers)
	rate := load / mean.Seconds()
	l.round, l.answers, l.total, l.load = l.round+1, 0, 0, 0
	isSlow := load >= manyRequests && mean >= slowFactor*l.best+slowMargin || l.value > 0 && l.settled > 0 && mean > l.settled*3/2
	switch {
	case l.cuts == 0 && !isSlow:
		if l.best = min(l.best+l.best/50, mean); load < manyRequests/4 { // The best is slowly forgotten, since the mix of requests changes.
			l.best = mean
		}
	case l.cuts == 1 && rate < tolerance*l.rate: // The very first cut has cost answers, so load is not the cause.
		l.value, l.best, l.settled, l.cuts = l.before, mean, 0, 0
	case l.cuts > 0 && (rate < tolerance*l.rate || l.value == leastLimit):
		l.value, l.settled, l.cuts = l.before, mean, 0
	default:
		l.before, l.rate, l.cuts = l.value, rate, l.cuts+1
		l.lower(load*cut, now)
	}
}
