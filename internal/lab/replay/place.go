package replay

import (
	"cmp"
	"context"
	"strings"
	"time"

	"mproxy/internal/lab/accesslog"
	"mproxy/internal/lab/sim"
	"mproxy/internal/lru"
	"mproxy/internal/syntax"
	"mproxy/segments"
)

const (
	// The proxy keeps a manifest this long. A log does not give a live one's target
	// duration, so it is taken to be 4 s.
	liveManifestLifetime, finishedManifestLifetime = 2.0, 60.0
	// A manifest is live if one client asks for it again within this many seconds.
	reloadWindow = 20.0
	// A client's unlogged ranges start again from the top after this many seconds.
	rangeMemory = 300.0
	// headerAllowance is the variation in size that is put down to headers, where they count.
	headerAllowance = 1024
	maxCursors      = 200_000
)

// placer turns lines into events, in order of time.
type placer struct {
	*loader
	index   *segments.Index
	tracker segments.Tracker
	fileOf  map[segments.ID]uint32
	start   int64
	// unordered has the shapes of name that look like segments, but are not played in order.
	unordered map[string]bool
	// shrunk counts the whole replies that are under half their object's size.
	shrunk int64
	// audiovisual counts the segments that are not subtitles.
	audiovisual struct{ requests, bytes int64 }

	// cursors has each client's latest use of a manifest, or of an object read in ranges.
	cursors   *lru.Table[segments.ID, progress]
	manifests map[uint32]*manifest
	blocks    map[segments.ID]bool // those seen
	viewers   segments.ID
	// unavoidable is the bytes that even an endless cache would fetch.
	unavoidable, segmentBytes, loggedBytes, loggedHits int64
}

type progress struct {
	now    float64
	offset int64
}

type manifest struct {
	fetched float64
	live    bool
}

