package fill

import (
	"context"
	"errors"
	"net/http"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/overload"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

var errAborted = errors.New("the fetch was aborted")

// fetch is a flight's request to the origin. It has a copy of its leader's attempt, so it can outlive that viewer.
type fetch struct {
	attempt
	filler *Filler
	step   decide.Step
	sub    store.Subscription
	// ctx ends when the flight is abandoned, or its response is closed.
	ctx context.Context
	// interim, if set, is given the 1xx responses.
	interim func(status int, h http.Header)

	resp     answer
	response decide.Response
}

// fetched is what a fetch tells its leader: a 1xx response, or else what the leader's step has brought.
type fetched struct {
	interimStatus int
	interimHeader http.Header

	Source
	decide.Result
	// transfer, if set, goes on into further blocks. The leader takes over one hold on it.
	transfer  *transfer
	suspicion evidence.Fact
}

// discard lets go of what nobody has taken.
func (got *fetched) discard() {
	got.Close()
	if got.transfer != nil {
		got.transfer.filler.transfers.release(got.transfer)
	}
}

func (f *Filler) newFetch(a *attempt, step decide.Step, sub store.Subscription) *fetch {
	t := &fetch{attempt: *a, filler: f, step: step, sub: sub}
	t.request, a.trial = a.request.detach(), nil
	t.Want = &t.request.Want
	if a.lease.Body != nil {
		a.lease.Body.Retain()
	}
	t.ctx, sub.Cancel = context.WithCancel(f.opts.Context)
	return t
}

// run sends the request, has the response judged, and does as the verdict says. It calls tell once, even after a panic.
func (t *fetch) run(tell func(fetched)) {
	got := fetched{Result: decide.Result{Err: errAborted}}
	defer func() { tell(got) }()
	defer t.lease.Release()
	defer func() {
		if !t.sub.Announced() {
			t.trial.end(decide.Finding{})
			t.withdraw(got.Err, false)
		}
	}()
	manifest, err := t.send()
	if err != nil {
		if got.Err = err; t.ctx.Err() == nil {
			t.trial.end(decide.Finding{Outcome: decide.Failed})
		}
		return
	}
	if t.filler.noteSource(t.request, t.resp.server); t.trial != nil {
		t.trial.answeredBy.Store(t.resp.server)
		t.trial.hear(t.resp.Response, manifest)
	}
	v := t.Judge(t.step, &t.response)
	if v.Restarted {
		t.filler.store.Doubt(&t.Place)
	}
	t.filler.facts.Record(v.Facts...)
	if v.Uncached != object.Cached {
		t.filler.Uncached[v.Uncached].Add(1)
	}
	if head := t.KnownHead(); v.DropsBlocks {
		t.filler.store.Supersede(t.Piece.Base, t.request.blockFile(), head)
	}
	got = fetched{Result: decide.Result{Err: errAborted}, suspicion: v.Suspicion}
	switch {
	case v.Use == decide.Discard:
		t.withdraw(v.Err, v.DropsPiece)
	case v.Use == decide.Renew:
		got.Source = t.renew(&v)
	case manifest != nil:
		got.Source = t.keepManifest(&v, manifest)
	case v.Use == decide.Share && t.reserve(&v):
		got.Source, got.transfer = t.share(&v)
	default:
		got.Source = t.streamToLeader(&v)
	}
	got.Result, got.Forward, got.Personal, got.Uncached = v.Result, t.step.Forward, v.Personal, v.Uncached
}

// send asks for the piece, and measures the response. If that is a manifest, it returns the body too.
func (t *fetch) send() (manifest []byte, err error) {
	f, r := t.filler, &t.response
	*r = t.Prepare(t.step, f.plainHeader(t.request))
	r.Requested = f.opts.Now()
	if !t.askPeer() {
		t.resp, err = f.get(t.ctx, t.request, upstream.Request{Header: r.Request, Interim: t.interim, Need: overload.Need{Viewers: &t.sub.Viewers}})
	}
	if err != nil {
		return nil, err
	}
	r.Status, r.Response, r.Received = t.resp.StatusCode, t.resp.Header, f.opts.Now()
	r.Size, r.Length, t.Now = t.resp.ContentLength, t.resp.ContentLength, r.Received
	r.Unframed = r.Length < 0 && t.resp.ProtoMajor == 1 && len(t.resp.TransferEncoding) == 0
	if t.Measure(r); t.MaySurprise(r) {
		t.recognise()
		t.Ignore(r.Kind, r.Status, r.Response)
	}
	switch {
	case r.Usable && r.Kind == segments.Playlist && r.Status == http.StatusOK:
		return t.readManifest()
	case t.Place.Kind == segments.Playlist && (r.Status == http.StatusNotFound || r.Status == http.StatusGone):
		f.store.Lose(t.Catalogue, t.Key, r.Received)
	}
	return nil, nil
}

// closeResponse lets the origin go.
func (t *fetch) closeResponse() {
	if t.resp.Response != nil {
		_ = t.resp.Body.Close() // Nothing more is wanted of it.
	}
	t.sub.Cancel()
}

// withdraw ends a flight whose response nobody gets. Those who joined it share the error only if the origin has failed a viewer.
func (t *fetch) withdraw(err error, dropsPiece bool) {
	outcome := store.Outcome{Err: err}
	if err == nil || t.Purpose != decide.ForViewer || errors.Is(err, decide.ErrChanged) {
		outcome = store.Outcome{Withdrawn: true}
	}
	defer t.announceEnded(outcome)
	t.closeResponse()
	t.filler.store.Finish(t.sub.Flight, errAborted, dropsPiece)
}

// announceEnded announces the outcome of a flight that has no body to stream.
func (t *fetch) announceEnded(outcome store.Outcome) {
	t.sub.Announce(outcome)
	t.sub.Reader.Close()
}

// renew gives the stored body the header of a 304.
func (t *fetch) renew(v *decide.Verdict) Source {
	t.closeResponse()
	outcome := store.Outcome{OriginStatus: http.StatusNotModified}
	if v.Shared {
		outcome.Entry = store.Entry{Object: v.Object, Body: t.lease.Body}
	}
	if v.Shared && !t.step.Copy.IsForOthers() {
		t.filler.store.Refresh(t.sub.Flight, t.Piece.Base, &t.lease, v.Object)
	} else { // That one more viewer was admitted is not worth a write to the disk.
		t.filler.store.Finish(t.sub.Flight, nil, v.DropsPiece)
	}
	t.announceEnded(outcome)
	src := t.takeStored()
	src.Object, src.OriginStatus = v.Object, http.StatusNotModified
	return src
}

// reserve makes room for a response in the store and in memory. If it cannot, it amends the verdict and reports false.
func (t *fetch) reserve(v *decide.Verdict) bool {
	var why object.Reason
	f := t.filler
	switch inBlocks := v.Block != object.Whole; {
	case inBlocks && !v.HasValidator() && f.transfers.countReaders(t.Piece.Base, 0) > 0:
		why = object.Unvalidated
	case inBlocks && !f.store.SetHead(t.sub.Flight, t.Piece.Base, t.request.blockFile(), v.Object):
		why = object.Outdated
	case !t.sub.Buffer.Reserve(v.PieceLength):
		why = object.MemoryFull
	default:
		return true
	}
	f.noteUncached(t.request, why)
	v.DropsPiece = false
	return false
}

// share starts the body flowing into the flight's buffer.
func (t *fetch) share(v *decide.Verdict) (Source, *transfer) {
	f, body := t.filler, t.newTransfer(v)
	if t.response.Block != object.Whole && v.Block == object.Whole && v.HasContent() && t.response.Length >= 0 {
		f.store.SetWhole(t.sub.Flight, t.Piece.Base)
	}
	body.watch, body.isLent = f.store.Follow(t.sub.Flight), t.isLent
	src := body.fill(&t.attempt, t.step, t.sub, v.Object, t.response.Status)
	if v.Block == object.Whole {
		return src, nil
	}
	return src, body
}

// streamToLeader gives a response to the viewer who asked for it, and to nobody else.
func (t *fetch) streamToLeader(v *decide.Verdict) Source {
	r, body := &t.response, t.newTransfer(v)
	t.filler.store.Finish(t.sub.Flight, nil, v.DropsPiece)
	t.announceEnded(store.Outcome{})
	if v.Use == decide.Verbatim {
		return verbatim(t.request, t.resp.Response, body)
	}
	src := body.streamed(v.Object, object.Piece{Base: t.Piece.Base, Block: r.Block})
	if src.Private, src.OriginStatus = !v.Shared, r.Status; r.Length == r.Size {
		src.Object = v.At(object.Whole)
	}
	return src
}
