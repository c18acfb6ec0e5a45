// Package diskread reads from a disk that may fail or hang.
//
// A call that hangs keeps its thread, and nothing can interrupt it. So a disk gets only a few calls at a time,
// and those that are likely to wait run on a goroutine that the reader can leave behind.
package diskread

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Timeout is how long a reader waits for a disk.
	Timeout = 2 * time.Second
	// WatchInterval is how often a gate's owner must call Watch.
	WatchInterval = 250 * time.Millisecond
	// MaxCalls bounds the calls that one disk has under way, and so the threads that it can take.
	MaxCalls = 64
)

var (
	// ErrFailed marks an error that came from the disk, and not from where its bytes were going.
	ErrFailed = errors.New("a read failed")
	// ErrHung means that a call took longer than Timeout.
	ErrHung = errors.New("the disk does not answer")
)

// Cutter is a reply that another goroutine can break while its own is stuck in a call to the disk.
type Cutter interface{ Cut() }

// Gate admits the calls to one disk. It is safe for concurrent use.
type Gate struct {
	failed  func(error)
	turns   [MaxCalls]Turn
	free    chan *Turn
	hung    atomic.Bool
	closing sync.Mutex
}

// NewGate returns a gate that calls failed, with no lock held, for each read that fails or times out.
func NewGate(failed func(error)) *Gate {
	g := &Gate{failed: failed, free: make(chan *Turn, MaxCalls)}
	for i := range g.turns {
		g.turns[i].gate = g
		g.free <- &g.turns[i]
	}
	return g
}

// Turn is the right to make one call at a time.
type Turn struct {
	gate *Gate
	// age counts the calls of Watch since the last progress. Unlike a clock, it stands still while the process does.
	age atomic.Int64

	mu    sync.Mutex
	taken bool
	reply Cutter
}

// Enter waits up to Timeout for a turn. If the call then hangs, reply is cut, unless it is nil.
func (g *Gate) Enter(reply Cutter) (*Turn, error) {
	var t *Turn
	select {
	case t = <-g.free:
	default:
		if g.Hung() {
			return nil, g.fail(ErrHung)
		}
		select {
		case t = <-g.free:
		case <-time.After(Timeout):
			return nil, g.fail(ErrHung)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.Progress()
	t.taken, t.reply = true, reply
	return t, nil
}

// Progress records that a turn of many calls has finished one.
func (t *Turn) Progress() { t.age.Store(0) }

// Leave ends a turn.
func (t *Turn) Leave() {
	t.mu.Lock()
	t.taken, t.reply = false, nil
	t.mu.Unlock()
	t.gate.free <- t
}

// Watch cuts the replies that are stuck in a call, and reports whether any call is stuck.
func (g *Gate) Watch() (hung bool) {
	for i := range g.turns {
		hung = g.turns[i].watch() || hung
	}
	g.hung.Store(hung)
	return hung
}

func (t *Turn) watch() (hung bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if hung = t.taken && t.age.Add(1) > int64(Timeout/WatchInterval); hung && t.reply != nil {
		t.reply.Cut()
		t.reply = nil
	}
	return hung
}

// Hung reports what Watch last found.
func (g *Gate) Hung() bool { return g.hung.Load() }

func (g *Gate) fail(cause error) error {
	err := fmt.Errorf("%w: %w", ErrFailed, cause)
	g.failed(err)
	return err
}

// Close closes a file in the background, since that too can hang. All of a disk's closes share one thread.
func (g *Gate) Close(f *os.File) {
	go func() {
		g.closing.Lock()
		defer g.closing.Unlock()
		_ = f.Close() // It was only read.
	}()
}

// await runs a read on another goroutine, and waits up to Timeout for it.
func (g *Gate) await(read func() error) error {
	t, err := g.Enter(nil)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		defer t.Leave()
		done <- read()
	}()
	select {
	case err = <-done:
	case <-time.After(Timeout):
		err = ErrHung
	}
	if err != nil {
		return g.fail(err)
	}
	return nil
}
