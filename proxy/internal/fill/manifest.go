package fill

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"mproxy/admission"
	"mproxy/internal/httpcache"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

const (
	// minCompressed is the smallest manifest worth compressing.
	minCompressed = 2048
	// assumedRefresh stands in for a live manifest's missing target duration.
	assumedRefresh = 2 * time.Second
	// justEnded is how lately a finished playlist must have been written to be taken for a stream that may start again.
	justEnded = time.Minute
)

// readManifest reads a manifest whole before anyone gets it. Its lifetime depends on what it says, and its segments
// must be known before they are asked for. If it is too large, it returns nil and leaves the body to be streamed.
func (t *fetch) readManifest() ([]byte, error) {
	r := &t.response
	room := reservation{store: t.filler.store}
	defer room.release()
	body, complete, err := readWhole(t.ctx, t.resp.Response, &room)
	if err != nil {
		return nil, err
	}
	if !complete {
		t.warnOfManifest(fmt.Errorf("it is larger than the limit of %d MiB, or than the memory that is free", segments.MaxManifestSize>>20))
		t.resp.Body = readCloser{io.MultiReader(bytes.NewReader(body), t.resp.Body), t.resp.Body}
		r.Size, r.Length, r.Kind, r.Manifest = t.resp.ContentLength, t.resp.ContentLength, segments.Other, &decide.Manifest{Unshared: object.TooLarge}
		return nil, nil
	}
	t.closeResponse()
	plain, verdict := r.Response.Get("Content-Encoding") == "", httpcache.Judge(r.Exchange)
	if plain {
		body = t.filler.keepOnProxy(t.request, r.Response, rebase(t.request, t.resp.redirectedTo, r.Response, body))
	}
	if plain && t.request.Route.HasChoice() {
		body = t.keepGoing(body)
		verdict = httpcache.Judge(r.Exchange)
	}
	r.Manifest, r.Size, r.Length = t.learn(body, verdict), int64(len(body)), int64(len(body))
	r.Manifest.Compress = plain && len(body) >= minCompressed && !verdict.NoTransform
	if cap(body) > len(body)+1 { // Spare capacity would go uncounted.
		body = append(make([]byte, 0, len(body)), body...)
	}
	return body, nil
}

// keepManifest ends the flight of a manifest that has been read.
func (t *fetch) keepManifest(v *decide.Verdict, body []byte) Source {
	s, piece := t.filler.store, object.Piece{Base: t.Piece.Base, Block: object.Whole}
	e, outcome := store.Entry{Object: v.Object, Body: s.Memory().Adopt(body)}, store.Outcome{OriginStatus: http.StatusOK}
	if v.Shared {
		outcome.Entry = e
	}
	if v.Uncached == object.Cached {
		s.Keep(t.sub.Flight, store.Offer{Entry: e, Base: piece.Base, Request: admission.Request{ID: piece.ID()}})
	} else {
		s.Finish(t.sub.Flight, nil, v.DropsPiece)
	}
	t.announceEnded(outcome)
	return Source{Entry: e, Piece: piece, Tier: Origin, OriginStatus: http.StatusOK, Private: !v.Shared}
}

type readCloser struct {
	io.Reader
	io.Closer
}

// readWhole reads a manifest up to the limit on its size, and undoes gzip if the origin insists on that.
// It stops early if there is no room for more.
func readWhole(ctx context.Context, resp *http.Response, room *reservation) (body []byte, complete bool, err error) {
	if strings.EqualFold(resp.Header.Get("Content-Encoding"), "gzip") {
		plain, err := gzip.NewReader(resp.Body)
		if err != nil {
			return nil, false, fmt.Errorf("the manifest is not the gzip it claims to be: %w", err)
		}
		resp.Body, resp.ContentLength = readCloser{plain, resp.Body}, -1
		delete(resp.Header, "Content-Encoding")
		weakenETag(resp.Header)
	}
	if resp.ContentLength > segments.MaxManifestSize {
		return nil, false, nil
	}
	for len(body) <= segments.MaxManifestSize {
		if len(body) == cap(body) { // One byte more than is expected lets the end show.
			size := min(max(resp.ContentLength+1, 2*int64(len(body)), 1), segments.MaxManifestSize+1)
			if resp.ContentLength < 0 {
				size = max(size, 1024)
			}
			if !room.grow(ctx, size) {
				break
			}
			body = append(make([]byte, 0, size), body...)
		}
		n, err := resp.Body.Read(body[len(body):cap(body)])
		if body = body[:len(body)+n]; err == io.EOF { //nolint:errorlint // an error that wraps it is a broken response
			return body, len(body) <= segments.MaxManifestSize, nil
		} else if err != nil {
			return nil, false, err
		}
	}
	return body, false, nil
}

func weakenETag(h http.Header) { httpcache.SetOrDelete(h, "Etag", httpcache.WeakETag(h.Get("Etag"))) }

// learn parses a manifest and tells the index. One that cannot be parsed is treated
// as live, so that it is never served long out of date.
func (t *fetch) learn(body []byte, verdict httpcache.Verdict) *decide.Manifest {
	f, r := t.filler, &t.response
	facts := t.Depends(body, t.Rules.KeyRules.Ignores())
	src := segments.Source{
		Scope: t.Catalogue, Key: t.Key, Rules: &t.Rules.KeyRules, Local: f.localTo(t.request), Requested: r.Requested, Received: r.Received,
		Age: verdict.StatedAge, Relayed: r.Response.Get("Age")+r.Response.Get("X-Cache")+r.Response.Get("Cache-Status") != "" || r.Response.Get("Via") != upstream.OwnVia,
	}
	src.Modified, _ = http.ParseTime(r.Response.Get("Last-Modified")) // It is zero if there is none.
	m, restarted, err := t.understand(body, src)
	if err != nil {
		t.warnOfManifest(err)
		facts.Refresh = assumedRefresh
		return facts
	}
	if restarted {
		f.opts.Logger.Info("a live stream has restarted; its segments will be fetched again", "manifest", syntax.Path(t.Key))
	}
	switch {
	case m.place.Live:
		facts.Refresh = cmp.Or(m.place.Duration, assumedRefresh)
	case m.Live, !verdict.Explicit && m.Reusable && (m.Slid || !src.Modified.IsZero() && verdict.Unchanged < justEnded):
		facts.Refresh = cmp.Or(m.Refresh, assumedRefresh)
	}
	if m.TellsTime {
		facts.Unshared = object.Clock
	}
	return facts
}

// localTo returns the segments.Source.Local of a manifest that was fetched for a request.
func (f *Filler) localTo(r *Request) func(url string) (segments.ID, string, bool) {
	routes, viewerHost := f.opts.Routes(), r.Host
	return func(url string) (segments.ID, string, bool) {
		host, target := segments.SplitURL(url)
		route := routes.Find(viewerHost, target)
		if r.Rules.Origin.Value != "" { // The rule that chose the manifest's origin probably chooses its segments' too.
			route = r.Route
		}
		if route == nil || !strings.HasPrefix(url, upstream.ProxyBase+"/") && !strings.EqualFold(host, viewerHost) {
			return 0, "", false
		}
		if route.Scope == r.Scope {
			return r.Catalogue, target, true
		}
		return route.Scope, target, true
	}
}

func (t *fetch) warnOfManifest(err error) {
	f := t.filler
	f.BadManifests.Add(1)
	f.manifestWarnings.Do(func() {
		f.opts.Logger.Warn("cannot read a manifest; it is passed on, and its segments are placed by their URLs", "manifest", syntax.Path(t.Key), "error", err)
	})
}
