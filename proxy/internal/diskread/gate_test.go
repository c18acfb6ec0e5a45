package diskread

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestOnlyAnErrorOfTheDiskIsReported(t *testing.T) {
	content, path := fixture.Body("content", 3*readSize), filepath.Join(t.TempDir(), "body")
	fixture.Check(t, os.WriteFile(path, content, 0o600))
	file, unreadable := fixture.Must(os.Open(path)), fixture.Must(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	defer unreadable.Close()
	failures, p := 0, make([]byte, 2*readSize+1)
	g := NewGate(func(error) { failures++ })
	fixture.Check(t, g.ReadAt(file, p, 7, nil))
	fixture.Equal(t, "the same bytes", bytes.Equal(p, content[7:][:len(p)]), true)
	fixture.Equal(t, "past the end", g.ReadAt(file, p, readSize, nil), io.ErrUnexpectedEOF)
	fixture.Equal(t, "unreadable", errors.Is(g.ReadAt(unreadable, p, 0, nil), ErrFailed), true)
	fixture.Equal(t, "failures", failures, 1)
}

func TestReadersLeaveHungCallsBehindAndTheCallsAreBounded(t *testing.T) {
	g, release := NewGate(func(error) {}), make(chan struct{})
	defer close(release)
	var calls atomic.Int64
	var readers sync.WaitGroup
	for range 10 * MaxCalls {
		readers.Go(func() {
			err := g.await(func() error { calls.Add(1); <-release; return nil })
			fixture.Equal(t, "it is told of the hang", errors.Is(err, ErrHung), true)
		})
	}
	readers.Wait()
	fixture.Equal(t, "calls", calls.Load(), MaxCalls)
}

type cutCounter int

func (c *cutCounter) Cut() { *c++ }

func TestOnlyAReplyThatIsStuckIsCut(t *testing.T) {
	g := NewGate(nil)
	var stuck, moving cutCounter
	first, second := fixture.Must(g.Enter(&stuck)), fixture.Must(g.Enter(&moving))
	for range 2 * Timeout / WatchInterval {
		second.Progress()
		g.Watch()
	}
	fixture.Equal(t, "hung", g.Hung(), true)
	fixture.Equal(t, "cuts", [2]cutCounter{stuck, moving}, [2]cutCounter{1, 0})
	first.Leave()
	fixture.Equal(t, "hung after the call returns", g.Watch(), false)
}
