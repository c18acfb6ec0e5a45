package segments

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/lru"
	"mproxy/internal/syntax"
)

const (
	// defaultIndexMemory is the IndexOptions.Memory of an index that names none.
	defaultIndexMemory = 512 << 20
	// These are the most bytes that an entry of each table takes, with what it keeps alive.
	fileBytes, playlistBytes, runBytes, sightingBytes, nameBytes = 896, 640, 384, 256, 128
	// maxKeys does not shrink with the memory, since a key that is forgotten could be cached.
	maxKeys = 100_000
	// maxName bounds the text that an entry holds.
	maxName = 256
)

// IndexOptions configure an Index. The zero value is ready to use.
type IndexOptions struct {
	// Rules are applied to the URLs in manifests, to match the keys of requests.
	Rules KeyRules
	// Patterns are tried in order before the built-in inference.
	Patterns []*Pattern
	// KeepURLs keeps the order of listed segments, which Next needs.
	KeepURLs bool
	// Memory bounds the bytes that the index takes, but for the paths of keys. Past it the least recently used
	// is forgotten, and its segments are placed by inference again. Zero means 512 MiB.
	Memory int64
}

// Index maps URLs to places. It is not safe for concurrent use.
//
// Where inference agrees with a manifest, the manifest only adds to what is
// known of the inferred file. A segment therefore has the same place before and
// after its manifest is seen, and most URLs need no entry of their own.
type Index struct {
	opts      IndexOptions
	files     *lru.Table[ID, *file]
	playlists *lru.Table[ID, *playlist]
	special   *lru.Table[ID, Kind]      // the paths of keys, and of clocks
	sides     *lru.Table[ID, struct{}]  // the paths of side files
	folders   *lru.Table[ID, *playlist] // the latest live playlist in each
	runs      *lru.Table[ID, *run]      // the latest of each live playlist
	leaders   *lru.Table[ID, *run]      // the one that is furthest ahead in each live file
	sightings *lru.Table[ID, *sighting]
	kin       *lru.Sized[ID, []ID] // the names that each name of a title leads to
	listed    map[ID]listing       // the URLs that inference would misplace
	indexed   int                  // the bytes of listed URLs, which may be half of the memory
}

// file is what is known of one rendition.
type file struct {
	place    Place // all but Kind, Position and End
	last     int64 // the last position, if place.Count is known
	steps    stepLearner
	frontier frontier
	// inferred is the title that its path suggests.
	inferred ID
	names    []ID       // its entries in Index.listed
	order    []location // its segments, if KeepURLs is set
	cost     int
	digest   ID // of the finished rendition that names and order came from

	playlist *playlist // the latest to list it
	streamed bool      // it has been live
	shared   bool      // playlists of several titles have listed it
	// wasShared holds the names that were shared in its previous listing, so that a reload does not claim them.
	wasShared map[ID]bool
	// lastWhole is when the last listed segment was whole. If byClock is set, each is whole at its time, listed or not.
	lastWhole time.Time
	byClock   bool
}

type listing struct {
	file     *file
	kind     Kind
	alone    bool // the URL is the whole rendition, or no part of the sequence
	shared   bool // playlists of several titles have listed the URL
	position int64
}

type location struct {
	position int64
	target   string
}

