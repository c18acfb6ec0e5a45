package segments

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

// A live segment's name is not its identity: names wrap around, and an encoder that starts
// again uses the old ones. So the index follows each run of a stream, and records for each
// name when it came to mean what it means now. Whatever was fetched before then is in doubt.
//
// Several playlists may list the same names: the live one, and others that are shifted in time or numbered
// anew. Each has runs of its own. A playlist is a path with the names of its query's parameters, since their
// values may be a viewer's token or a random number.

const (
	// maxFollowed is how many of a playlist's newest segments are followed by name.
	maxFollowed = 64
	// assumedTarget stands in for a missing target duration.
	assumedTarget = 2 * time.Second
	// patience is how many target durations a name may go unseen and still be the same segment.
	patience = 3
)

// run is one run of one rendition's encoder, as of the latest version of its playlist.
type run struct {
	// path and playlist include the rendition, and key is the whole query.
	path, playlist, key ID
	epoch               string
	// first and last are the positions listed.
	first, last int64
	ended       bool
	// replaced is set once the playlist has started another run.
	replaced bool
	// advanced is when last changed.
	received, advanced, modified time.Time
}

// version is one rendition in one version of a manifest.
type version struct {
	run
	src Source
	// all is every segment listed.
	all []Segment
	// segments are the newest, oldest first, and parts follow them.
	segments, parts, init []named
	// unit is the playing time between neighbouring positions.
	unit, target time.Duration
	isDASH       bool
	// leader is another playlist of the same segments that is live now and further on, if there is one.
	leader *run
	// apart is set if it was taken for another view only because of isApart.
	apart bool
}

// named is a segment, with the ID of its cache key.
type named struct {
	*Segment
	id       ID
	position int64
	// repeated is set if the version lists the same bytes more than once, as it does a slate.
	repeated bool
}

// course is how a version follows from the one before.
type course uint8

const (
	continues  course = iota
	begins            // nothing is known of the stream
	behind            // it is an older version, from a cache or a slow reply
	renumbered        // it lists another playlist's segments under numbers of its own
	aside             // it is another view of a stream that goes on
	doubtful          // the stream may have started again unseen
	restarts
)

// follow takes in a rendition of a manifest that is live, or was. It returns how the stream has
// gone on, and the time from which the rendition's segments are valid if that has changed.
func (x *Index) follow(m *Manifest, r *Rendition, owner *playlist, src Source) (course, time.Time) {
	v := newVersion(m, r, src)
	if len(v.segments) == 0 {
		if len(r.Segments) == 0 && !v.isDASH {
			owner.lose(src.Key, src.Received)
		}
		return continues, time.Time{}
	}
	_, target, _ := src.Local(v.segments[len(v.segments)-1].URL)
	file := x.guess(syntax.Path(target)).file
	stream, shared := v.playlist.With(file), v.path.With(file)
	known, how := x.runOf(v, stream)
	leader, _ := x.leaders.Get(shared)
	if known == nil && !m.Live && how == begins {
		if v.isCurrent(leader) && leader.playlist != v.playlist {
			return aside, time.Time{}
		}
		return continues, time.Time{}
	}
	if v.trails(leader, known) {
		v.leader = leader
	}
	if known != nil {
		how = x.judge(known, v, owner)
	}
	// A real restart shows in the leader. Behind it, another query is more likely to select another time.
	if v.leader != nil && (known == nil || known.key != v.key && how >= doubtful) {
		how = aside
	} else if how >= doubtful {
		known.replaced = true
	}
	var validFrom time.Time
	current := known
	if how != continues && how != behind {
		current = &run{first: v.first, last: v.last, advanced: src.Received}
	}
	if how == doubtful || how == restarts {
		validFrom = src.Received
	} else if float64(v.last-current.last)*float64(v.unit) > maxFollowed*float64(v.target) { // names may have wrapped unseen
		validFrom = src.Received.Add(-patience * v.target)
	}
	x.sightAll(v, current, how, r.byClock || r.sentWhole)
	if how != behind {
		v.advanced = current.advanced
		if v.last != current.last || v.ended != current.ended {
			v.advanced = src.Received
		}
		*current = v.run
		x.runs.Add(stream, current)
		if !v.isCurrent(leader) || v.last >= leader.last {
			x.leaders.Add(shared, current)
		}
	}
	if v.leader != nil && how < doubtful {
		return aside, time.Time{}
	}
	return how, validFrom
}

// isCurrent reports whether a run, which may be nil, is live and being watched.
func (v *version) isCurrent(r *run) bool {
	return r != nil && !r.ended && !r.replaced && v.recent(r.received)
}

