package fill

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// longestTurn is how long the viewers of the very piece that is tested wait for the verdict.
const longestTurn = 10 * time.Second

// turns lets each family have one trial at a time. There are no more turns than requests and audits.
type turns struct {
	mu      sync.Mutex
	current map[segments.ID]*turn
}

// turn is one trial's hold on its family. Both contexts end with the verdict. That for other pieces
// ends sooner if it is overdue, so that one stalled URL does not hold up its relatives.
type turn struct {
	piece               object.Piece
	forPiece, forOthers context.Context
	finish              func()
	// joined is set once another viewer has come for the verdict.
	joined atomic.Bool
}

func (t *turn) verdictFor(piece object.Piece) context.Context {
	if piece == t.piece {
		return t.forPiece
	}
	return t.forOthers
}

// take returns the turn that a viewer of a piece must wait for. If there is none, it returns a new one, which the caller must finish.
func (ts *turns) take(family segments.ID, piece object.Piece, patience time.Duration) (t *turn, mine bool) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if t := ts.current[family]; t != nil && t.verdictFor(piece).Err() == nil {
		t.joined.Store(true)
		return t, false
	}
	t = &turn{piece: piece}
	var endPiece, endOthers func()
	t.forPiece, endPiece = context.WithTimeout(context.Background(), max(longestTurn, patience))
	t.forOthers, endOthers = context.WithTimeout(t.forPiece, patience)
	t.finish = func() {
		ts.mu.Lock()
		defer ts.mu.Unlock()
		if ts.current[family] == t {
			delete(ts.current, family)
		}
		endPiece()
		endOthers()
	}
	ts.current[family] = t
	return t, true
}
