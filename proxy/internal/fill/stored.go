package fill

import (
	"net/http"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/segments"
)

// This file looks a piece up in the store, and serves it from there.

// look sets an attempt's view of the store, and tells the policies of the request once for each piece.
func (f *Filler) look(a *attempt) {
	r := a.request
	switch hit := &r.hit; {
	case a.Mode >= decide.Relayed, a.NeverCached() != object.Cached:
	case hit.Found:
		a.lease, a.Stored, a.recorded, a.viewer = hit.Lease, hit.Lease.Object, a.Piece.ID(), hit.Viewer
		hit.Found, hit.Lease = false, store.Lease{}
		f.keepToBudget(a, hit.Access)
	default:
		f.find(a)
		if !f.record(a) { // If the piece changes a second time, the policies do without this request.
			f.find(a)
			f.record(a)
		}
		a.MustReadOn = r.transfer != nil && r.transfer.irreplaceable && f.transfers.canBring(r.transfer, a.Piece.Block)
	}
}

// find takes a lease on the stored copy that answers the request, if there is one.
func (f *Filler) find(a *attempt) {
	// A variant may itself vary on further fields, and may be kept in blocks.
	const mostLookups = 6
	for range mostLookups {
		a.lease.Release()
		a.lease = f.store.Find(a.Piece)
		if a.Select(a.lease.Object, a.lease.Head) {
			break
		}
	}
	if a.Stored == nil {
		a.lease.Release()
	}
	a.lease.Object = a.Stored
}

// record tells the policies of the request. It reports false if the piece has changed since it was found.
func (f *Filler) record(a *attempt) bool {
	if a.recorded == a.Piece.ID() || a.Stage == decide.Ahead || a.Method == http.MethodHead ||
		a.Place.Kind == segments.Playlist || a.lease.Unmanaged || a.Purpose == decide.ToPrefetch {
		return true
	}
	if a.Purpose != decide.ForViewer {
		f.warm(a)
	} else {
		request := a.request.AdmissionRequest(a.Piece, a.Stored)
		request.Elsewhere = a.Stored == nil && f.Owner(a.request) != nil
		access := f.store.RecordAccess(&a.lease, &request, a.request.Client, a.Now)
		if access.Overtaken {
			return false
		}
		a.viewer = request.Viewer
		f.keepToBudget(a, access)
	}
	a.recorded = a.Piece.ID()
	return true
}

// keepToBudget waits for as long as the disk's budget asks.
func (f *Filler) keepToBudget(a *attempt, access store.Access) {
	a.OverBudget = access.TurnedAway
	if access.Wait > 0 {
		sleep(f.context(a.request), access.Wait)
		a.Now = f.opts.Now()
	}
}

// warm waits for the disk to be idle. If the piece is cached already, it is pinned, unpinned or written from memory now.
func (f *Filler) warm(a *attempt) {
	pinning := map[decide.Purpose]store.Pinning{decide.ToPin: store.Pin, decide.ToUnpin: store.Unpin}[a.Purpose]
	for ctx := f.context(a.request); ctx.Err() == nil; {
		a.Now = f.opts.Now()
		request := a.request.AdmissionRequest(a.Piece, a.Stored)
		delay := f.store.Warm(&a.lease, &request, pinning)
		if delay == 0 {
			return
		}
		sleep(ctx, min(delay, time.Second))
	}
}

// serve hands on the stored copy, unless it turns out that this viewer must ask the origin.
func (f *Filler) serve(a *attempt, step decide.Step) (Source, decide.Result) {
	if !f.isPermitted(a, a.lease.Entry) {
		return Source{}, decide.Result{Mode: decide.BlocksAgain}
	}
	if a.askedOrigin { // That answer may have settled the guess too.
		step.Test = a.TestFor(a.Stored, false)
	}
	if result := f.vet(a, a.lease.Entry, nil, step.Test); result.Mode != decide.Blocks || result.Err != nil {
		return Source{}, result
	}
	if step.Copy == decide.Stale && (a.MayAlterRange() || !a.Partial() || a.IsExact(a.Mode)) {
		// However many hits come while it is revalidated (RFC 5861), only the first starts anything.
		if sub, idle := f.store.Lead(&a.lease, a.StoreKey()); idle {
			revalidation := f.newFetch(a, step, sub)
			f.opts.Spawn(func() { revalidation.run(func(got fetched) { got.discard() }) })
		}
	}
	return a.takeStored(), decide.Result{}
}

// fallBack serves the stored copy in place of a failing origin, even past the disk's budget.
func (f *Filler) fallBack(a *attempt, step decide.Step) Source {
	if a.OverBudget {
		f.store.Overrun(&a.lease)
	}
	src := a.takeStored()
	src.Forward = step.Forward
	return src
}

// takeStored turns the attempt's lease into a source.
func (a *attempt) takeStored() Source {
	src := Source{Entry: a.lease.Entry, Piece: a.Piece, Tier: Tier(a.lease.Level), risk: a.request.riskOfMoving()}
	a.lease.Entry = store.Entry{}
	return src
}
