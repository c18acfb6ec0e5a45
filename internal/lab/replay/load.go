// Package replay turns access logs into a workload for the simulator.
//
// Logs are parsed once. Their lines are sorted by time in bounded runs and merged,
// then placed in files and given viewers by the proxy's own rules. The result is a
// compact list of events that any number of caches can replay at once.
package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"mproxy/internal/lab/accesslog"
	"mproxy/internal/lab/sim"
	"mproxy/segments"
)

const (
	// runLength is the most lines that are sorted together.
	runLength = 1 << 16
	// lookAhead is the number of lines or events whose objects are looked up together.
	lookAhead = 256
	// mostEntries pass together from the goroutine that parses to the one that files.
	mostEntries = 2048
	// sampleLines is how many lines the URLs' shapes and tokens are judged by.
	sampleLines = 30_000
)

// Options say how logs are read.
type Options struct {
	Reader   *accesslog.Reader
	Rules    segments.KeyRules
	Patterns []*segments.Pattern
	// Config, if set, has the rules of a configuration file.
	Config *Config
	// Stdin is read for the path "-".
	Stdin    io.Reader
	Progress sim.Progress
}

// line is a usable line of a log.
type line struct {
	time         int64
	client       segments.ID
	bytes, first int64
	object       uint32
	flags        accesslog.Flags
	exact        bool
}

// run is a stretch of the spool that is sorted by time.
type run struct {
	from, to int
	source   *source
}

type loader struct {
	Options
	*Trace
	lines        spool[line]
	runs         []run
	pending      []line
	sample       []line
	known        numbering
	names        names
	listed       map[uint32]listing // by object
	listedFiles  map[segments.ID]*segments.Place
	said         map[uint32]*segments.Said // by object
	ruler        *ruler
	locations    map[string]bool
	fractional   bool // some time has a fraction of a second
	host         string
	scope        segments.ID
	read, toRead int64
}

// Load reads logs, folders of logs, or "-". The trace must be closed.
func Load(ctx context.Context, paths []string, opts Options) (*Trace, error) {
	l := &loader{Options: opts, Trace: &Trace{}, locations: map[string]bool{}, listed: map[uint32]listing{}, listedFiles: map[segments.ID]*segments.Place{}}
	l.Input.Skipped, l.Input.FirstSkipped = map[string]int64{}, map[string]string{}
	l.known.objects = &l.objects
	defer l.lines.close()
	if err := l.prepareRules(); err != nil {
		return nil, err
	}
	sources, err := l.expand(paths)
	if err != nil {
		return nil, err
	}
	for _, s := range sources {
		if err := l.load(ctx, s); err != nil {
			return nil, fmt.Errorf("%s: %w", s.name, err)
		}
	}
	if err := l.lines.flush(); err != nil {
		return nil, err
	}
	l.ruler.warn(&l.Input)
	if l.Input.Used == 0 {
		return nil, l.Input.nothingUsable()
	}
	l.known, l.pending, l.Input.Locations = numbering{}, nil, len(l.locations)
	l.Input.Tokens = l.findTokens()
	if err := l.place(ctx); err != nil {
		l.Close()
		return nil, err
	}
	return l.Trace, nil
}

// load reads one log. One goroutine parses while another files the records.
func (l *loader) load(ctx context.Context, s *source) error {
	in := l.Stdin
	if s.name == "-" {
		s.name = "standard input"
	} else {
		f, err := os.Open(s.name)
		if err != nil {
			return errors.Unwrap(err)
		}
		defer f.Close()
		in = f
	}
	const inFlight = 8
	parsed, spare := make(chan []entry, inFlight), make(chan []entry, inFlight)
	for range inFlight {
		spare <- nil
	}
	var group errgroup.Group
	var summary accesslog.Summary
	group.Go(func() (err error) {
		defer close(parsed)
		summary, err = l.Reader.Read(meter{in, l}, func(records []accesslog.Record) error {
			for batch := range slices.Chunk(records, mostEntries) {
				parsed <- l.entries(<-spare, batch)
			}
			return ctx.Err()
		})
		return err
	})
	for entries := range parsed {
		for batch := range slices.Chunk(entries, lookAhead) {
			l.addAll(batch, s)
		}
		spare <- entries
	}
	l.endRun(s)
	if err := group.Wait(); err != nil {
		return err
	}
	l.Input.addFile(s.name, summary)
	l.ruler.countDropped(&l.Input, s.name)
	return nil
}

