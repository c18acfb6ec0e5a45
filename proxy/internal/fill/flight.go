package fill

import (
	"net/http"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
)

// This file is the viewer's side of a fetch: it starts or joins one, waits, and may leave. fetch.go has the fetch itself.

// abandonAfter is how long a fetch goes on after its last viewer has hung up. One that is nearly done ends in that time, and is stored.
const abandonAfter = 100 * time.Millisecond

// fromOrigin takes a Join or a Fetch step.
func (f *Filler) fromOrigin(a *attempt, step decide.Step) (Source, decide.Result) {
	defer func() { a.Now = f.opts.Now() }()
	open := f.findTransfer(a)
	if step.Action == decide.Fetch {
		return f.lead(a, step, f.store.Launch(a.Piece, a.StoreKey()), open)
	}
	switch sub, ok := f.store.Join(&a.lease, a.StoreKey()); {
	case !ok:
		return Source{}, decide.Result{Mode: decide.BlocksAgain}
	case sub.Leader:
		return f.lead(a, step, sub, open)
	default:
		return f.follow(a, step, sub)
	}
}

// lead fills a new flight from an open response if it can. Otherwise it starts a fetch, and waits for the header.
func (f *Filler) lead(a *attempt, step decide.Step, sub store.Subscription, open *transfer) (Source, decide.Result) {
	r := a.request
	if open != nil && f.transfers.claim(r, open, a.Piece.Block) {
		return f.readOn(a, step, sub, open), decide.Result{}
	}
	gone, events, t := f.context(r).Done(), make(chan fetched), f.newFetch(a, step, sub)
	tell := func(got fetched) {
		select {
		case events <- got:
		case <-gone:
			got.discard()
		}
	}
	if a.Stage == decide.First && r.Out != nil {
		t.interim = func(status int, h http.Header) { tell(fetched{interimStatus: status, interimHeader: h}) }
	}
	f.opts.Spawn(func() { t.run(tell) })
	for {
		select {
		case got := <-events:
			if got.interimStatus != 0 {
				r.passInterim(got.interimStatus, got.interimHeader)
				continue
			}
			if got.transfer != nil {
				f.transfers.hand(r, got.transfer)
			}
			if got.suspicion.Known() {
				a.suspicion = got.suspicion
			}
			return got.Source, got.Result
		case <-gone:
			f.Abandon(&Source{shared: sub})
			return Source{}, decide.Result{Err: f.context(r).Err()}
		}
	}
}

// follow waits for the outcome of another request's fetch, and takes it if it suits this one.
func (f *Filler) follow(a *attempt, step decide.Step, sub store.Subscription) (Source, decide.Result) {
	outcome := sub.Wait(f.context(a.request))
	src := Source{Entry: outcome.Entry, Piece: a.Piece, Forward: step.Forward, OriginStatus: outcome.OriginStatus, Tier: Shared, shared: sub}
	a.Now = f.opts.Now()
	var head *object.Object
	switch {
	case outcome.Err != nil:
		f.Abandon(&src)
		return Source{}, decide.Result{Err: outcome.Err}
	case outcome.Withdrawn:
		return src, decide.Result{Mode: decide.BlocksAgain}
	case src.Object == nil:
	case src.Block != object.Whole:
		src.Piece.Block, head = src.Block, f.store.Head(a.Piece.Base)
	default:
		src.Piece.Block = object.Whole
	}
	result := a.AcceptShared(src.Object, head, sub.Early)
	switch {
	case result.Mode == decide.BlocksAgain && src.HasContent():
		a.otherVariant = src.Object
	case result.Mode == decide.BlocksAgain:
		f.store.Shut(sub.Flight) // The next try must not join the same failure.
	case result.Mode == decide.Blocks && !f.isPermitted(a, src.Entry):
		result.Mode = decide.Alone
	case result.Mode == decide.Blocks:
		result = f.vet(a, src.Entry, sub.Reader, a.TestFor(src.Object, src.Body == nil))
	}
	return src, result
}

// Abandon closes a source whose viewer has gone. If no other viewer wants its fetch, the origin is soon let go.
func (f *Filler) Abandon(src *Source) {
	flight := src.shared.Flight
	src.Close()
	if flight != nil {
		time.AfterFunc(abandonAfter, func() { f.store.Abandon(flight) })
	}
}