// NewIndex returns an empty index.
func NewIndex(opts IndexOptions) *Index {
	opts.Memory = cmp.Or(opts.Memory, defaultIndexMemory)
	share := func(part, entry int64) int { return int(max(opts.Memory/part/entry, 1)) }
	maxFiles, maxSightings := share(6, fileBytes), share(6, sightingBytes)
	maxPlaylists, maxRuns, maxSides := share(12, playlistBytes+nameBytes), share(16, runBytes+nameBytes), share(48, nameBytes)
	x := &Index{opts: opts, listed: map[ID]listing{}}
	x.files = lru.New(maxFiles, func(_ ID, f *file) { x.unlist(f) })
	x.playlists = lru.New[ID, *playlist](maxPlaylists, nil)
	x.kin = lru.NewSized(opts.Memory/48, func(_ ID, kin []ID) int64 { return nameBytes + 16*int64(cap(kin)) })
	x.special = lru.New[ID, Kind](maxKeys, nil)
	x.sides, x.folders = lru.New[ID, struct{}](maxSides, nil), lru.New[ID, *playlist](maxPlaylists, nil)
	x.leaders = lru.New[ID, *run](maxRuns, nil)
	x.runs, x.sightings = lru.New[ID, *run](maxRuns, nil), lru.New[ID, *sighting](maxSightings, nil)
	return x
}

// Locate places a request. The scope tells origins apart, and key is the
// request's Target.Key. The result does not keep key alive.
func (x *Index) Locate(scope ID, key string) Place {
	name := x.Name(scope, key)
	return x.Place(&name)
}

// Name is what a key says by itself.
type Name struct {
	scope, object ID
	key, path     string
	guess         guess
	said          *Said
	askedAt       int64
}

// Name and then Place are Locate. Name reads nothing that changes, so it may run beside any other call.
func (x *Index) Name(scope ID, key string) Name {
	path := syntax.Path(key)
	return Name{scope, scope.With(Hash(path)), key, path, x.guess(key), nil, 0}
}

func (x *Index) place(name *Name) Place {
	scope, object, key, path := name.scope, name.object, name.key, name.path
	if kind, ok := x.special.Get(object); ok {
		return Place{Kind: kind, Clock: kind == Other, object: object}
	}
	l, ok := x.listed[object]
	if !ok && len(path) < len(key) && len(x.listed) > 0 {
		l, ok = x.listed[scope.With(Hash(key))]
	}
	if ok {
		x.files.Get(l.file.place.File)
		p := l.file.at(l.kind, l.position, object)
		if l.alone {
			p.File, p.Count, p.End = 0, 0, false
		}
		if l.file.streamed {
			x.identify(&p, scope, key)
		}
		return p
	}
	g := name.guess
	if g.file == 0 {
		if p, ok := x.playlists.Peek(object); ok {
			return Place{Kind: Playlist, Live: p.lively, Duration: p.refresh, ValidFrom: p.validFrom, Manifest: p.top(scope), object: object}
		}
		p := Place{Kind: g.kind, object: object}
		if g.kind == Other {
			_, p.Side = x.sides.Get(object)
			beside, ok := x.folders.Peek(folderOf(scope, path))
			p.BesideLive = ok && beside.live
		}
		return p
	}
	f := x.inferredFile(scope, path, g)
	f.place.Step = f.steps.observe(g.position)
	p := f.at(Media, g.position, object)
	if !p.Listed && name.askedAt != 0 {
		p.CheckFrom = f.frontier.observe(g.position, p.Step, name.askedAt)
	}
	if f.streamed {
		p.WholeFrom = f.wholeFrom(g.position)
		x.identify(&p, scope, key)
	}
	return p
}

// wholeFrom returns when a segment of a live file that has not been listed can be taken to be whole.
func (f *file) wholeFrom(position int64) time.Time {
	ahead := float64(position-f.last) / float64(max(f.place.Step, 1))
	switch {
	case !f.place.Live, f.lastWhole.IsZero():
	case f.byClock:
		return f.lastWhole.Add(seconds(ahead*f.place.Duration.Seconds()) - seconds(-ahead*f.place.Duration.Seconds()))
	case 0 < ahead && ahead <= patience: // further on, the listing is simply old
		return f.lastWhole.Add(seconds((ahead + patience) * f.place.Duration.Seconds()))
	}
	return time.Time{}
}

func (f *file) at(kind Kind, position int64, object ID) Place {
	p := f.place
	p.Kind, p.Position, p.object = kind, position, object
	p.End = p.Count > 0 && position == f.last
	return p
}

