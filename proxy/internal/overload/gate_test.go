package overload

import (
	"errors"
	"slices"
	"sync"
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

// play has viewers send requests for a minute, and returns how many were answered and the most that were under way late in that time.
func play(t *testing.T, viewers int, delay func(inside int, elapsed time.Duration) time.Duration) (answered, latePeak int) {
	synctest.Test(t, func(t *testing.T) {
		var g Gate
		var mu sync.Mutex
		var all sync.WaitGroup
		start, inside := time.Now(), 0
		for v := range viewers {
			all.Go(func() {
				for time.Sleep(time.Duration(v) * time.Millisecond); time.Since(start) < time.Minute; {
					ticket, err := g.Enter(t.Context(), Need{Patience: 8 * time.Second})
					if err != nil {
						time.Sleep(time.Second)
						continue
					}
					mu.Lock()
					if inside++; time.Since(start) > 20*time.Second {
						latePeak = max(latePeak, inside)
					}
					wait := delay(inside, time.Since(start))
					mu.Unlock()
					time.Sleep(wait)
					mu.Lock()
					inside, answered = inside-1, answered+1
					mu.Unlock()
					ticket.Answered()
					ticket.Leave()
				}
			})
		}
		all.Wait()
	})
	return answered, latePeak
}

func TestAServerThatSlowsUnderLoadIsRelieved(t *testing.T) {
	// Past 20 requests at once it thrashes, so 200 at once would get 20 answers a second, where 20 get 200.
	answered, _ := play(t, 200, func(inside int, _ time.Duration) time.Duration {
		load := max(float64(inside)/20, 1)
		return time.Duration(load * load * float64(100*time.Millisecond))
	})
	if answered < 8000 {
		t.Errorf("%d answers in a minute", answered)
	}
}

func TestAServerThatIsSlowWhateverItsLoadIsNotHeldBack(t *testing.T) {
	for name, delay := range map[string]func(int, time.Duration) time.Duration{
		"always": func(int, time.Duration) time.Duration { return time.Second },
		"from some time on": func(_ int, elapsed time.Duration) time.Duration {
			return map[bool]time.Duration{true: 50 * time.Millisecond, false: time.Second}[elapsed < 2*time.Second]
		},
	} {
		if _, peak := play(t, 200, delay); peak != 200 {
			t.Errorf("slow %s: at most %d requests at once", name, peak)
		}
	}
}
