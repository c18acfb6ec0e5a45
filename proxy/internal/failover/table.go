package failover

import (
	"path"
	"sync"
	"time"

	"mproxy/internal/lru"
	"mproxy/segments"
)

const (
	// These bound the streams and the names of segments that are remembered, at about 2 KB and 130 bytes each.
	maxStreams, maxNames = 10_000, 100_000
	// forgottenAfter is how long a stream that nobody polls keeps its server.
	forgottenAfter = 10 * time.Minute
	// longestSampleTarget bounds the target that is kept of a sample.
	longestSampleTarget = 1024
)

// Table has the live streams of the origins with several servers. It is safe for concurrent use.
type Table struct {
	mu      sync.Mutex
	streams *lru.Table[segments.ID, *stream]
	// listings has who last listed each segment, and anything in each folder.
	listings *lru.Table[segments.ID, Listing]
	// titles has, for each title, the stream that leads it: its first, or the last that moved.
	titles *lru.Table[segments.ID, segments.ID]
	// sources has the server that last gave each path.
	sources *lru.Table[segments.ID, string]
}

// Listing is the stream and the server that listed a segment.
type Listing struct {
	Stream segments.ID
	Server string
}

// Sample describes the start of a segment that a server has given, so that another's can be compared with it.
type Sample struct {
	Target, Server string
	Size           int64
	Sum            uint64
}

// NewTable returns an empty table.
func NewTable() *Table {
	return &Table{
		streams: lru.New[segments.ID, *stream](maxStreams, nil), listings: lru.New[segments.ID, Listing](maxNames, nil),
		titles: lru.New[segments.ID, segments.ID](maxStreams, nil), sources: lru.New[segments.ID, string](maxNames, nil),
	}
}

// with calls use with a stream, under the lock, if there is one.
func (t *Table) with(id segments.ID, use func(*stream)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s, known := t.streams.Get(id); known {
		use(s)
	}
}

// Current returns a stream's server, and how often it gains a segment. The server is empty if the stream is not known to be live.
func (t *Table) Current(id segments.ID, now time.Time) (server string, period time.Duration) {
	t.with(id, func(s *stream) {
		if now.Sub(s.polled) > forgottenAfter {
			t.streams.Remove(id)
		} else if s.served.Live {
			server, period = s.current, s.served.Period
		}
	})
	return server, period
}

// OfTitle is Current for the stream that leads a title. The title's other manifests start at its server.
func (t *Table) OfTitle(title segments.ID, now time.Time) (server string, period time.Duration) {
	t.mu.Lock()
	id, _ := t.titles.Get(title)
	t.mu.Unlock()
	return t.Current(id, now)
}

// Gave records which server has given a path.
func (t *Table) Gave(path segments.ID, server string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sources.Add(path, server)
}

// Source returns the server that last gave a path, if that is remembered.
func (t *Table) Source(path segments.ID) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	server, _ := t.sources.Get(path)
	return server
}

// Observe records what a server shows of a stream, or with a nil edge that it lacks it, and may move the stream.
func (t *Table) Observe(id segments.ID, server string, edge *segments.Edge, preference []string, now time.Time) {
	t.with(id, func(s *stream) {
		s.observe(server, edge, now)
		s.view(server).looking = false
		s.choose(preference, now)
	})
}

// Offer is a manifest that a server has given for viewers.
type Offer struct {
	Stream, Title segments.ID
	Server        string
	Edge          segments.Edge
	// Preference has all the servers, the most wanted first.
	Preference []string
	// CanHold is set if viewers could be given the last version again instead.
	CanHold bool
	Now     time.Time
}

// Verdict is what to do with an offer.
type Verdict struct {
	// Hold is set if viewers get the last version again.
	Hold bool
	// From, if set, is the other server that viewers have had the stream from until now.
	From string
	// First, if set, is the number of the first segment to show. hls.js gives up if a number changes its name.
	First int64
	// LookAt are the servers to ask in the background. Observe must follow for each.
	LookAt []string
}