// entry is a line whose object has an ID, and as yet no number.
type entry struct {
	line
	id, scope segments.ID
	key       string
	size      int64
	place     *segments.Place
	said      *segments.Said
}

// entries does all that reads the text of some records, while the processor that parsed it still has it at hand.
func (l *loader) entries(reused []entry, records []accesslog.Record) []entry {
	const manyLocations = 1000
	entries := slices.Grow(reused[:0], len(records))[:len(records)]
	kept := 0
	for i := range records {
		r, e := &records[i], &entries[kept]
		e.line = line{time: r.Time, client: r.Client.ID, bytes: r.Bytes, first: r.First, flags: r.Flags, exact: r.Client.Exact}
		e.key, e.scope, e.size, e.place = r.Target, l.scopeOf(r.Host), r.Size, r.Place
		if l.ruler == nil {
			if len(l.Rules.IgnorePath) > 0 || strings.IndexByte(e.key, '?') >= 0 {
				e.key = l.Rules.Split(e.key).Key
			}
			e.id = e.scope.With(segments.Hash(e.key))
			if r.Ruling != nil {
				e.id = e.scope.With(segments.Hash(e.key + partOf(r.Ruling)))
			}
		} else if !l.ruler.apply(r, e) {
			continue
		}
		kept++
		if r.Location != "" && !l.locations[r.Location] && len(l.locations) < manyLocations {
			l.locations[strings.Clone(r.Location)] = true
		}
	}
	return entries[:kept]
}

// addAll files some entries. It works in passes, since a loop that does nothing but
// look things up lets the processor wait for many cache misses at once.
func (l *loader) addAll(entries []entry, s *source) {
	var ids [lookAhead]segments.ID
	for i := range entries {
		ids[i] = entries[i].id
	}
	l.known.prefetch(ids[:len(entries)])
	for i := range entries {
		e := &entries[i]
		number, isNew := l.known.number(e.id)
		o := l.objects.at(number)
		o.measure(e)
		if isNew {
			o.position = l.names.add(e.scope, e.key)
			if e.said != nil {
				l.said[number] = e.said
			}
		}
		if e.place != nil {
			l.list(number, e.scope, e.place)
		}
		l.add(&e.line, number, s)
	}
}

// listing is where a manifest put an object.
type listing struct {
	file     *segments.Place
	position int64
}

func (l *loader) list(object uint32, scope segments.ID, place *segments.Place) {
	file := l.listedFiles[place.File]
	if file == nil {
		file, l.listedFiles[place.File] = place, place
		file.TitleName, file.Title = strings.Clone(place.TitleName), scope.With(segments.Hash(place.TitleName))
	}
	l.listed[object] = listing{file, place.Position}
}

// scopeOf keeps hosts apart, whatever their case or port.
func (l *loader) scopeOf(host string) segments.ID {
	if host != l.host {
		l.host, host = strings.Clone(host), strings.ToLower(host)
		if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
			host = host[:colon]
		}
		l.scope = 0
		if host != "" {
			l.scope = segments.Hash(host)
		}
	}
	return l.scope
}

func (l *loader) add(next *line, object uint32, s *source) {
	l.fractional = l.fractional || next.time%1e9 != 0
	l.pending = append(l.pending, *next)
	l.pending[len(l.pending)-1].object = object
	if len(l.sample) < sampleLines {
		l.sample = append(l.sample, l.pending[len(l.pending)-1])
	}
	if len(l.pending) == runLength {
		l.endRun(s)
	}
}

func (l *loader) endRun(s *source) {
	if len(l.pending) == 0 {
		return
	}
	byTime := func(a, b line) int { return cmp.Compare(a.time, b.time) }
	if !slices.IsSortedFunc(l.pending, byTime) {
		slices.SortStableFunc(l.pending, byTime)
	}
	if len(l.runs) == 0 || l.runs[len(l.runs)-1].source != s {
		s.first = l.pending[0].time
	}
	s.last = l.pending[len(l.pending)-1].time
	l.runs = append(l.runs, run{l.lines.length, l.lines.length + len(l.pending), s})
	l.lines.add(l.pending...)
	l.pending = l.pending[:0]
}