// guess places a key or a target. Unless a pattern looks further, only what chooses a rendition counts of its query.
func (x *Index) guess(target string) guess {
	for _, pattern := range x.opts.Patterns {
		if g, ok := pattern.match(target); ok {
			return g
		}
	}
	path := syntax.Path(target)
	g := infer(path)
	if len(path) < len(target) && g.file != 0 {
		g.file += renditionIn(target[len(path)+1:])
	}
	return g
}

func (x *Index) inferredFile(scope ID, path string, g guess) *file {
	id := scope.With(g.file)
	f, ok := x.files.Get(id)
	if !ok {
		f = &file{place: Place{File: id, Step: 1, Track: trackOf(path)}}
		f.setTitle(scope, titleOf(path, g))
		f.inferred = f.place.Title
		x.files.Add(id, f)
	}
	return f
}

func (f *file) setTitle(scope ID, name string) {
	f.place.Title, f.place.TitleName = scope.With(Hash(name)), strings.Clone(name[:min(len(name), maxName)])
}

// Next returns the raw targets of up to n segments that follow p in its
// manifest. If the query with which p was asked for is not the listed one, it is a
// token of that viewer's, and replaces theirs. Next needs IndexOptions.KeepURLs.
func (x *Index) Next(p Place, query string, n int) []string {
	f, ok := x.files.Peek(p.File)
	if !ok {
		return nil
	}
	i, _ := slices.BinarySearchFunc(f.order, p.Position+1, func(l location, position int64) int {
		return cmp.Compare(l.position, position)
	})
	if i == 0 {
		return nil
	}
	_, listed, _ := strings.Cut(f.order[i-1].target, "?")
	var targets []string
	for _, l := range f.order[i:min(i+n, len(f.order))] {
		if query != listed {
			l.target = strings.TrimSuffix(syntax.Path(l.target)+"?"+query, "?")
		}
		targets = append(targets, l.target)
	}
	return targets
}

// unlist forgets the URLs that a manifest gave for f.
func (x *Index) unlist(f *file) {
	for _, name := range f.names {
		if x.listed[name].file == f {
			delete(x.listed, name)
		}
	}
	x.indexed -= f.cost
	f.names, f.order, f.cost, f.digest, f.wasShared = nil, nil, 0, 0, nil
}

// unlistForReload is unlist for a file that is about to be listed again. It remembers which URLs were shared.
func (x *Index) unlistForReload(f *file) {
	const nameCost = 32
	var shared map[ID]bool
	for _, name := range f.names {
		if x.listed[name].shared {
			if shared == nil {
				shared = map[ID]bool{}
			}
			shared[name] = true
		}
	}
	x.unlist(f)
	f.wasShared = shared
	x.charge(f, nameCost*len(shared))
}

// stepLearner finds the gap between a file's neighbouring positions: 1 for
// sequence numbers, and a segment's length for media times.
type stepLearner struct {
	last, gap int64
	repeats   int
	seen      bool
	step      int64
	fixed     bool // a manifest gave the step
}

func (s *stepLearner) observe(position int64) int64 {
	// A smaller gap may be a seek among sequence numbers, until it has recurred.
	const surelyTime, recurrences = 500, 3
	gap := max(position-s.last, s.last-position)
	if s.seen && gap > 0 && !s.fixed {
		if s.gap == 0 || gap < s.gap {
			s.gap, s.repeats, s.step = gap, 0, 1
		}
		if gap == s.gap {
			s.repeats++
		}
		if s.gap >= surelyTime || s.repeats >= recurrences {
			s.step = s.gap
		}
	}
	s.last, s.seen = position, true
	return max(s.step, 1)
}

// shortened returns a copy of a text of at most maxName bytes, which still tells it from others.
func shortened(text string) string {
	if len(text) <= maxName {
		return strings.Clone(text)
	}
	return text[:maxName-16] + strconv.FormatUint(uint64(Hash(text)), 16)
}
