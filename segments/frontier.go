package segments

import "time"

// Only a manifest shows that a stream has restarted, and a node behind a balancer may never be asked for one. So a
// file that no manifest has listed is watched for what a restart looks like: it grows as time passes, and then
// a request goes back. That one segment is revalidated, and if it differs the whole file is in doubt.

const (
	// A file may be live if it has grown after leastPauses pauses of shortestPause or more, and did so within longestBreak.
	leastPauses, shortestPause, longestBreak = 2, 400 * time.Millisecond, time.Hour
	// The rest between checks doubles, up to longestRest, so that a film costs few of them.
	shortestRest, longestRest = time.Second, time.Minute
	// edgeSteps is how far behind the newest segment a live stream's viewers usually are.
	edgeSteps = 6
)

// frontier follows the requests for a file. Times are Unix nanoseconds.
type frontier struct {
	newest, previous, grewAt int64
	pauses                   int
	// The checks near the newest segment, which ordinary viewers cause, do not delay those further back.
	near, far check
}

type check struct {
	position, at int64
	rest         time.Duration
}

// observe returns the time before which a copy of the segment must be revalidated, or zero.
func (f *frontier) observe(position, step, now int64) int64 {
	wentBack := position < f.previous
	f.previous = position
	if position > f.newest || f.grewAt == 0 {
		if f.grewAt != 0 && time.Duration(now-f.grewAt) >= shortestPause {
			f.pauses++
		}
		f.newest, f.grewAt = position, now
	}
	if f.pauses < leastPauses {
		return 0
	}
	c := &f.near
	if f.newest-position > edgeSteps*step {
		c = &f.far
	}
	// However long the break, the first request to go back is checked.
	mayBeLive := time.Duration(now-f.grewAt) < longestBreak || c.at < f.grewAt
	if wentBack && mayBeLive && time.Duration(now-c.at) >= c.rest {
		*c = check{position, now, min(max(2*c.rest, shortestRest), longestRest)}
	}
	if position == c.position {
		return c.at
	}
	return 0
}

// AskedAt marks a name as that of a viewer's request.
func (n *Name) AskedAt(now time.Time) { n.askedAt = now.UnixNano() }

// Doubt records that a segment had changed when it was checked, so that earlier copies of its whole file may be of another broadcast.
func (x *Index) Doubt(p *Place) {
	if f, ok := x.files.Peek(p.File); ok && f.place.ValidFrom.Before(time.Unix(0, p.CheckFrom)) {
		f.place.ValidFrom = time.Unix(0, p.CheckFrom)
		f.frontier = frontier{newest: p.Position, previous: p.Position, grewAt: p.CheckFrom, pauses: leastPauses}
	}
}
