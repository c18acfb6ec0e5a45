package fill

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"mproxy/internal/httpcache"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/failover"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// This file keeps a live stream going at an origin that has several servers. Package failover makes the choices.

// A server has at least leastHurry to answer for a live stream before the next is asked. listedNames are remembered of each rendition.
const leastHurry, listedNames = time.Second, 32

// streamID names the live stream of a manifest. Parameters' values are left out, since they may be tokens.
func streamID(r *Request) segments.ID {
	return pathID(r).With(segments.Hash(r.Shape()))
}

func titleID(r *Request) segments.ID {
	return r.Catalogue.With(segments.Hash(segments.Home(syntax.Path(r.Key))))
}

func pathID(r *Request) segments.ID { return r.Catalogue.With(segments.Hash(syntax.Path(r.Key))) }

func serverNamed(r *Request, name string) *upstream.Server {
	for _, s := range r.Route.Servers() {
		if s.Name == name {
			return s
		}
	}
	return nil
}

func preference(r *Request) (names []string) {
	for _, s := range r.Route.Preference(r.Target) {
		names = append(names, s.Name)
	}
	return names
}

// choose says which servers a request goes to: a manifest to its stream's, and a segment to the one that listed it.
func (f *Filler) choose(r *Request) upstream.Choice {
	if r.Place.Kind != segments.Playlist {
		listing, found := f.streams.Lister(r.Catalogue, syntax.Path(r.Key))
		lister := serverNamed(r, listing.Server)
		if !found || lister == nil || !r.Place.Kind.IsMedia() && r.Place.Kind != segments.Key {
			return upstream.Choice{TryIfMissing: r.Place.Kind == segments.Key || r.Place.Listed}
		}
		choice := upstream.Choice{First: lister, TryIfMissing: true, MayAsk: func(s *upstream.Server) bool { return f.areAligned(r, listing.Stream, s, lister.Name) }}
		if _, period := f.streams.Current(listing.Stream, r.Now); period > 0 { // Even if nobody else has it, a player does better to move on.
			choice.Hurry = hurry(r, period)
		}
		return choice
	}
	id := streamID(r)
	current, period := f.streams.Current(id, r.Now)
	if current == "" { // A multivariant playlist, or a rendition that nobody has played, must match what is being played.
		current, period = f.streams.OfTitle(titleID(r), r.Now)
	}
	choice := upstream.Choice{First: serverNamed(r, current), TryIfMissing: true, Tried: func(s *upstream.Server, status int) {
		if status == 0 || status == http.StatusNotFound || status == http.StatusGone || httpcache.IsFailure(status) {
			f.streams.Observe(id, s.Name, nil, preference(r), f.opts.Now())
		}
	}}
	if period > 0 {
		choice.Hurry = hurry(r, period)
	}
	return choice
}

// hurry returns how long a server may take over a request of a live stream.
func hurry(r *Request, period time.Duration) time.Duration {
	if r.MayBeHeld(r.mode) || r.Place.Growing {
		period *= 2
	}
	return max(period, leastHurry) + 2*r.Route.Latency()
}

// areAligned reports whether a server gives the same media as another under a stream's names. It compares a sample if it must.
func (f *Filler) areAligned(r *Request, stream segments.ID, s *upstream.Server, other string) bool {
	alignment, sample := f.streams.Alignment(stream, s.Name, other)
	switch {
	case alignment != failover.Unknown:
		return alignment == failover.Aligned
	case sample.Target == "": // Nobody has had the other's media, so there is none to mix it with.
		return true
	case s.IsDown():
		return false
	}
	ctx, cancel := context.WithTimeout(f.opts.Context, leastHurry+3*r.Route.Latency())
	defer cancel()
	h := f.plainHeader(r)
	h.Set("Range", httpcache.Range{Last: min(decide.SampleSize, sample.Size) - 1}.String())
	resp, err := f.call(ctx, r.Like(sample.Target, decide.ForViewer, r.Now), upstream.Request{Header: h, Choice: upstream.Only(s)})
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	start, err := io.ReadAll(io.LimitReader(resp.Body, decide.SampleSize))
	if err != nil || resp.StatusCode/100 != 2 {
		return false
	}
	size := object.WholeSize(resp.Header, resp.ContentLength)
	same := xxhash.Sum64(start) == sample.Sum && (size < 0 || size == sample.Size)
	f.streams.Compared(stream, s.Name, other, map[bool]failover.Alignment{true: failover.Aligned, false: failover.Unaligned}[same])
	return same
}

