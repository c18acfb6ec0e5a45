package fill

import (
	"errors"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// attempt is the work of obtaining one piece.
type attempt struct {
	decide.State
	request *Request
	// lease holds the stored copy that the state's View describes.
	lease store.Lease
	// recorded is the piece that the policies have been told of, and viewer is whom they took the request for.
	recorded, viewer segments.ID
	// otherVariant is a response that was joined, and that turned out to be for other values of its Vary fields.
	otherVariant *object.Object
	// suspicion is a fact that awaits decide.Confirms.
	suspicion evidence.Fact
	// trial, if set, awaits the response to the request's next fetch as its second opinion.
	trial *trial
	// isLent is set if the piece comes from a peer, which keeps it in this node's place.
	isLent bool
	// askedOrigin is set once the request has been sent on to find something out. It is not sent again for an audit.
	askedOrigin bool
}

// Open returns the source from which a reply starts. Release must follow, once the reply has ended.
func (f *Filler) Open(r *Request, first object.Piece) (Source, error) {
	a := attempt{State: f.State(r), request: r}
	a.Piece = first
	src, err := f.obtain(&a)
	if r.signalled = true; err == nil && a.suspicion.Known() && r.Confirms(src.Object) {
		f.facts.Record(a.suspicion)
	}
	return src, err
}

// Next replaces a source with the one that holds an offset, in the version that the reply began with.
func (f *Filler) Next(r *Request, src *Source, offset int64, version *object.Object) (err error) {
	a := f.blockAttempt(r, decide.Later, object.Piece{Base: src.Piece.Base, Block: offset / segments.BlockSize}, version)
	src.Close()
	if r.ahead != nil && r.ahead.Piece.Block == a.Piece.Block {
		f.look(&a) // The policies hear of the block now that the viewer has come to it.
		a.lease.Release()
		*src, r.ahead = *r.ahead, nil
		return nil
	}
	*src, err = f.obtain(&a)
	return err
}

func (f *Filler) blockAttempt(r *Request, stage decide.Stage, piece object.Piece, version *object.Object) attempt {
	r.Now = f.opts.Now()
	a := attempt{State: f.State(r), request: r}
	a.Mode, a.Stage, a.Piece, a.Version = decide.Blocks, stage, piece, version
	return a
}

// obtain takes steps until one brings a piece that may be sent. The mode falls after each that does not, so the loop ends.
func (f *Filler) obtain(a *attempt) (Source, error) {
	defer a.lease.Release()
	defer func() { a.trial.end(decide.Finding{}) }()
	for {
		f.look(a)
		step := a.Next()
		if step.Copy == decide.Expired && a.request.Route.IsSilent() {
			a.OriginSilent = true
			step = a.Next()
		}
		src, result := f.carryOut(a, step)
		if step.Action != decide.Relay && step.Action != decide.Decline {
			result = f.accept(a, &src, result)
		}
		if result.Err == nil && result.Mode == decide.Blocks {
			return src, nil
		}
		src.Close()
		if result.Err != nil {
			return Source{}, result.Err
		}
		f.fall(a, result)
	}
}

// carryOut takes a step.
func (f *Filler) carryOut(a *attempt, step decide.Step) (Source, decide.Result) {
	switch step.Action {
	case decide.Serve:
		return f.serve(a, step)
	case decide.Join, decide.Fetch:
		src, result := f.fromOrigin(a, step)
		if failed := result.Err != nil || src.Object != nil && decide.IsUnavailable(src.Status); failed && a.HasFallback() {
			src.Close()
			return f.fallBack(a, step), decide.Result{}
		}
		return src, result
	case decide.Relay:
		if a.request.From != nil { // The node that was asked can relay it as well as this one.
			return Source{}, decide.Result{Err: peers.ErrPrivate}
		}
		src, err := f.Relay(a.request, step.Why)
		src.Forward = step.Forward
		return src, decide.Result{Err: err}
	}
	return Source{}, step.Result
}

// accept decides whether what a step has brought may go into the reply.
func (f *Filler) accept(a *attempt, src *Source, result decide.Result) decide.Result {
	switch {
	case result.Mode != decide.Blocks:
		return result
	case result.Err == nil && a.Stage == decide.First:
		return f.acceptStart(a, src)
	case result.Err == nil:
		return a.AcceptBlock(src.Object)
	case a.Stage == decide.First, errors.Is(result.Err, decide.ErrChanged), errors.Is(result.Err, upstream.ErrTimeout), f.context(a.request).Err() != nil:
		return result
	}
	return a.AcceptBlock(nil)
}

// acceptStart makes sure that a reply may begin with a source, and that it can be finished.
func (f *Filler) acceptStart(a *attempt, src *Source) decide.Result {
	r := a.request
	if !r.Conditional && src.Block == object.Whole {
		return decide.Result{}
	}
	if src.Block != object.Whole && !src.HasValidator() && !src.Unshared() {
		r.reading = src.Piece.Base
		f.transfers.countReaders(r.reading, +1)
	}
	start := decide.Start{Object: src.Object, End: src.end(), Arriving: src.Body == nil, Streamed: src.Unshared(), Private: src.Private, Verbatim: src.Verbatim}
	if r.transfer != nil {
		start.Reach = r.transfer.end
	}
	result, gap := a.AcceptStart(start)
	if gap == 0 {
		return result
	}
	ahead := f.blockAttempt(r, decide.Ahead, object.Piece{Base: src.Piece.Base, Block: gap}, src.Object)
	block, err := f.obtain(&ahead)
	if err != nil {
		return decide.AfterAhead(err)
	}
	r.ahead = new(block)
	return decide.Result{}
}

// fall lowers the mode. If the reply has not begun, it also chooses the first piece anew.
func (f *Filler) fall(a *attempt, result decide.Result) {
	r, base := a.request, a.Piece.Base
	a.Fall(result)
	if result.Pause > 0 {
		sleep(f.context(r), result.Pause)
	}
	r.Now = f.opts.Now()
	if a.Stage != decide.First {
		return
	}
	f.Release(r)
	r.mode = a.Mode
	a.Piece, a.IsVariant = f.locate(r, nil), false
	a.Mode = r.mode
	if a.otherVariant != nil && a.otherVariant.Key == a.StoreKey() {
		a.Piece.Base = base
		a.MoveToVariant(a.otherVariant)
	}
	a.otherVariant = nil
}
