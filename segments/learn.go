package segments

import (
	"cmp"
	"slices"
	"time"

	"mproxy/internal/syntax"
)

// Source says where and when a manifest was fetched.
type Source struct {
	// Scope and Key are the arguments that Locate gets for the manifest itself.
	Scope ID
	Key   string
	// Rules, if set, take the place of the index's own.
	Rules *KeyRules
	// Local returns the scope and raw target under which a URL in the manifest
	// is requested from this cache, or false if it is requested elsewhere.
	Local func(url string) (scope ID, target string, ok bool)
	// Requested and Received bound the time at which the origin wrote it.
	Requested, Received time.Time
	// Modified is its Last-Modified, if any. Relayed is set if it came through
	// another cache, which may have held it for Age or somewhat longer.
	Modified time.Time
	Relayed  bool
	Age      time.Duration
}

// Learn records what a manifest says. It reports whether a live stream has
// restarted, in which case its places now carry a later ValidFrom.
func (x *Index) Learn(m *Manifest, src Source) (restarted bool) { return x.Apply(x.Prepare(m, src)) }

// Lesson is a manifest whose URLs have been worked out.
type Lesson struct {
	manifest   *Manifest
	src        Source
	renditions []prepared
}

type prepared struct {
	list     []entry
	runs     [][]entry
	duration time.Duration
	// digest tells a finished rendition from any other. It is zero for a live one.
	digest ID
}

// Prepare and then Apply are Learn. Prepare does the work for each segment, and may run beside any other call.
func (x *Index) Prepare(m *Manifest, src Source) *Lesson {
	src.Rules = cmp.Or(src.Rules, &x.opts.Rules)
	if local := src.Local; len(src.Rules.IgnorePath) > 0 {
		src.Local = func(url string) (ID, string, bool) {
			scope, target, ok := local(url)
			target, _ = src.Rules.cutFromPath(target)
			return scope, target, ok
		}
	}
	lesson := &Lesson{m, src, make([]prepared, len(m.Renditions))}
	for i := range m.Renditions {
		r, p := &m.Renditions[i], &lesson.renditions[i]
		p.list, p.duration = x.entries(r.Segments, src), meanDuration(r.Segments)
		p.runs = inferredRuns(p.list)
		for j := 0; j < len(p.list) && !m.Live; j++ {
			p.digest = p.digest.With(p.list[j].scope).With(Hash(p.list[j].target)).With(ID(p.list[j].sequence))
		}
	}
	return lesson
}

// Apply records what a manifest says.
func (x *Index) Apply(lesson *Lesson) (restarted bool) {
	m, src := lesson.manifest, lesson.src
	self := x.learnPlaylist(m, src)
	for _, url := range m.Keys {
		scope, target, ok := src.Local(url)
		if !ok { // its host may be another name for this cache, and a shared key is a leak
			scope = src.Scope
			_, target = SplitURL(url)
		}
		x.special.Add(scope.With(Hash(syntax.Path(target))), Key)
	}
	for _, url := range m.Clocks {
		// A manifest whose Date tells the time is still a manifest.
		if scope, target, ok := src.Local(url); ok && x.Locate(scope, syntax.Path(target)).Kind != Playlist {
			x.special.Add(scope.With(Hash(syntax.Path(target))), Other)
		}
	}
	for _, url := range m.Sides {
		if scope, target, ok := src.Local(url); ok {
			x.sides.Add(scope.With(Hash(syntax.Path(target))), struct{}{})
		}
	}
	for i := range m.Renditions {
		r := &m.Renditions[i]
		about := about{Place: Place{
			Live: m.Live, Listed: true, Duration: lesson.renditions[i].duration,
			Track: max(r.Track, self.track), bandwidth: cmp.Or(r.Bandwidth, self.bandwidth), TitleName: self.title,
		}, playlist: self, src: src}
		if r.Name != "" {
			about.TitleName = syntax.Path(src.Key)
		}
		if !self.liveAt.IsZero() {
			about.course, about.ValidFrom = x.follow(m, r, self, src)
			restarted = restarted || about.course == restarts
		} else if r.Name == "" && self.reencoded(r, src.Key) {
			about.ValidFrom = src.Received
		}
		switch about.course {
		case behind:
		case aside:
			x.learnAside(r, &lesson.renditions[i], about)
		default:
			x.learnRendition(r, &lesson.renditions[i], about)
		}
	}
	for int64(x.indexed) > x.opts.Memory/2 && x.files.Len() > 1 {
		x.files.RemoveOldest()
	}
	return restarted
}

// about is what a manifest says of all the segments of a rendition.
type about struct {
	Place
	course   course
	playlist *playlist
	src      Source
}

// entry is a listed segment that is requested through this cache.
type entry struct {
	scope       ID
	target, key string
	sequence    int64
	guess       guess
}

// entries returns the distinct resources among segments, in order.
func (x *Index) entries(segments []Segment, src Source) []entry {
	list := make([]entry, 0, len(segments))
	for i, s := range segments {
		if i > 0 && s.URL == segments[i-1].URL {
			continue
		}
		if scope, target, ok := src.Local(s.URL); ok {
			key := src.Rules.splitQuery(target).Key
			list = append(list, entry{scope, target, key, s.Sequence, x.guess(key)})
		}
	}
	return list
}