// keepSample remembers the start of a live segment, if it came from the server that listed it.
func (f *Filler) keepSample(r *Request, from *upstream.Server, body []byte) {
	if listing, found := f.streams.Lister(r.Catalogue, syntax.Path(r.Key)); found && from != nil && from.Name == listing.Server && len(body) > 0 {
		sum := xxhash.Sum64(body[:min(len(body), decide.SampleSize)])
		f.streams.Keep(listing.Stream, failover.Sample{Target: r.Target, Server: from.Name, Size: int64(len(body)), Sum: sum})
	}
}

// noteSource remembers which of several servers has answered a request.
func (f *Filler) noteSource(r *Request, from *upstream.Server) {
	if from != nil && r.Route.HasChoice() {
		f.streams.Gave(pathID(r), from.Name)
	}
}

// source returns the name of the server that a request's stored copy came from. It is empty if the origin has only one.
func (f *Filler) source(r *Request) string {
	if !r.Route.HasChoice() {
		return ""
	}
	return cmp.Or(f.streams.Source(pathID(r)), preference(r)[0])
}

// version is one server's manifest.
type version struct {
	answer
	text  []byte
	edge  segments.Edge
	slid  bool
	paths []string
}

// read finds out how far a manifest's stream has got, and reports whether it lists any segments.
func (f *Filler) read(r *Request, v *version) bool {
	_ = f.parsers.inTurn(len(v.text), func(urls int) error { // One that cannot be read has no edge.
		m, err := segments.ParseWithin(upstream.ProxyBase+r.Target, v.text, f.opts.Now(), urls)
		if err != nil {
			return err
		}
		v.edge, v.slid = m.Edge(), m.Slid && m.Reusable
		for _, rendition := range m.Renditions {
			for _, s := range slices.Concat(rendition.Init, rendition.Segments[max(len(rendition.Segments)-listedNames, 0):], rendition.Parts) {
				_, target := segments.SplitURL(s.URL)
				v.paths = append(v.paths, syntax.Path(r.Rules.KeyRules.Split(target).Key))
			}
		}
		return nil
	})
	return len(v.edge.Newest) > 0
}

// lookAt asks one server for a manifest as it is now, and records what it shows. It returns nil if the server has none.
func (f *Filler) lookAt(ctx context.Context, r *Request, s *upstream.Server) (v *version) {
	id, plain := streamID(r), r.Like(withoutDirectives(r.Target), decide.ForViewer, r.Now)
	plain.Place = r.Place
	defer func() {
		var edge *segments.Edge
		if v != nil {
			edge = &v.edge
		}
		f.streams.Observe(id, s.Name, edge, preference(r), f.opts.Now())
	}()
	if s.IsDown() {
		return nil
	}
	resp, err := f.get(ctx, plain, upstream.Request{Header: f.plainHeader(plain), Choice: upstream.Only(s)})
	if err != nil {
		return nil
	}
	defer resp.Body.Close()
	room := reservation{store: f.store}
	defer room.release()
	text, complete, err := readWhole(ctx, resp.Response, &room)
	if err != nil || !complete || resp.StatusCode != http.StatusOK {
		return nil
	}
	if v = (&version{answer: resp, text: f.keepOnProxy(r, resp.Header, rebase(r, resp.redirectedTo, resp.Header, text))}); !f.read(r, v) {
		return nil
	}
	return v
}

// withoutDirectives returns a target without the _HLS_ parameters, which mean nothing to a server that counts otherwise.
func withoutDirectives(target string) string {
	path, query, _ := strings.Cut(target, "?")
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool { return strings.HasPrefix(param, "_HLS_") })
	return strings.TrimSuffix(path+"?"+strings.Join(params, "&"), "?")
}

