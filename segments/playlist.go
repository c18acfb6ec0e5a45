package segments

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

const (
	// stillLively is how long after it was live a manifest is expected to be so again.
	stillLively = time.Hour
	// longestUpdate bounds how long a live MPD is taken to stay the same.
	longestUpdate = time.Minute
	maxParents    = 4
	// recentSegments is how many of the newest segments show how often a manifest changes.
	recentSegments = 5
	// shortestSegment is the least that they are taken to last.
	shortestSegment = 500 * time.Millisecond
)

// playlist is what is known of one manifest's path.
type playlist struct {
	id, folder ID
	// From the multivariant playlists that named it.
	title     string
	bandwidth int
	track     Track
	parents   []ID

	// live is set if it was live when last seen.
	live bool
	// lively is set if it or one of its variants is live, or lately was, changing once in refresh.
	lively  bool
	liveAt  time.Time
	refresh time.Duration
	// lost is when it was last found missing or empty, under the key lostKey.
	lost    time.Time
	lostKey ID
	// validFrom is when one of its variants was last found missing.
	validFrom time.Time
	// cut is how it last divided its title, if that is finished.
	cut cut
}

type cut struct {
	key      ID
	segments int
	mean     time.Duration
}

// reencoded reports whether a finished playlist now divides its title otherwise. One with
// discontinuities is not judged, since its advertisements may differ each time.
func (p *playlist) reencoded(r *Rendition, key string) bool {
	before := p.cut
	p.cut = cut{}
	if !slices.ContainsFunc(r.Segments, func(s Segment) bool { return s.discontinuous }) {
		p.cut = cut{Hash(key), len(r.Segments), meanDuration(r.Segments)}
	}
	return before.key == p.cut.key && before != p.cut
}

func (x *Index) playlist(scope ID, path string) *playlist {
	id := scope.With(Hash(path))
	p, ok := x.playlists.Get(id)
	if !ok {
		p = &playlist{id: id, folder: folderOf(scope, path)}
		x.playlists.Add(id, p)
	}
	return p
}

func folderOf(scope ID, path string) ID {
	return scope.With(Hash(path[:strings.LastIndexByte(path, '/')+1]))
}

// learnPlaylist records whether a manifest is live, and which others it names.
func (x *Index) learnPlaylist(m *Manifest, src Source) *playlist {
	path := syntax.Path(src.Key)
	self, id := x.playlist(src.Scope, path), src.Scope.With(Hash(path))
	children := slices.Clip(m.Variants)
	for _, r := range m.Renditions {
		if r.Bootstrap != "" {
			children = append(children, Variant{URL: r.Bootstrap})
		}
	}
	for _, v := range children {
		scope, target, ok := src.Local(v.URL)
		if !ok {
			continue
		}
		p := x.playlist(scope, syntax.Path(target))
		x.relate(id, p.id)
		p.title, p.bandwidth, p.track = shortened(path), v.Bandwidth, v.Track
		if !slices.Contains(p.parents, id) {
			p.parents = append(p.parents[max(len(p.parents)+1-maxParents, 0):], id)
		}
		if p.liveAt.After(self.liveAt) {
			self.liveAt, self.refresh = p.liveAt, p.refresh
		}
	}
	if self.live = m.Live; m.Live {
		self.liveAt, self.refresh = src.Received, refreshOf(m)
		x.folders.Add(self.folder, self)
		for _, parent := range self.parents {
			if p, ok := x.playlists.Peek(parent); ok {
				p.lively, p.liveAt, p.refresh = true, self.liveAt, self.refresh
				x.folders.Add(p.folder, self)
			}
		}
	}
	self.lively = m.Live || !self.liveAt.IsZero() && src.Received.Sub(self.liveAt) < stillLively
	return self
}

// refreshOf returns how often a live manifest may change. What it says of itself is only a bound: one long
// segment raises a target duration for good, and an MPD's update period may be years.
func refreshOf(m *Manifest) time.Duration {
	refresh := cmp.Or(m.Refresh, assumedTarget)
	refresh = min(refresh, cmp.Or(shortestSegments(m.Renditions), refresh))
	if len(m.Renditions) > 0 && m.Renditions[0].Name != "" {
		refresh = min(refresh, longestUpdate)
	}
	if len(m.Renditions) == 0 {
		return min(refresh, assumedTarget)
	}
	return refresh
}

// shortestSegments returns how long the newest segments last in the rendition where that is least, or zero if
// none says. It takes their median, so that one odd segment changes nothing.
func shortestSegments(renditions []Rendition) (shortest time.Duration) {
	for _, r := range renditions {
		lengths := make([]time.Duration, 0, recentSegments)
		for _, s := range r.Segments[max(len(r.Segments)-recentSegments, 0):] {
			if s.Duration > 0 {
				lengths = append(lengths, s.Duration)
			}
		}
		if slices.Sort(lengths); len(lengths) > 0 {
			median := max(lengths[len(lengths)/2], shortestSegment)
			shortest = min(cmp.Or(shortest, median), median)
		}
	}
	return shortest
}

func (p *playlist) lose(key string, now time.Time) {
	p.lost, p.lostKey = now, Hash(withoutDirectives(key))
}

// Lose records that the origin no longer has a manifest. Its stream may come back as
// another, and the multivariant playlists that name it are out of date.
func (x *Index) Lose(scope ID, key string, now time.Time) {
	p, ok := x.playlists.Peek(scope.With(Hash(syntax.Path(key))))
	if !ok {
		return
	}
	if !strings.Contains(key, "_HLS_") { // a version that is too far ahead is missing too
		p.lose(key, now)
	}
	for _, id := range p.parents {
		if parent, ok := x.playlists.Peek(id); ok {
			parent.validFrom = now
		}
	}
}

// Family names what belongs to one playback with a key, by what manifests say and never by a guess at
// titles: the manifest that a player starts from, or else the key alone. What several titles list belongs to none.
func (x *Index) Family(scope ID, key string) ID {
	name := x.Name(scope, key)
	family, query := name.object, withoutDirectives(key)[len(name.path):]
	if p := x.ownerOf(&name); p != nil {
		family = p.root()
	}
	return family.With(Hash(query))
}

// ownerOf returns the playlist that a name is, or that lists it. It returns nil if none does, or those of several titles.
func (x *Index) ownerOf(name *Name) *playlist {
	owner, _ := x.playlists.Peek(name.object)
	l, listed := x.listed[name.object]
	if !listed {
		l, listed = x.listed[name.scope.With(Hash(name.key))]
	}
	if l.shared {
		return nil
	} else if listed {
		owner = l.file.playlist
	}
	if _, special := x.special.Peek(name.object); special || name.guess.file == 0 {
		return owner
	}
	f, ok := x.files.Peek(name.scope.With(name.guess.file))
	switch {
	case !ok || f.playlist == nil || !f.spans(name.guess.position):
		return owner
	case f.shared || listed && inOtherTitles(owner, f.playlist):
		return nil
	}
	return f.playlist
}

// root returns the manifest that a player starts from to reach p, or p's own ID if there are several.
func (p *playlist) root() ID {
	if len(p.parents) == 1 {
		return p.parents[0]
	}
	return p.id
}

// inOtherTitles reports whether two playlists are both known, and belong to different titles.
func inOtherTitles(a, b *playlist) bool {
	return a != nil && b != nil && a.id != b.id && a.root() != b.root()
}

// spans reports whether a position is among those that a manifest gave the file. A live one's have no bounds.
func (f *file) spans(position int64) bool {
	return f.streamed || position <= f.last && position >= f.last-int64(f.place.Count)*max(f.place.Step, 1)+1
}
