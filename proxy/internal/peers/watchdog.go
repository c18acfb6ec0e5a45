package peers

import (
	"sync"
	"time"
)

// lastWords is the longest wait for a peer that has left the fleet. One that is draining can still finish its replies.
const lastWords = time.Second

// watchdog ends a hop whose peer is silent for too long. It is safe for concurrent use.
type watchdog struct {
	cancel  func()
	hasLeft func() bool

	mu    sync.Mutex
	timer *time.Timer
	// deadline is zero while nothing is awaited.
	deadline time.Time
}

// start begins a wait of at most patience, in place of any that is under way.
func (w *watchdog) start(patience time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.deadline = time.Now().Add(patience); w.timer == nil {
		w.timer = time.AfterFunc(min(patience, lastWords), w.check)
	} else {
		w.timer.Reset(min(patience, lastWords))
	}
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.deadline = time.Time{}
	w.timer.Stop()
}

func (w *watchdog) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch rest := time.Until(w.deadline); {
	case w.deadline.IsZero():
	case rest <= 0 || w.hasLeft():
		w.cancel()
	default:
		w.timer.Reset(min(rest, lastWords))
	}
}
