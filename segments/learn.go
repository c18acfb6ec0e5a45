package segments

import (
	"cmp"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

// Source says where and when a manifest was fetched.
type Source struct {
	// Scope and Key are the arguments that Locate gets for the manifest itself.
	Scope ID
	Key   string
	// Local returns the scope and raw target under which a URL in the manifest
	// is requested from this cache, or false if it is requested elsewhere.
	Local func(url string) (scope ID, target string, ok bool)
	// Requested and Received bound the time at which the origin wrote it.
	Requested, Received time.Time
}

// Learn records what a manifest says. It reports whether a live stream has
// restarted, in which case its places now carry a later ValidFrom.
func (x *Index) Learn(m *Manifest, src Source) (restarted bool) {
	path := syntax.Path(src.Key)
	self := x.playlist(src.Scope, path)
	for _, url := range m.Keys {
		scope, target, ok := src.Local(url)
		if !ok { // its host may be another name for this cache, and a shared key is a leak
			scope = src.Scope
			_, target = SplitURL(url)
		}
		x.keys.Add(scope.With(Hash(syntax.Path(target))), struct{}{})
	}
	for _, v := range m.Variants {
		if scope, target, ok := src.Local(v.URL); ok {
			p := x.playlist(scope, syntax.Path(target))
			p.title, p.bandwidth, p.track = strings.Clone(path), v.Bandwidth, v.Track
		}
	}
	lists := make([][]entry, len(m.Renditions))
	newest := map[string]int64{}
	for i, r := range m.Renditions {
		lists[i] = x.entries(r.Segments, src)
		if n := len(r.Segments); n > 0 && m.Live {
			newest[r.Name] = r.Segments[n-1].Sequence
			if k := len(lists[i]); k > 0 && r.Name != "" { // a timeline may slide under a fixed startNumber
				newest[r.Name] = cmp.Or(lists[i][k-1].guess.position, newest[r.Name])
			}
		}
	}
	restarted = self.advance(m, newest, src)
	for i, r := range m.Renditions {
		about := Place{
			Live: m.Live, ValidFrom: self.validFrom, Duration: meanDuration(r.Segments),
			Track: max(r.Track, self.track), bandwidth: cmp.Or(r.Bandwidth, self.bandwidth), TitleName: self.title,
		}
		if r.Name != "" {
			about.TitleName = path
		}
		x.learnRendition(r, lists[i], about, src)
	}
	for x.indexed > maxIndexed && x.files.Len() > 1 {
		x.files.RemoveOldest()
	}
	return restarted
}

func (x *Index) playlist(scope ID, path string) *playlist {
	id := scope.With(Hash(path))
	p, ok := x.playlists.Get(id)
	if !ok {
		p = &playlist{}
		x.playlists.Add(id, p)
	}
	return p
}

// advance notes a new version of a manifest, and whether it went back in time.
// Replies that overlapped may arrive in either order, and prove nothing.
func (p *playlist) advance(m *Manifest, newest map[string]int64, src Source) (restarted bool) {
	key := Hash(withoutDirectives(src.Key))
	if key == p.key && src.Requested.Before(p.received) {
		return false
	}
	if key == p.key && m.Live {
		restarted = m.Epoch != p.epoch
		for name, position := range newest {
			restarted = restarted || position < p.newest[name]
		}
	}
	if restarted {
		p.validFrom = src.Received
	}
	if len(newest) > 0 || restarted || key != p.key {
		p.newest = newest
	}
	p.key, p.received, p.epoch = key, src.Received, m.Epoch
	return restarted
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

// entry is a listed segment that is requested through this cache.
type entry struct {
	scope    ID
	target   string
	sequence int64
	guess    guess
}

// entries returns the distinct resources among segments, in order.
func (x *Index) entries(segments []Segment, src Source) []entry {
	var list []entry
	for i, s := range segments {
		if i > 0 && s.URL == segments[i-1].URL {
			continue
		}
		if scope, target, ok := src.Local(s.URL); ok {
			list = append(list, entry{scope, target, s.Sequence, x.guess(syntax.Path(target))})
		}
	}
	return list
}

func (x *Index) learnRendition(r Rendition, list []entry, about Place, src Source) {
	var f *file
	if runs := inferredRuns(list); runs != nil && (len(list) > 1 || len(r.Segments) == 1) {
		for _, run := range runs {
			f = x.inferredFile(run[0].scope, syntax.Path(run[0].target), run[0].guess)
			x.describe(f, about, len(run), src.Scope)
			f.last = run[len(run)-1].guess.position
			if n := len(run); n > 1 {
				f.place.Step = (f.last - run[0].guess.position) / int64(n-1)
				f.steps.step, f.steps.fixed = f.place.Step, true
			}
			for _, e := range run {
				x.keepOrder(f, e.guess.position, e.target)
			}
		}
	} else {
		f = x.listedFile(src, r.Name)
		x.describe(f, about, len(list), src.Scope)
		if len(list) > 0 {
			f.last = list[len(list)-1].sequence
		}
		x.list(f, list, listing{kind: Media, alone: len(list) == 1 && !about.Live})
	}
	if len(list) != 1 || len(r.Init) == 0 || r.Init[0].URL != r.Segments[0].URL {
		x.list(f, x.entries(r.Init, src), listing{kind: Init, alone: true})
	}
	var parts []Segment
	for _, part := range r.Parts {
		if part.Length == 0 && part.Offset == 0 { // others are ranges of a segment
			parts = append(parts, part)
		}
	}
	x.list(f, x.entries(parts, src), listing{kind: Part, alone: true})
}

// inferredRuns cuts a list wherever its inferred file changes, as it does
// around an advertisement. It returns nil if inference does not explain the list.
func inferredRuns(list []entry) [][]entry {
	const shortestMeanRun = 4
	var runs [][]entry
	start := 0
	for i, e := range list {
		switch last := i+1 == len(list); {
		case e.guess.file == 0:
			return nil
		case last || list[i+1].guess.file != e.guess.file:
			runs, start = append(runs, list[start:i+1]), i+1
		case list[i+1].guess.position <= e.guess.position:
			return nil
		}
	}
	if len(runs) > max(1, len(list)/shortestMeanRun) {
		return nil
	}
	return runs
}

// listedFile returns the file of a rendition that only its manifest explains.
func (x *Index) listedFile(src Source, name string) *file {
	path := syntax.Path(src.Key)
	id := src.Scope.With(Hash(path)).With(Hash(name))
	f, ok := x.files.Get(id)
	if !ok {
		f = &file{place: Place{File: id, Step: 1}}
		f.setTitle(src.Scope, path)
		x.files.Add(id, f)
	}
	return f
}

// describe replaces what an earlier version of the manifest said of f.
func (x *Index) describe(f *file, about Place, count int, scope ID) {
	x.unlist(f)
	p := &f.place
	p.Live, p.Duration, p.bandwidth, p.Track = about.Live, about.Duration, about.bandwidth, max(p.Track, about.Track)
	if about.ValidFrom.After(p.ValidFrom) {
		p.ValidFrom = about.ValidFrom
	}
	if p.Count = count; about.Live {
		p.Count = 0
	}
	if about.TitleName != "" {
		f.setTitle(scope, about.TitleName)
	}
}

// list gives each entry a place of its own in f. The query counts only where
// the path does not tell entries apart, since it often holds a viewer's token.
func (x *Index) list(f *file, list []entry, l listing) {
	const listingCost = 64
	byQuery := len(list) > 1 && syntax.Path(list[0].target) == syntax.Path(list[1].target)
	for _, e := range list {
		name := syntax.Path(e.target)
		if byQuery {
			name = x.opts.Rules.Split(e.target).Key
		}
		id := e.scope.With(Hash(name))
		l.file, l.position = f, e.sequence
		x.listed[id] = l
		f.names = append(f.names, id)
		x.charge(f, listingCost)
		if !l.alone {
			x.keepOrder(f, e.sequence, e.target)
		}
	}
}

func (x *Index) keepOrder(f *file, position int64, target string) {
	const locationCost = 64
	if x.opts.KeepURLs {
		f.order = append(f.order, location{position, target})
		x.charge(f, locationCost+len(target))
	}
}

func (x *Index) charge(f *file, bytes int) {
	f.cost += bytes
	x.indexed += bytes
}

func meanDuration(segments []Segment) time.Duration {
	total := 0.0
	for _, s := range segments {
		total += s.Duration.Seconds()
	}
	return seconds(total / float64(max(len(segments), 1)))
}