// Consider records an offer, and decides whether viewers get it.
func (t *Table) Consider(o Offer) (v Verdict) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, known := t.streams.Get(o.Stream)
	if !known {
		s = &stream{current: o.Server, servedBy: o.Server, views: map[string]*view{}, compared: map[[2]string]Alignment{}}
		t.streams.Add(o.Stream, s)
		t.titles.Add(o.Title, o.Stream)
	}
	s.observe(o.Server, &o.Edge, o.Now)
	if s.polled = o.Now; o.Server != s.servedBy {
		// One failure is not worth a change that players may notice, and a playlist must not go back.
		lead, old := s.lead(s.view(o.Server)), s.view(s.current)
		isBlip := old.missing && o.Now.Sub(old.advanced) < s.served.Period*5/4 && s.alignment(o.Server, s.current) != Aligned
		renames := s.renames(&o.Edge)
		lags := -nearCounts <= lead && lead < 0 || lead == 0 && renames || s.mayEndToo(s.view(o.Server))
		// An ended version will never catch up, so nothing is gained by waiting for it.
		if v.Hold = o.CanHold && s.served.Live && o.Edge.Live && (isBlip || lags); v.Hold {
			return v
		}
		if v.From = s.servedBy; renames {
			s.first = s.served.Last().Count + 1
		}
		t.titles.Add(o.Title, o.Stream)
		s.current, s.servedBy = o.Server, o.Server
	}
	if o.Edge.Last().Count < s.first-1 { // The stream has started again.
		s.first = 0
	}
	s.served, v.First = o.Edge, s.first
	s.choose(o.Preference, o.Now)
	v.LookAt = s.due(o.Preference, o.Now)
	return v
}

// Ends reports whether a server's finished manifest would end the stream for viewers, although another may go on with it.
func (t *Table) Ends(id segments.ID, server string) (news bool) {
	news = true
	t.with(id, func(s *stream) { news = s.served.Live && (s.current != server || s.servedBy == server) })
	return news
}

// GoesBack reports whether the server that viewers have a stream from has started it again from an earlier number.
func (t *Table) GoesBack(id segments.ID, server string, edge *segments.Edge) (back bool) {
	// Two replies that cross may differ by one segment.
	t.with(id, func(s *stream) {
		back = s.served.Live && s.servedBy == server && edge.Last().Count < s.served.Last().Count-1
	})
	return back
}

// HasStalled reports whether a server is known to have stopped with a stream.
func (t *Table) HasStalled(id segments.ID, server string) (stalled bool) {
	t.with(id, func(s *stream) { stalled = s.view(server).isStalled(frozenAfter) })
	return stalled
}

// List records who has listed some paths in a scope.
func (t *Table) List(scope segments.ID, paths []string, by Listing) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range paths {
		t.listings.Add(scope.With(segments.Hash(p)), by)
		t.listings.Add(scope.With(segments.Hash(path.Dir(p))), by)
	}
}

// Lister returns who listed a path. For one that nobody has, it is the present server of the stream in its folder.
func (t *Table) Lister(scope segments.ID, p string) (l Listing, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, exact := t.listings.Get(scope.With(segments.Hash(p)))
	if !exact {
		l, _ = t.listings.Get(scope.With(segments.Hash(path.Dir(p))))
	}
	s, found := t.streams.Peek(l.Stream)
	if found && !exact {
		l.Server = s.servedBy
	}
	return l, found
}

// Alignment says whether a server is interchangeable with another, for a stream. If that is unknown, the sample may settle it.
func (t *Table) Alignment(id segments.ID, server, other string) (a Alignment, sample Sample) {
	t.with(id, func(s *stream) {
		if a = s.alignment(server, other); s.sample.Server == other {
			sample = s.sample
		}
	})
	return a, sample
}

// Compared records what a comparison of two servers' bytes has shown.
func (t *Table) Compared(id segments.ID, server, other string, a Alignment) {
	t.with(id, func(s *stream) { s.compared[pair(server, other)] = a })
}

// Keep records a stream's latest sample.
func (t *Table) Keep(id segments.ID, sample Sample) {
	if len(sample.Target) <= longestSampleTarget {
		t.with(id, func(s *stream) { s.sample = sample })
	}
}

// Faults counts, for each server, the streams now being watched that it has frozen or lost while another carries them on.
func (t *Table) Faults(now time.Time) map[string]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	faults := map[string]int{}
	for _, s := range t.streams.Values() {
		if now.Sub(s.polled) > time.Minute || s.view(s.current).isStalled(frozenAfter) {
			continue
		}
		for server, v := range s.views {
			if !v.seen.IsZero() && v.isStalled(frozenAfter) {
				faults[server]++
			}
		}
	}
	return faults
}
