package overload

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"mproxy/internal/testkit/fixture"
)

func TestWaitersGoByHowSoonAViewerWouldStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Gate
		g.SetCap(1)
		first, order := fixture.Must(g.Enter(t.Context(), Need{})), make(chan string, 3)
		var crowd atomic.Int32
		for name, need := range map[string]Need{"buffered": {Stall: 12 * time.Second}, "live": {}, "crowd": {Stall: 12 * time.Second, Viewers: &crowd}} {
			need.Patience = time.Second
			go func() {
				defer fixture.Must(g.Enter(t.Context(), need)).Leave()
				order <- name
			}()
		}
		synctest.Wait()
		crowd.Store(30)
		_, err := g.Enter(t.Context(), Need{Spare: true})
		fixture.Equal(t, "spare work is turned away", errors.Is(err, ErrBusy), true)
		first.Leave()
		fixture.Equal(t, "the order", slices.Equal([]string{<-order, <-order, <-order}, []string{"live", "crowd", "buffered"}), true)
	})
}

func TestRetriesHaveABudgetThatRequestsRefill(t *testing.T) {
	var g Gate
	take := func() (n int) {
		for g.TakeRetry() {
			n++
		}
		return n
	}
	fixture.Equal(t, "saved up", take(), mostRetries)
	for range 52 {
		fixture.Must(g.Enter(t.Context(), Need{})).Leave()
	}
	fixture.Equal(t, "earned", take(), 10)
}

func TestARetryAfterPausesOnlyThoseWhomItMayConcern(t *testing.T) {
	for name, c := range map[string]struct {
		urls, viewers, titles int
		paused                bool
	}{"a few URLs": {3, 20, 3, false}, "a few viewers": {20, 3, 20, false}, "one title": {20, 20, 1, false}, "everyone": {20, 20, 20, true}} {
		synctest.Test(t, func(t *testing.T) {
			var g Gate
			for n := range 20 {
				if ticket, err := g.Enter(t.Context(), Need{URL: fmt.Sprintf("/films/t%d/720p/s%d.ts", n%c.titles, n%c.urls), Viewer: fmt.Sprint(n % c.viewers)}); err == nil {
					ticket.Refused(5 * time.Second)
				}
			}
			start := time.Now()
			fixture.Must(g.Enter(t.Context(), Need{URL: "/good", Viewer: "other", Patience: time.Minute})).Leave()
			fixture.Equal(t, name, time.Since(start) == 5*time.Second, c.paused)
		})
	}
}
