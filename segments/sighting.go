package segments

import (
	"slices"
	"time"

	"mproxy/internal/syntax"
)

// sighting is what a URL was last listed as.
type sighting struct {
	run      *run
	position int64
	offset   int64
	length   int64
	duration time.Duration
	date     time.Time
	// growing is set until it is listed as complete.
	growing                    bool
	seen, validFrom, wholeFrom time.Time
}

// sightAll records the names in a version of a run. If unlisted is set, players work out
// the segments' names for themselves, and the listing says nothing of when each came to be.
func (x *Index) sightAll(v *version, r *run, how course, unlisted bool) {
	anew := how == doubtful || how == restarts
	// An encoder may rewrite its init segment at a new discontinuity, which may have slid by unseen, or period.
	broken := v.first > r.last && !v.isDASH || how == begins && v.isDASH
	for i, n := range v.segments {
		broken = broken || n.discontinuous && n.position > r.last
		if !unlisted {
			x.sight(v, r, n, n.Length > 0 && i+1 == len(v.segments) && v.live(), anew, how)
		}
	}
	for _, n := range v.parts {
		if !slices.ContainsFunc(v.segments, func(whole named) bool { return whole.id == n.id }) {
			_, known := x.sightings.Peek(n.id)
			broken = broken || n.discontinuous && !known
			x.sightPart(v, r, n, anew, how)
		}
	}
	for _, n := range v.init {
		if slices.ContainsFunc(v.segments, func(whole named) bool { return whole.id == n.id }) {
			continue
		}
		s, known := x.sighting(v, r, n.id)
		unwatched := !v.recent(s.seen) && !v.isDASH
		if known && v.leader != nil && !anew {
			continue
		}
		if known && (anew || broken || unwatched || how == begins && s.run.playlist == v.playlist) {
			s.validFrom = v.received
		}
		s.run, s.seen, s.wholeFrom = r, v.received, time.Time{}
	}
}

// sighting returns the record of a name, and whether there was one. A new name may be one that
// was forgotten, so only what was fetched while its segment was being made is trusted.
func (x *Index) sighting(v *version, r *run, id ID) (s *sighting, known bool) {
	if s, known = x.sightings.Get(id); !known {
		s = &sighting{run: r, seen: v.received, validFrom: v.received.Add(-patience * v.target), wholeFrom: v.received}
		if v.apart {
			s.validFrom = v.received
		}
		x.sightings.Add(id, s)
	}
	return s, known
}

func (x *Index) sight(v *version, r *run, n named, growing, anew bool, how course) {
	s, known := x.sighting(v, r, n.id)
	// A file of several segments has moved on, or one that had only parts is now a segment.
	extended := n.Length > 0 && n.position > s.position && n.Offset > s.offset && s.position >= r.first-1 ||
		s.growing && s.duration == 0 && n.position-s.position <= 1
	rewritten := n.Length == 0 && n.position == s.position && s.run.path == v.path && (resized(s, n) || v.leader == nil && v.redated(s, n))
	switch {
	case !known:
	case anew, rewritten && how != behind:
		s.validFrom = v.received
	case v.leader != nil && s.run != r && !s.run.replaced:
		return // it is the leader's past
	case s.run != r && !v.recent(s.seen):
		s.validFrom = v.received
	case s.run != r && (how == renumbered || v.received.Sub(s.run.received) <= v.target), s.run == r && n.position < s.position:
		s.seen = v.received // another playlist answers for it, or this one is behind
		return
	case s.run == r && n.position > s.position && !extended && !n.repeated:
		s.validFrom = v.received // the name has come round again
	case s.growing && !growing, extended && !growing:
		s.wholeFrom = v.received
	}
	if growing {
		s.wholeFrom = v.received
	}
	s.run, s.position, s.offset, s.length = r, n.position, n.Offset, n.Length
	s.duration, s.date, s.growing, s.seen = n.Duration, n.date, growing, v.received
}

// sightPart records a low-latency part. One that is only hinted at, or is a range of a file, is not whole yet.
func (x *Index) sightPart(v *version, r *run, n named, anew bool, how course) {
	part := *n.Segment
	growing := part.Duration == 0 || part.Length > 0 || part.Offset > 0
	if growing {
		part.Duration, part.Length, part.Offset = 0, 0, 0
	}
	if s, ok := x.sightings.Peek(n.id); ok && how == behind && !s.growing {
		return
	}
	x.sight(v, r, named{Segment: &part, id: n.id, position: n.position}, growing && v.live(), anew, how)
}

// identify adds to a place what has been seen of its name.
func (x *Index) identify(p *Place, scope ID, key string) {
	s, ok := x.sightings.Peek(p.object)
	if path := syntax.Path(key); len(path) < len(key) {
		if byKey, found := x.sightings.Peek(scope.With(Hash(key))); found {
			s, ok = byKey, true
		}
	}
	if !ok {
		return
	}
	if s.validFrom.After(p.ValidFrom) {
		p.ValidFrom = s.validFrom
	}
	p.Growing, p.WholeFrom = s.growing && p.Live, s.wholeFrom
}