// keepGoing returns the manifest that viewers get in place of one that a server has given, which is usually that one.
func (t *fetch) keepGoing(text []byte) []byte {
	f, r, id := t.filler, t.request, streamID(t.request)
	v := &version{answer: t.resp, text: text}
	current, period := f.streams.Current(id, t.Now)
	if t.resp.server == nil || !f.read(r, v) || !v.edge.Live && current == "" && !v.slid {
		return text
	}
	// An encoder that stops, or starts again, may affect only its own packager.
	if !v.edge.Live && f.streams.Ends(id, v.server.Name) || v.edge.Live && f.streams.GoesBack(id, v.server.Name, &v.edge) {
		v = t.otherThatGoesOn(v, period)
	}
	canHold := t.Stored != nil && t.Stored.Live && t.Stored.Status == http.StatusOK && t.lease.Body != nil && t.lease.Body.Data != nil && t.trial == nil
	// A copy that had to be revalidated for each viewer may have been made for one of them.
	canHold = canHold && (t.Stored.Expires > t.Stored.Born || r.Header.Get("Cookie") == "" && r.Header.Get("Authorization") == "")
	verdict := f.streams.Consider(failover.Offer{Stream: id, Title: titleID(r), Server: v.server.Name, Edge: v.edge, Preference: preference(r), CanHold: canHold, Now: t.Now})
	if verdict.Hold {
		t.resp.server, t.response.Repeated = nil, true // The copy keeps its source.
		t.response.Response = object.ParseFields(t.Stored.Fields + t.Stored.CORS)
		t.response.Response.Set("Date", t.Now.Add(t.Stored.ClockAhead).UTC().Format(http.TimeFormat))
		return bytes.Clone(t.lease.Body.Data)
	}
	if verdict.From != "" {
		f.Failovers.Add(1)
		aligned := f.areAligned(r, id, v.server, verdict.From)
		f.opts.Logger.Warn("a live stream has moved to another server", "manifest", syntax.Path(t.Key), "from", verdict.From, "to", v.server.Name, "aligned", aligned)
		if !aligned { // What is stored under the names that it lists is another broadcast.
			f.store.Lose(t.Catalogue, withoutDirectives(t.Key), t.Now)
		}
	}
	f.streams.List(t.Catalogue, v.paths, failover.Listing{Stream: id, Server: v.server.Name})
	for _, name := range verdict.LookAt {
		f.opts.Spawn(func() {
			if s := serverNamed(r, name); f.lookAt(f.opts.Context, r, s) != nil {
				f.areAligned(r, id, s, v.server.Name)
			}
		})
	}
	t.response.Response, t.resp.server = v.Header, v.server
	if verdict.First > 0 {
		return segments.TrimPlaylist(v.text, verdict.First)
	}
	return v.text
}

// otherThatGoesOn returns another server's live version of a stream that has ended or restarted on one, or else that one's version.
func (t *fetch) otherThatGoesOn(ended *version, period time.Duration) *version {
	f, r := t.filler, t.request
	f.streams.Observe(streamID(r), ended.server.Name, &ended.edge, preference(r), t.Now)
	ctx, cancel := context.WithTimeout(f.opts.Context, max(period, leastHurry))
	defer cancel()
	for _, s := range r.Route.Preference(r.Target) {
		if s == ended.server {
			continue
		}
		other := f.lookAt(ctx, r, s)
		if other == nil || !other.edge.Live || f.streams.HasStalled(streamID(r), s.Name) {
			continue
		}
		// A live playlist that is far older than the ended one was left behind by an earlier broadcast.
		isLeftBehind := other.edge.Last().End.Before(ended.edge.Last().End.Add(-3 * other.edge.Period))
		hasRestartedToo := ended.edge.Live && other.edge.Last().Count <= ended.edge.Last().Count+1
		if !isLeftBehind && !hasRestartedToo {
			return other
		}
	}
	return ended
}
