package fill

import (
	"bytes"
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// This file tests guesses against the origin. A family has one trial at a time.

const (
	// auditEvery is how many guessed hits there are to each audit.
	auditEvery = 1000
	// A trial holds up the other URLs of its family for no longer than trialPatience and three of the origin's usual delays.
	trialPatience = 500 * time.Millisecond
)

// hitCounts counts the guessed hits of each family since its last trial. Families that meet in one slot share its audits.
type hitCounts [4096]atomic.Uint32

func (c *hitCounts) of(o *object.Object) *atomic.Uint32 {
	return &c[o.Guess.Family%segments.ID(len(c))]
}

// auditBudget keeps the audits of new viewers to a small share of guessed hits, however many families there are.
type auditBudget struct{ debt atomic.Int64 }

// allows counts a guessed hit, and reports false if it wants an audit that cannot be afforded.
func (b *auditBudget) allows(wantsAudit bool) bool {
	const hitsToAnAudit, burst = 200, 32
	switch debt := b.debt.Load(); {
	case wantsAudit && debt < burst*hitsToAnAudit:
		b.debt.Add(hitsToAnAudit)
		return true
	case debt > 0:
		b.debt.Add(-1)
	}
	return !wantsAudit
}

// trial is one comparison of a copy with what the origin gives another request.
type trial struct {
	filler  *Filler
	request *Request
	// copy is what is tested, and piece is where it is stored. While its body is arriving, it has none, or onlyStart.
	copy      store.Entry
	piece     object.Piece
	onlyStart bool
	// isAudit is set if no viewer waits for it.
	isAudit bool
	// source names the server that gave the copy, if the origin has several, and answeredBy is the one that has answered now.
	source     string
	answeredBy atomic.Pointer[upstream.Server]
	// hits is the family's count at the start.
	hits   uint32
	turn   *turn
	ended  sync.Once
	agreed atomic.Bool
}

// vet runs the test that is due before a viewer is given an entry, and says whether the viewer may have it. If the
// entry's body is still on its way, arriving reads it.
func (f *Filler) vet(a *attempt, e store.Entry, arriving *memstore.Reader, test decide.Test) decide.Result {
	if e.Guess.Class == object.NoGuess || a.Stage != decide.First || a.Purpose != decide.ForViewer {
		return decide.Result{}
	}
	if !f.auditBudget.allows(test == decide.Audit) {
		test = decide.NoTest
	}
	if hits := f.guessedHits.of(e.Object).Add(1); test == decide.NoTest && hits%auditEvery == 0 && a.Method == http.MethodGet {
		test = decide.Audit
	}
	if test == decide.NoTest || test == decide.Audit && a.askedOrigin {
		return decide.Result{}
	}
	if test != decide.Refuted {
		verdict, t := f.startTrial(a, e, arriving, test)
		switch {
		case test == decide.Audit:
			return decide.Result{}
		case t != nil && test == decide.SecondOpinion:
			a.trial = t
			return decide.Result{Mode: decide.Alone}
		}
		select {
		case <-verdict.Done():
		case <-f.context(a.request).Done():
			return decide.Result{Err: f.context(a.request).Err()}
		}
		a.Now = f.opts.Now()
		test = a.TestFor(e.Object, e.Body == nil)
	}
	switch {
	case test <= decide.Audit:
		return decide.Result{}
	case test == decide.Refuted:
		return decide.Result{Mode: decide.Alone}
	}
	return decide.Result{Mode: decide.BlocksAgain} // That trial has not settled this viewer's case.
}

// startTrial starts a family's trial, unless it has one. The context ends when the verdict has been recorded, or is
// overdue. A sample is asked for at once, and a second opinion is left for the request's own fetch to complete.
func (f *Filler) startTrial(a *attempt, e store.Entry, arriving *memstore.Reader, test decide.Test) (context.Context, *trial) {
	piece := object.Piece{Base: a.Piece.Base, Block: e.Block}
	turn, mine := f.turns.take(e.Guess.Family, piece, trialPatience+3*a.request.Route.Latency())
	verdict := turn.verdictFor(piece)
	if !mine {
		return verdict, nil
	}
	if test != decide.Audit && a.TestFor(e.Object, e.Body == nil) <= decide.Audit { // Another trial has only just settled it.
		turn.finish()
		return verdict, nil
	}
	t := &trial{filler: f, request: a.request.detach(), copy: e, piece: piece, turn: turn, source: f.source(a.request)}
	switch t.hits = f.guessedHits.of(e.Object).Load(); {
	case e.Body != nil:
		e.Body.Retain()
	case e.Size > 0 && test != decide.Audit:
		t.takeStart(f.context(a.request), arriving)
	}
	if test == decide.Audit {
		f.Audits.Add(1)
		t.isAudit = true
		t.request.trace = &upstream.Trace{} // The viewer does not wait for it, so it stays out of the log.
	} else {
		f.SecondOpinions.Add(1)
	}
	if test != decide.SecondOpinion {
		f.opts.Spawn(t.sample)
	}
	return verdict, t
}

// takeStart lets the first bytes of a body that is arriving stand for the copy.
func (t *trial) takeStart(ctx context.Context, arriving *memstore.Reader) {
	defer context.AfterFunc(ctx, arriving.Interrupt)()
	if start, err := arriving.Next(0, nil); err == nil {
		t.copy.Body, t.onlyStart = memstore.Borrow(bytes.Clone(start[:min(len(start), decide.SampleSize)]), nil), true
	}
}

// end records a finding, and acts on it. Only the first call counts, and it may be made on a nil trial.
func (t *trial) end(found decide.Finding) {
	if t == nil {
		return
	}
	t.ended.Do(func() {
		defer t.turn.finish()
		f, r, o := t.filler, t.request, t.copy.Object
		if t.copy.Body != nil {
			defer t.copy.Body.Release()
		}
		if by := t.answeredBy.Load(); found.Outcome == decide.Differs && t.source != "" && by != nil && by.Name != t.source {
			found = decide.Finding{Outcome: decide.Replaced} // That two servers differ does not show that viewers are treated differently.
		}
		r.Now = f.opts.Now()
		s := f.State(r)
		fact := s.Conclude(o, found, f.guessedHits.of(o).Swap(0) != t.hits || t.turn.joined.Load())
		f.facts.Record(fact)
		if t.agreed.Store(found.Outcome == decide.Same); found.Outcome != decide.Differs && found.Outcome != decide.Replaced {
			return
		}
		if f.store.Drop(t.piece); o.Block != object.Whole {
			f.store.Supersede(t.piece.Base, r.blockFile(), o)
		}
		if fact.Record.RefutedUntil <= r.Now.UnixNano() {
			return
		}
		if f.Refutations.Add(1); fact.Record.Refutations == 1 && f.refutationWarnings.Allow() {
			f.opts.Logger.Warn("the origin gave no lifetime, and answered differently when it was asked again; every viewer of these URLs goes to it for now",
				"urls", r.Shape(), "class", o.Guess.Class.String(), "difference", found.Difference)
		}
	})
}