func (x *Index) learnRendition(r *Rendition, p *prepared, about about) {
	var f *file
	src := about.src
	list := p.list
	if runs := p.runs; runs != nil && (len(list) > 1 || len(r.Segments) == 1 && r.Segments[0].Length == 0) {
		for _, run := range runs {
			f = x.inferredFile(run[0].scope, syntax.Path(run[0].target), run[0].guess)
			f.shared = f.shared || inOtherTitles(f.playlist, about.playlist)
			if f.isLiveElsewhere(about) {
				return
			}
			known := len(runs) == 1 && f.has(p)
			x.relate(about.playlist.id, f.inferred)
			if len(runs) == 1 && about.TitleName == "" { // The playlist goes by the name that its segments suggest.
				x.relate(f.inferred, about.playlist.id)
			}
			x.describe(f, about, len(run), known)
			f.expect(r, run[len(run)-1].guess.position, src.Received)
			f.last = run[len(run)-1].guess.position
			if n := len(run); n > 1 {
				f.place.Step = (f.last - run[0].guess.position) / int64(n-1)
				f.steps.step, f.steps.fixed = f.place.Step, true
			}
			for i := 0; i < len(run) && x.opts.KeepURLs && !known; i++ {
				x.keepOrder(f, run[i].guess.position, run[i].target)
			}
		}
	} else {
		f = x.listedFile(src, r.Name)
		known := f.has(p)
		x.describe(f, about, len(list), known)
		if len(list) > 0 {
			f.last = list[len(list)-1].sequence
		}
		if !known {
			x.list(f, list, listing{kind: Media, alone: len(list) == 1 && !about.Live})
		}
	}
	if f.has(p) {
		return
	}
	f.digest = p.digest
	if len(list) != 1 || len(r.Init) == 0 || r.Init[0].URL != r.Segments[0].URL {
		x.list(f, x.entries(r.Init, src), listing{kind: Init, alone: true})
	}
	var parts, growing []Segment
	for _, part := range r.Parts {
		if part.Length == 0 && part.Offset == 0 {
			parts = append(parts, part)
		} else if n := len(r.Segments); n == 0 || part.Sequence > r.Segments[n-1].Sequence && part.URL != r.Segments[n-1].URL {
			growing = append(growing, part) // a range of the segment that is being made
		}
	}
	x.list(f, x.entries(parts, src), listing{kind: Part, alone: true})
	unplaced := slices.DeleteFunc(x.entries(growing, src), func(e entry) bool { return e.scope.With(e.guess.file) == f.place.File })
	x.list(f, unplaced, listing{kind: Media, alone: true})
}

// learnAside places what only another view of a live stream lists, and leaves the stream's own file as it is.
func (x *Index) learnAside(r *Rendition, p *prepared, about about) {
	if p.runs != nil {
		return
	}
	f := x.listedFile(about.src, r.Name+"?")
	x.describe(f, about, len(p.list), false)
	x.list(f, slices.DeleteFunc(slices.Clone(p.list), func(e entry) bool {
		_, taken := x.listed[e.scope.With(Hash(syntax.Path(e.target)))]
		return taken
	}), listing{kind: Media})
}

// has reports whether a file has the very listing already.
func (f *file) has(p *prepared) bool { return p.digest != 0 && f.digest == p.digest }

// isLiveElsewhere reports whether a finished playlist is just a recording of a file that is still live.
func (f *file) isLiveElsewhere(about about) bool {
	return !about.Live && f.place.Live && f.playlist != about.playlist && about.src.Received.Sub(f.playlist.liveAt) <= patience*f.playlist.refresh
}

// expect notes when the segments after the last listed one will be whole.
func (f *file) expect(r *Rendition, last int64, now time.Time) {
	f.byClock = r.byClock
	if r.sentWhole {
		return
	}
	if newest := r.Segments[len(r.Segments)-1]; r.byClock {
		f.lastWhole = newest.date.Add(newest.Duration)
	} else if last != f.last || f.lastWhole.IsZero() {
		f.lastWhole = now
	}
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
func (x *Index) describe(f *file, about about, count int, keepList bool) {
	if !keepList {
		x.unlistForReload(f)
	}
	p := &f.place
	if about.course == begins && !p.Live { // whatever it held before was of another run
		about.ValidFrom = about.src.Received
	}
	f.playlist, f.streamed, p.Listed = about.playlist, f.streamed || about.Live, true
	p.Live, p.Duration, p.bandwidth, p.Track = about.Live, about.Duration, about.bandwidth, max(p.Track, about.Track)
	if about.ValidFrom.After(p.ValidFrom) {
		p.ValidFrom = about.ValidFrom
	}
	p.Count, p.Manifest = count, about.playlist.top(about.src.Scope)
	if about.Live {
		p.Count = 0
	}
	if about.TitleName != "" {
		f.setTitle(about.src.Scope, about.TitleName)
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
			name = e.key
		}
		id := e.scope.With(Hash(name))
		earlier, taken := x.listed[id]
		l.file, l.position = f, e.sequence
		l.shared = f.wasShared[id] || taken && (earlier.shared || inOtherTitles(earlier.file.playlist, f.playlist))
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
