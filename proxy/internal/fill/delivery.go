package fill

import (
	"fmt"
	"io"
	"net/http"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/segments"
)

// delivery reads one piece of a transfer into a flight's buffer, and offers it to the store.
type delivery struct {
	*transfer
	flight *store.Flight
	block  int64
	// offer describes the leader's request to the store. If alreadyStored is set, no offer is made.
	offer         store.Offer
	alreadyStored bool
	// trial, if set, compares the piece with the stored copy.
	trial *trial
	ended bool
}

// fill announces the piece that o describes, starts its delivery on a goroutine of its own, and returns the leader's source.
func (t *transfer) fill(a *attempt, step decide.Step, sub store.Subscription, o *object.Object, originStatus int) Source {
	piece, guarded := object.Piece{Base: t.base, Block: o.Block}, step.Copy.IsForOthers()
	src := Source{Entry: store.Entry{Object: o}, shared: sub, Piece: piece, Tier: Origin, Forward: step.Forward, OriginStatus: originStatus}
	if !o.HasContent() {
		piece = a.Piece // An error stands for the piece that was asked for.
	}
	v := &delivery{transfer: t, flight: sub.Flight, block: o.Block}
	v.offer = store.Offer{Base: t.base, Request: a.request.AdmissionRequest(piece, o), Pin: a.Purpose == decide.ToPin}
	v.offer.Request.Viewer, v.offer.Request.Prefetched = a.viewer, a.Purpose == decide.ToPrefetch
	v.offer.Yield = !o.HasContent() && (guarded || a.Identified()) // One viewer's refusal must not cost the others their copy.
	v.alreadyStored = a.Stored != nil && a.Stored.SameVersion(o) && (a.OverBudget || guarded || a.Stage != decide.First)
	if a.Stored != nil && a.trial != nil && a.Stored.Generation == a.trial.copy.Generation {
		v.trial = a.trial
	}
	if o.HasContent() && (o.HasValidator() || o.Block == object.Whole) {
		sub.Buffer.AllowEviction(a.request.riskOfMoving()) // Resume can recognise it again.
	}
	sub.Announce(store.Outcome{Entry: src.Entry, OriginStatus: originStatus})
	t.filler.opts.Spawn(v.deliver)
	return src
}

func (v *delivery) deliver() {
	err := errAborted
	defer func() {
		if !v.ended { // There was an error or a panic.
			_ = v.Close() // It is broken already.
			v.filler.store.Finish(v.flight, err, false)
		}
	}()
	if v.end < 0 {
		err = v.stream()
	} else {
		err = v.readPiece()
	}
}

// readPiece reads a piece of known length.
func (v *delivery) readPiece() error {
	if err := v.skipTo(max(v.block, 0)); err != nil {
		return err
	}
	defer v.watchForCrawling()()
	if err := v.flight.Buffer.Fill(v); err != nil {
		return err
	}
	if v.offset == v.end {
		_, _ = v.body.Read(make([]byte, 1)) // Seeing the end lets the connection be reused.
	}
	v.finish()
	return nil
}

// finish ends a flight whose buffer holds all of its piece. The transfer is parked first, so
// that a reader who sees the end of one block finds it for the next.
func (v *delivery) finish() {
	f, body := v.filler, v.flight.Buffer.Last()
	defer body.Release()
	d := v.d
	d.Object = d.At(v.block)
	d = d.Finished(body.Data, f.opts.Now().UnixNano())
	if v.end < 0 && v.ignoredRange && body.Size == v.asked.Length() { // It may be just the range, sent as a 200.
		d.Unstore(object.OddRange)
	}
	if d.Uncached != v.d.Uncached {
		f.noteUncached(v.request, d.Uncached)
	}
	if r := v.request; r.Place.Live && r.Route.HasChoice() && d.Status == http.StatusOK && v.block == object.Whole && d.Uncached == object.Cached {
		f.keepSample(r, v.server, body.Data)
	}
	v.ended = true
	if v.offset < v.end {
		f.transfers.park(v.transfer)
	} else {
		_ = v.Close() // All of it has been read.
	}
	v.alreadyStored = v.alreadyStored || v.isLent || v.trial != nil && v.trial.agreed.Load()
	if d.Uncached != object.Cached || v.alreadyStored {
		f.store.Finish(v.flight, nil, !v.alreadyStored && d.HasContent())
		return
	}
	v.offer.Entry = store.Entry{Object: d.Object, Body: body}
	if joined := f.store.Keep(v.flight, v.offer); joined && v.offer.Request.Prefetched {
		f.PrefetchJoined.Add(body.Size)
	}
}

// skipTo reads up to a block. The origin sends the blocks on the way in any case, so they are offered to the cache too.
func (v *delivery) skipTo(block int64) error {
	for v.offset < block*segments.BlockSize {
		if err := v.readPassing(v.offset / segments.BlockSize); err != nil {
			return fmt.Errorf("skipping to the range: %w", err)
		}
	}
	return nil
}

func (v *delivery) readPassing(block int64) error {
	s := v.filler.store
	buffer, presence := s.Memory().NewBuffer(), s.Presence(object.Piece{Base: v.base, Block: block})
	defer buffer.Finish(nil)
	if presence.Stored || presence.Fetching || !buffer.Reserve(segments.BlockSize) {
		if _, err := io.CopyN(io.Discard, v, segments.BlockSize); err != nil {
			return io.ErrUnexpectedEOF
		}
		return nil
	}
	if err := buffer.Fill(v); err != nil {
		return err
	}
	v.keepPassing(block, buffer.Last())
	return nil
}

// keepPassing offers a block that has no flight, and releases its body.
func (v *delivery) keepPassing(block int64, body *memstore.Body) {
	defer body.Release()
	if v.isLent {
		return
	}
	o := v.d.At(block)
	offer := store.Offer{Entry: store.Entry{Object: o, Body: body}, Base: v.base, Pin: v.offer.Pin}
	offer.Request = v.request.AdmissionRequest(object.Piece{Base: v.base, Block: block}, o)
	offer.Request.Viewer, offer.Request.Partial = v.offer.Request.Viewer, false
	v.filler.store.KeepPassing(v.watch, offer)
}
