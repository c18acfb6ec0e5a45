// Package failover chooses a server for each live stream, by whether its manifests exist and advance.
//
// A stream stays with its server until that one freezes, loses the stream or ends it alone while another is ahead.
// The package does no I/O and reads no clock. Servers are known by their names.
package failover

import (
	"maps"
	"slices"
	"time"

	"mproxy/segments"
)

const (
	// The others are looked at once a server is overdue by suspectAfter periods, and it is left from frozenAfter.
	suspectAfter, frozenAfter = 1.25, 1.5
	// Two servers whose counts differ by more than nearCounts number their segments separately.
	nearCounts = 10
	// A stream returns to its preferred server once that has been well for returnAfter. Meanwhile it is looked at every lookEvery.
	returnAfter, lookEvery = 30 * time.Second, 5 * time.Second
	// dateSlack is how far apart two packagers' dates for one segment may be.
	dateSlack = 500 * time.Millisecond
)

// Alignment is whether two servers give the same media under the same names.
type Alignment uint8

// The alignments.
const (
	Unknown Alignment = iota
	Aligned
	Unaligned
)

// stream is what is known of one live manifest on each server.
type stream struct {
	// current is the server that viewers are sent to. servedBy is that of the newest version that they have had, and served is its edge.
	current, servedBy string
	served            segments.Edge
	polled            time.Time
	// first is the lowest number that viewers are shown. They have had those before it under another server's names.
	first  int64
	views  map[string]*view
	sample Sample
	// compared has what comparisons of two servers' bytes have shown.
	compared map[[2]string]Alignment
}

// view is what one server last showed of a stream.
type view struct {
	edge segments.Edge
	// missing is set if it gave no manifest.
	missing bool
	// seen is when it was last asked, advanced when its newest segment last changed, and wellSince when it last stopped being stalled.
	seen, advanced, wellSince time.Time
	// hasMoved is set once it has been seen to advance, and looking while it is being asked in the background.
	hasMoved, looking bool
}

func (s *stream) view(server string) *view {
	if s.views[server] == nil {
		s.views[server] = &view{missing: true}
	}
	return s.views[server]
}

// observe records a server's manifest, or with a nil edge that it has none.
func (s *stream) observe(server string, edge *segments.Edge, now time.Time) {
	v := s.view(server)
	if v.isStalled(frozenAfter) {
		v.wellSince = now
	}
	if v.seen = now; edge == nil {
		v.missing = true
		s.forgetComparisons(server)
		return
	}
	if last := edge.Last(); last != v.edge.Last() {
		v.hasMoved, v.advanced = len(v.edge.Newest) > 0, now
		if last.Count < v.edge.Last().Count { // It has started again.
			s.forgetComparisons(server)
		}
	}
	v.edge, v.missing = *edge, false
}

// isStalled reports whether a server lacked the stream, had ended it, or was overdue by some periods, when it was last asked.
func (v *view) isStalled(periods float64) bool {
	return v.missing || !v.edge.Live || !v.edge.ByClock && v.seen.Sub(v.advanced).Seconds() > periods*v.edge.Period.Seconds()
}

// lead returns how many segments a server is ahead of what viewers have had.
func (s *stream) lead(v *view) int64 { return v.edge.Last().Count - s.served.Last().Count }

// isAhead reports whether viewers would get further with a server.
func (s *stream) isAhead(v *view) bool {
	own, served, lead := v.edge.Last(), s.served.Last(), s.lead(v)
	switch {
	case v.missing:
		return false
	case -nearCounts <= lead && lead <= 0: // It would take the playlist back. The end of the stream is news, though.
		return lead == 0 && !v.edge.Live && s.served.Live
	case !own.End.IsZero() && !served.End.IsZero():
		return own.End.After(served.End)
	}
	return lead > 0 && lead <= nearCounts || v.hasMoved && !v.isStalled(suspectAfter)
}

// renames reports whether an edge has another name for a number that viewers have had.
func (s *stream) renames(edge *segments.Edge) bool {
	return slices.ContainsFunc(edge.Newest, func(x segments.Mark) bool {
		return slices.ContainsFunc(s.served.Newest, func(y segments.Mark) bool { return x.Count == y.Count && x.Name != y.Name })
	})
}

// mayEndToo reports whether the current server has ended the stream, and another has shown nothing past that end.
func (s *stream) mayEndToo(v *view) bool {
	own := s.view(s.current)
	beyond := v.edge.Last().Count - own.edge.Last().Count
	return !own.missing && !own.edge.Live && -nearCounts <= beyond && beyond <= 0
}

// choose moves the stream to another server if that is better. preference has all of them, the most wanted first.
func (s *stream) choose(preference []string, now time.Time) {
	if !s.view(s.current).isStalled(frozenAfter) {
		first := s.view(preference[0])
		if !first.isStalled(suspectAfter) && now.Sub(first.wellSince) >= returnAfter && s.lead(first) >= 0 && s.alignment(preference[0], s.current) == Aligned {
			s.current = preference[0]
		}
		return
	}
	for _, server := range preference {
		if v := s.view(server); server != s.current && now.Sub(v.seen) < 2*s.served.Period && s.isAhead(v) && !s.mayEndToo(v) {
			s.current = server
			return
		}
	}
}

// due returns the servers to look at in the background now.
func (s *stream) due(preference []string, now time.Time) []string {
	suspect := s.view(s.current).isStalled(suspectAfter)
	return slices.DeleteFunc(slices.Clone(preference), func(server string) bool {
		v, every := s.view(server), lookEvery
		// A stream that has stood still everywhere for long is over, and is looked at less often.
		if suspect && now.Sub(s.view(s.current).advanced) < 10*s.served.Period {
			every = s.served.Period / 3
		}
		wasLeft := !v.seen.IsZero() && v.isStalled(frozenAfter) || server == preference[0]
		isDue := server != s.current && s.served.Live && !v.looking && now.Sub(v.seen) >= every && (suspect || wasLeft)
		v.looking = v.looking || isDue
		return !isDue
	})
}

// alignment says what is known of whether two servers are interchangeable.
func (s *stream) alignment(server, other string) Alignment {
	a, b := s.view(server), s.view(other)
	if a.edge.Epoch != "" && b.edge.Epoch != "" && a.edge.Epoch != b.edge.Epoch {
		return Unaligned
	}
	for _, x := range slices.Backward(a.edge.Newest) {
		i := slices.IndexFunc(b.edge.Newest, func(y segments.Mark) bool { return y.Name == x.Name })
		switch {
		case i < 0:
			continue
		case x.End.IsZero() || b.edge.Newest[i].End.IsZero():
		case x.End.Sub(b.edge.Newest[i].End).Abs() > dateSlack:
			return Unaligned
		default:
			return Aligned
		}
		if x.Count != b.edge.Newest[i].Count {
			return Unaligned
		}
		break
	}
	return s.compared[pair(server, other)]
}

func pair(a, b string) [2]string { return [2]string{min(a, b), max(a, b)} }

func (s *stream) forgetComparisons(server string) {
	maps.DeleteFunc(s.compared, func(servers [2]string, _ Alignment) bool { return slices.Contains(servers[:], server) })
}
