package fill

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// transfer is the body of an origin's response. One that goes on past a block is parked
// there until the next block is wanted, so a film is fetched at its viewers' pace.
type transfer struct {
	filler *Filler
	ctx    context.Context
	cancel func()
	// request is the one that opened it, and d describes the response.
	request *Request
	d       decide.Description
	base    segments.ID
	// watch is nil unless the response is shared.
	watch *store.Watch
	// asked is the range that was sent, and ignoredRange is set if the origin sent the whole instead.
	asked        httpcache.Range
	ignoredRange bool
	// public is set if other replies may read on from it, and irreplaceable if its own reply could not ask for the rest again.
	public, irreplaceable bool
	// isLent is set if it comes from a peer, and is not kept here.
	isLent bool

	// Only the goroutine that has taken the transfer out of parking uses these.
	body io.ReadCloser
	// offset and end bound what is left of the response, within the whole. An unknown end is -1.
	offset, end int64
	resumedAt   int64
	closed      sync.Once
	// fromPeer is set until the origin has been asked to stand in for the peer that it comes from.
	fromPeer bool

	// server is where it comes from. replacement, if set, takes the place of a body that crawls.
	server      *upstream.Server
	replacement atomic.Pointer[replacement]
	wasRescued  atomic.Bool

	parking
}

func (t *fetch) newTransfer(v *decide.Verdict) *transfer {
	r := &t.response
	body := &transfer{
		filler: t.filler, ctx: t.ctx, cancel: t.sub.Cancel, request: t.request, d: v.Description, base: t.Piece.Base,
		asked: r.Asked, ignoredRange: t.resp.StatusCode == http.StatusOK && r.Asked != httpcache.Whole,
		server: t.resp.server, body: t.resp.Body, offset: r.Offset, end: -1, resumedAt: -1, fromPeer: r.Peer != nil, parking: parking{holders: 1},
	}
	if r.Length >= 0 {
		body.end = r.Offset + r.Length
	}
	if v.Use == decide.Share && v.Block != object.Whole {
		// Without a validator, nobody else could tell that these blocks belong with theirs.
		body.public, body.irreplaceable = v.HasValidator() && t.Mode < decide.Exact, t.NeedsOneResponse(v.Object)
	}
	return body
}

// readOn leads a flight from a response that is open already.
func (f *Filler) readOn(a *attempt, step decide.Step, sub store.Subscription, t *transfer) Source {
	o, why := t.d.At(a.Piece.Block), object.MemoryFull
	defer func() {
		if !sub.Announced() { // Those who have joined must hear something, even after a panic.
			defer sub.Reader.Close()
			defer sub.Announce(store.Outcome{})
			f.store.Finish(sub.Flight, nil, false)
		}
	}()
	if t.watch.Invalidated() {
		why = object.Outdated
	} else if sub.Buffer.Reserve(min(segments.BlockSize, o.Size-o.Offset())) {
		sub.Cancel = t.cancel
		return t.fill(a, step, sub, o, http.StatusPartialContent)
	}
	f.noteUncached(a.request, why)
	src := t.streamed(o, a.Piece)
	src.Forward = step.Forward
	return src
}

// streamed returns a source that sends the rest of the response straight to one viewer.
func (t *transfer) streamed(o *object.Object, piece object.Piece) Source {
	return Source{Entry: store.Entry{Object: o}, stream: t, start: t.offset, limit: t.end, Piece: piece, Tier: Origin}
}

// Read reads on in the response. If that breaks, as it does when an origin tires of a paused viewer, the rest is asked for again.
func (t *transfer) Read(p []byte) (int, error) {
	n, err := t.body.Read(p)
	if t.offset += int64(n); err != nil && (t.end < 0 || t.offset < t.end) {
		if next := t.replacement.Swap(nil); next != nil {
			return n, t.takeReplacement(next)
		}
	}
	if err == nil || t.watch == nil || t.d.Block == object.Whole || !t.d.HasValidator() || t.ignoredRange || t.offset >= t.end ||
		t.offset <= t.resumedAt || errors.Is(err, upstream.ErrTimeout) || t.ctx.Err() != nil || !t.request.MayAlterRange() {
		return n, err
	}
	return n, t.resume()
}

func (t *transfer) resume() error {
	t.resumedAt = t.offset
	rest := httpcache.Range{First: t.offset, Last: t.end - 1}
	h := t.filler.plainHeader(t.request)
	h.Set("Range", rest.String())
	resp, err := t.filler.call(t.ctx, t.request, upstream.Request{Header: h})
	if err != nil {
		return err
	}
	got, size, ok := httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	if !ok || resp.StatusCode != http.StatusPartialContent || got.First != rest.First || size != t.d.Size || !t.d.SameValidator(object.Validators(resp.Header)) {
		_ = resp.Body.Close() // It is not the rest of the same body.
		return decide.ErrChanged
	}
	_ = t.body.Close() // It is broken already.
	t.body = resp.Body
	return nil
}

// Close lets the origin go.
func (t *transfer) Close() (err error) {
	t.closed.Do(func() {
		defer t.cancel()
		t.filler.store.Unwatch(t.watch)
		err = t.body.Close()
	})
	return err
}