// trails reports whether a version, and the run that it may belong to, are both well behind another playlist's run.
func (v *version) trails(leader, known *run) bool {
	last := v.last
	if known != nil {
		last = max(last, known.last)
	}
	return v.isCurrent(leader) && leader.playlist != v.playlist && v.played(last, leader.last) > v.target
}

// played returns the playing time from one position to another, which is negative if that goes back.
func (v *version) played(from, to int64) time.Duration {
	s := float64(to-from) * v.unit.Seconds()
	return seconds(s) - seconds(-s)
}

func newVersion(m *Manifest, r *Rendition, src Source) *version {
	v := &version{src: src, all: r.Segments, isDASH: r.Name != "", unit: meanDuration(r.Segments)}
	v.target = cmp.Or(m.Refresh, v.unit, assumedTarget)
	if v.isDASH {
		v.target = cmp.Or(v.unit, assumedTarget)
	}
	v.unit = cmp.Or(v.unit, v.target)
	if r.byTime {
		v.unit = time.Millisecond
	}
	v.segments, v.parts, v.init = nameSegments(r.Segments, r.byTime, src), nameSegments(r.Parts, false, src), nameSegments(r.Init, false, src)
	path := src.Scope.With(Hash(syntax.Path(src.Key))).With(Hash(r.Name))
	v.run = run{
		path: path, playlist: path.With(parameterNames(src.Key)), key: Hash(withoutDirectives(src.Key)),
		epoch: shortened(m.Epoch), ended: !m.Live, received: src.Received, modified: src.Modified,
	}
	if n := len(v.segments); n > 0 {
		v.first, v.last = positionOf(&r.Segments[0], r.byTime), v.segments[n-1].position
	}
	return v
}

func positionOf(s *Segment, byTime bool) int64 {
	if byTime {
		return s.mediaTime.Milliseconds()
	}
	return s.Sequence
}

// nameSegments returns the newest of some segments that are requested through this cache. Of several
// with one URL, the last counts.
func nameSegments(segments []Segment, byTime bool, src Source) []named {
	var list []named
	for i := len(segments) - 1; i >= 0 && len(list) < maxFollowed; i-- {
		s := &segments[i]
		if i+1 < len(segments) && s.URL == segments[i+1].URL && (s.Length > 0 || len(list) == 0 || list[len(list)-1].repeated) {
			continue
		}
		scope, target, ok := src.Local(s.URL)
		id := scope.With(Hash(src.Rules.splitQuery(target).Key))
		if later := slices.IndexFunc(list, func(n named) bool { return n.id == id }); ok && later < 0 {
			list = append(list, named{Segment: s, id: id, position: positionOf(s, byTime)})
		} else if ok && s.Length == 0 {
			list[later].repeated = true
		}
	}
	slices.Reverse(list)
	return list
}

// withoutDirectives strips the _HLS_ parameters, which select versions of one playlist.
func withoutDirectives(key string) string {
	path, query, _ := strings.Cut(key, "?")
	for param := range strings.SplitSeq(query, "&") {
		if !strings.HasPrefix(param, "_HLS_") {
			path += param
		}
	}
	return path
}

// parameterNames identifies the names in a query, in any order and without the _HLS_ ones.
func parameterNames(key string) (names ID) {
	_, query, _ := strings.Cut(key, "?")
	for param := range strings.SplitSeq(query, "&") {
		if name, _, hasValue := strings.Cut(param, "="); hasValue && !strings.HasPrefix(name, "_HLS_") {
			names += Hash(name)
		}
	}
	return names
}

// runOf finds the run of its playlist that a version may belong to, by the names that it lists. If several
// have listed them, it takes the one that should have reached the version's position by now.
func (x *Index) runOf(v *version, stream ID) (*run, course) {
	var same, other *run
	consider := func(r *run) {
		if same == nil || v.misfit(r) < v.misfit(same) {
			same = r
		}
	}
	elsewhere := true
	for _, n := range slices.Backward(v.segments) {
		s, ok := x.sightings.Peek(n.id)
		switch {
		case !ok || s.run.playlist != v.playlist:
		case s.position == n.position || n.Length > 0:
			consider(s.run)
		default:
			other = cmp.Or(other, s.run)
			elsewhere = elsewhere && s.run.key != v.key && s.position >= s.run.first && v.recent(s.seen)
		}
	}
	latest, _ := x.runs.Get(stream)
	switch {
	case same != nil && same.replaced && latest != nil && latest.key == v.key:
		return latest, continues
	case same != nil:
		return same, continues
	case other != nil && elsewhere:
		return nil, renumbered
	case other == nil && latest != nil && v.isApart(latest):
		v.apart = true
		return nil, begins
	}
	return cmp.Or(other, latest), begins
}