func (l *loader) place(ctx context.Context) error {
	unordered := l.checkShapes()
	p := &placer{
		unordered: unordered,
		loader:    l, index: segments.NewIndex(segments.IndexOptions{Rules: l.Rules, Patterns: l.Patterns}),
		fileOf: map[segments.ID]uint32{}, manifests: map[uint32]*manifest{}, blocks: map[segments.ID]bool{}, start: -1,
	}
	p.cursors = lru.New[segments.ID, progress](maxCursors, nil)
	err := l.merge(func(group []line) error {
		if p.start < 0 {
			p.start = group[0].time
		}
		now, step := startOfTime+float64(group[0].time-p.start)/1e9, 0.0
		if !l.fractional { // a disk's budget would see each second's requests as one burst
			step = 1 / float64(len(group))
		}
		for i := range group {
			if i%lookAhead == 0 {
				l.objects.prefetch(group[i:min(i+lookAhead, len(group))])
			}
			p.add(&group[i], now+float64(i)*step)
		}
		l.Input.Seconds = now + step*float64(len(group)) - startOfTime
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	p.summarize()
	return cmp.Or(p.checkSense(), l.events.flush())
}

// inBlocks reports whether the proxy would cache an object in blocks, given a request for it.
func (p *placer) inBlocks(l *line, o *object, key string, numbered bool) bool {
	partOfIt := l.flags&accesslog.Ranged != 0 && (!o.sure || l.bytes < o.size)
	return strings.HasPrefix(key, "/") && (o.size > segments.MaxWholeSize || partOfIt && !numbered && (o.size > segments.BlockSize || !o.sure))
}

// locate places an object on its first request.
func (p *placer) locate(l *line, o *object) {
	scope, key := p.names.at(o.position)
	var place segments.Place
	said := p.said[l.object]
	if said == nil {
		place = p.index.Locate(scope, key)
	} else {
		place = p.index.Place(new(p.index.NameAs(scope, key, said)))
	}
	if len(p.unordered) > 0 && place.File != 0 && !isPlacedBy(said) {
		if _, shape := shapeOf(syntax.Path(key)); p.unordered[shape] {
			place.File, place.Title = 0, 0
		}
	}
	if listed, ok := p.listed[l.object]; ok && !isPlacedBy(said) && (said == nil || !said.HasKind || said.Kind == segments.Media) && !p.inBlocks(l, o, key, true) {
		place = *listed.file
		place.Position = listed.position
	} else if place.Kind != segments.Playlist && p.inBlocks(l, o, key, place.File != 0) {
		place.TitleName = strings.Clone(segments.TitleOfWhole(syntax.Path(key)))
		place.Title = cmp.Or(place.Title, scope.With(segments.Hash(place.TitleName)))
		place = place.Block(0, 0)
		place.Count = inBlocks
	}
	if said != nil && said.Title != "" {
		place.TitleName, place.Title = said.Title, scope.With(segments.Hash(said.Title))
	}
	id := place.File
	if id == 0 { // objects that stand alone share one entry for each kind
		id, place = segments.ID(place.Kind), segments.Place{Kind: place.Kind}
	}
	o.file, o.position = p.fileOf[id], place.Position
	if o.file == 0 {
		p.files = append(p.files, file{})
		o.file = uint32(len(p.files))
		p.fileOf[id] = o.file
	}
	p.files[o.file-1].place = place
}

// inBlocks marks, in a place's Count, a file whose segments are one object's blocks.
const inBlocks = -1

func (p *placer) add(l *line, now float64) {
	o := p.objects.at(l.object)
	if o.file == 0 {
		p.locate(l, o)
	}
	f := &p.files[o.file-1]
	f.bytes += l.bytes
	p.tally(l, o, f)
	e := event{now: now, sent: l.bytes, object: l.object, block: -1}
	if l.flags&accesslog.Live != 0 {
		e.marks = live
	}
	switch {
	case l.flags&accesslog.Uncacheable != 0 || f.place.Kind == segments.Key:
		e.fate = sim.AlwaysMiss
	case f.place.Kind == segments.Playlist:
		e.fate = p.manifestFate(l, now)
	case f.place.Count == inBlocks:
		p.addBlocks(l, o, f, e)
		return
	default:
		place := &f.place
		place.Position = o.position
		e.viewer = p.identify(l, place)
		if place.File == 0 && place.Kind == segments.Other {
			e.marks |= asSent
		}
		if !o.seen {
			o.seen, p.Input.Footprint = true, p.Input.Footprint+o.size
			p.unavoidable += sim.Fetched(place.Kind, o.size, l.bytes)
		}
	}
	if e.fate == sim.AlwaysMiss {
		p.unavoidable += l.bytes
	}
	p.addEvent(e)
}

func (p *placer) addEvent(e event) {
	p.marks |= e.marks
	p.events.add(e)
}

func (p *placer) identify(l *line, place *segments.Place) uint32 {
	viewer := p.tracker.Identify(segments.Client{ID: l.client, Exact: l.exact}, *place, time.Unix(0, l.time))
	p.viewers = max(p.viewers, viewer)
	return uint32(viewer)
}

func (p *placer) tally(l *line, o *object, f *file) {
	in := &p.Input
	in.Bytes += l.bytes
	if f.place.File != 0 {
		p.segmentBytes += l.bytes
	}
	if f.place.File != 0 && f.place.Track != segments.Text {
		p.audiovisual.requests++
		p.audiovisual.bytes += l.bytes
	}
	if l.flags&(accesslog.Hit|accesslog.Miss) != 0 {
		p.loggedBytes += l.bytes
	}
	if l.flags&accesslog.Hit != 0 {
		p.loggedHits += l.bytes
	}
	short := o.size - l.bytes
	if l.flags&accesslog.WithHeaders != 0 {
		in.WithHeaders++
		short -= headerAllowance
	}
	switch {
	case l.flags&accesslog.Ranged != 0 && l.first < 0:
		in.UnloggedRanges++
	case l.flags&accesslog.Ranged == 0 && short > 0 && f.place.Kind != segments.Playlist:
		in.Aborted++
		if 2*l.bytes < o.size {
			p.shrunk++
		}
	}
	in.Sampled = in.Sampled || l.flags&accesslog.Sampled != 0
}

func (p *placer) manifestFate(l *line, now float64) sim.Fate {
	m := p.manifests[l.object]
	if m == nil {
		m = &manifest{}
		p.manifests[l.object] = m
	}
	lifetime := liveManifestLifetime
	if !m.live {
		id := l.client.With(segments.ID(l.object))
		last, _ := p.cursors.Get(id)
		p.cursors.Add(id, progress{now: now})
		m.live = l.flags&accesslog.Live != 0 || now-last.now < reloadWindow && now-last.now > 1
		if !m.live {
			lifetime = finishedManifestLifetime
		}
	}
	if now-m.fetched < lifetime {
		return sim.AlwaysHit
	}
	m.fetched = now
	return sim.AlwaysMiss
}

// addBlocks adds an event for each block that a request touches. A range that was
// not logged is taken to follow the client's last.
func (p *placer) addBlocks(l *line, o *object, f *file, e event) {
	from := max(l.first, 0)
	if l.flags&accesslog.Ranged != 0 && l.first < 0 {
		id := l.client.With(segments.ID(l.object))
		if last, _ := p.cursors.Get(id); e.now-last.now < rangeMemory && (!o.sure || last.offset+l.bytes <= o.size) {
			from = last.offset
		}
		p.cursors.Add(id, progress{e.now, from + l.bytes})
		o.size = max(o.size, from+l.bytes)
	}
	for end := from + l.bytes; from < end; e.marks |= continues {
		block := from / segments.BlockSize
		blockEnd := (block + 1) * segments.BlockSize
		if o.sure {
			blockEnd = min(blockEnd, o.size)
		}
		place := f.place.Block(block, o.size)
		e.block, e.sent, e.viewer = int32(block), min(end, blockEnd)-from, p.identify(l, &place)
		from += e.sent
		if from < blockEnd {
			e.marks |= partial
		}
		p.blocks[segments.ID(l.object)<<32|segments.ID(block)] = true
		p.addEvent(e)
	}
}
