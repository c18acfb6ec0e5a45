package overload

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// visit is a request as a model of a server sees it. Inside counts it with the others that are there.
type visit struct {
	viewer, inside int
	elapsed        time.Duration
	random         *rand.Rand
}

// model returns how many seconds a server takes over a request, or refuse.
type model func(visit) float64

const refuse = -1

// play has 200 viewers send requests for a minute. It returns the answers a second in the last 30 s, and the time that a viewer spent at the gate in all.
func play(t *testing.T, server model) (rate float64, waited time.Duration) {
	const viewers = 200
	synctest.Test(t, func(t *testing.T) {
		var g Gate
		var mu sync.Mutex
		var all sync.WaitGroup
		start, inside, random := time.Now(), 0, rand.New(rand.NewPCG(1, 2))
		for v := range viewers {
			all.Go(func() {
				time.Sleep(time.Duration(v) * time.Millisecond)
				for n := 0; time.Since(start) < time.Minute; n++ {
					came := time.Now()
					ticket, err := g.Enter(t.Context(), Need{URL: fmt.Sprintf("/%d/%d", v, n), Viewer: fmt.Sprint(v), Patience: 8 * time.Second})
					mu.Lock()
					waited += time.Since(came) / viewers
					seconds := server(visit{v, inside + 1, time.Since(start), random})
					if err != nil || seconds == refuse {
						mu.Unlock()
						ticket.Refused(0)
						time.Sleep(100 * time.Millisecond)
						continue
					}
					inside++
					mu.Unlock()
					time.Sleep(time.Duration(seconds * float64(time.Second)))
					mu.Lock()
					if inside--; time.Since(start)/(30*time.Second) == 1 {
						rate += 1.0 / 30
					}
					mu.Unlock()
					ticket.Answered()
					ticket.Leave()
				}
			})
		}
		all.Wait()
	})
	return rate, waited
}

// thrashing answers 200 requests a second with 20 at once, and fewer with more.
func thrashing(v visit) float64 { return 0.1 * math.Pow(max(float64(v.inside)/20, 1), 2) }

func refusingPast(room int, server model) model {
	return func(v visit) float64 { return when(v.inside > room, refuse, server(v)) }
}

func when(condition bool, then, otherwise float64) float64 {
	if condition {
		return then
	}
	return otherwise
}

func TestAServerThatSlowsUnderLoadIsRelieved(t *testing.T) {
	for name, c := range map[string]struct {
		server model
		least  float64
	}{
		"it thrashes":         {thrashing, 180},
		"it thrashes, uneven": {func(v visit) float64 { return thrashing(v) * (0.5 + v.random.Float64()) }, 150},
		"it then refuses":     {refusingPast(80, thrashing), 180},
		"it only refuses":     {refusingPast(20, func(visit) float64 { return 0.1 }), 180},
		"it starts later":     {func(v visit) float64 { return when(v.elapsed < 2*time.Second, 0.1, thrashing(v)) }, 150},
		"it recovers":         {func(v visit) float64 { return when(v.elapsed < 15*time.Second, thrashing(v), 0.5) }, 390},
	} {
		rate, _ := play(t, c.server)
		if rate < c.least {
			t.Errorf("%s: %.0f answers a second", name, rate)
		}
	}
}

func TestAHealthyServerIsNotHeldBack(t *testing.T) {
	for name, server := range map[string]model{
		"always slow":               func(visit) float64 { return 1 },
		"half of its URLs are slow": func(v visit) float64 { return when(v.random.IntN(2) == 0, 0.01, 2) },
		"most of its URLs are slow": func(v visit) float64 { return when(v.random.IntN(10) == 0, 0.01, 2) },
		"a long tail":               func(v visit) float64 { return 0.2 * math.Exp(1.5*v.random.NormFloat64()) },
		"a few viewers are refused": func(v visit) float64 { return when(v.viewer%25 == 0, refuse, 1) },
		"one in fifty is refused":   func(v visit) float64 { return when(v.random.IntN(50) == 0, refuse, 1) },
	} {
		if _, waited := play(t, server); waited > 0 {
			t.Errorf("%s: a viewer waited for %v", name, waited)
		}
	}
}

func TestAServerThatBecomesSlowWhateverItsLoadIsTestedOnlyOnce(t *testing.T) {
	rate, waited := play(t, func(v visit) float64 { return when(v.elapsed < 2*time.Second, 0.1, 1) })
	if rate < 199 || waited > 1500*time.Millisecond {
		t.Errorf("%.0f answers a second, and a viewer waited for %v", rate, waited)
	}
}