// isApart reports whether a playlist's version has another query than a run, and lies far before it. It need not
// be told from a restart, since none of its names is known and each is doubted as it is first listed.
func (v *version) isApart(r *run) bool {
	return v.key != r.key && !v.isDASH && v.last < r.first-2*patience
}

// misfit returns how far a version is from where a run should be by now.
func (v *version) misfit(r *run) time.Duration {
	return (v.received.Sub(r.received) - v.played(r.last, v.last)).Abs()
}

func (v *version) recent(t time.Time) bool { return v.received.Sub(t) <= patience*v.target }

// judge compares a version with the latest of a run.
func (x *Index) judge(r *run, v *version, owner *playlist) course {
	if v.src.Requested.Before(r.received) && (v.last < r.last || r.ended && !v.ended || v.epoch != r.epoch) {
		return behind // replies that overlapped may arrive in either order
	}
	contradicted, dated := x.compare(r, v)
	unmodified := !v.modified.IsZero() && v.modified.Equal(r.modified)
	// What the clock has done and the playlist has not may have gone into a new run.
	played := max(v.played(r.last, v.last), 0)
	unexplained := v.received.Sub(r.received) - played
	// Modification times show the same to within a second, however long a cache has held either version.
	paused := !r.modified.IsZero() && !v.modified.IsZero() && v.modified.Sub(r.modified)-played >= v.target+time.Second
	switch {
	case v.epoch != r.epoch && v.live() && !r.ended, contradicted:
		return restarts
	case v.last < r.last || r.ended && v.live():
		if v.isBehind(r, dated) {
			return behind
		}
		return restarts
	case r.ended && v.last != r.last:
		return restarts
	case dated || unmodified || v.isDASH:
	case r.ended && !v.modified.After(r.modified):
	case owner.lostKey == v.key && owner.lost.After(r.received), unexplained > v.staleness()+v.target, paused:
		return doubtful
	}
	return continues
}

func (v *version) live() bool { return !v.ended }

// staleness is how far the version may lag behind its encoder.
func (v *version) staleness() time.Duration {
	if v.src.Relayed {
		return v.src.Age + patience*v.target
	}
	return v.target + 500*time.Millisecond // some caches leave no trace
}

// isBehind reports whether there is evidence that a version which goes back is merely an old one.
func (v *version) isBehind(r *run, dated bool) bool {
	// A second packager may lag by any time, but gives the segments the same dates. An MPD's dates only
	// restate its timeline, so they count only while the two overlap and the stream moves on.
	if overlaps, moving := v.last >= r.first, v.recent(r.advanced); dated && !r.ended && (overlaps && moving || !v.isDASH && (overlaps || moving)) {
		return true
	}
	back := max(v.played(v.last, r.last), 0)
	if older := r.modified.Sub(v.modified); !r.modified.IsZero() && !v.modified.IsZero() && (older > 0 || older < -time.Second) {
		return older > 0 && back <= older+patience*v.target
	}
	return (v.src.Relayed || !r.ended) && back <= v.staleness() && v.received.Sub(r.advanced) <= v.staleness()
}

// compare looks at the segments that a run has listed before under the same numbers. It reports
// whether any is now described otherwise, and whether any has kept a date, which shows the run to be the same.
func (x *Index) compare(r *run, v *version) (contradicted, dated bool) {
	for _, n := range v.segments {
		s, ok := x.sightings.Peek(n.id)
		if !ok || s.run != r || s.position != n.position || s.duration == 0 || v.slidPast(s, n) {
			continue
		}
		// The newest segment may be listed while it grows, as a file of subtitles is.
		if grew := s.position == r.last && n.Duration > s.duration; v.redated(s, n) || resized(s, n) && !grew || n.Offset != s.offset {
			return true, false
		}
		dated = dated || !s.date.IsZero() && !n.date.IsZero()
	}
	return false, dated
}

// redated reports whether a segment now has another date.
func (v *version) redated(s *sighting, n named) bool {
	return !s.date.IsZero() && !n.date.IsZero() && n.date.Sub(s.date).Abs() > v.target/2
}

// resized reports whether a segment now has another duration.
func resized(s *sighting, n named) bool {
	const rounding = 20 * time.Millisecond
	return s.duration > 0 && n.Duration > 0 && (n.Duration-s.duration).Abs() > rounding
}

// slidPast reports whether a file's last range has moved on from one that is still listed.
// ffmpeg slides a window over a single file without counting the media sequence up.
func (v *version) slidPast(s *sighting, n named) bool {
	return n.Offset > s.offset && slices.ContainsFunc(v.all, func(earlier Segment) bool {
		return earlier.Offset == s.offset && earlier.Length == s.length && earlier.URL == n.URL
	})
}
