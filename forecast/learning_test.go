package forecast

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"mproxy/admission"
	"mproxy/internal/baseline"
	"mproxy/segments"
)

// testCache is a cache of 100 segments whose model the tests can inspect.
type testCache struct {
	*admission.Controller
	*policy
	now     float64
	viewers segments.ID
}

func newTestCache() *testCache {
	p := &testCache{now: 1000}
	p.Controller = admission.New(admission.Config{DiskSize: 100, Disk: func(t *admission.Tier) admission.Policy {
		p.policy, _ = New(t).(*policy)
		return p.policy
	}})
	return p
}

func (p *testCache) request(r admission.Request) (hit bool) {
	r.Now, r.Size = p.now, 1
	if p.Lookup(&r).From != admission.Origin {
		return true
	}
	p.Controller.Admit(&r)
	return false
}

func at(title string, position int64) admission.Request {
	file := segments.Hash(title)
	return admission.Request{ID: file.With(segments.ID(position)), Place: segments.Place{Title: file, File: file, Position: position, Step: 1}}
}

// play has a new viewer read some stretches of a title, and leave.
func (p *testCache) play(title string, stretches ...[2]int64) {
	p.viewers++
	for _, stretch := range stretches {
		for n := stretch[0]; n <= stretch[1]; n++ {
			r := at(title, n)
			r.Viewer = p.viewers
			p.request(r)
			p.now += 4
		}
	}
	p.now += 400
	p.Tick(p.now)
}

func (p *testCache) worthOf(title string, position int64) float64 {
	r := at(title, position)
	return *p.Explain(r.ID, &r.Place).Worth
}

func expectAtLeastTwice(t *testing.T, what string, more, less float64) {
	t.Helper()
	if more < 2*less {
		t.Errorf("%s: %g is not twice %g", what, more, less)
	}
}

func TestLearnsWhichTitlesStartAndHowFarViewersGet(t *testing.T) {
	p := newTestCache()
	for round := range 200 {
		p.play("often", [2]int64{0, 9})
		if round%10 == 0 {
			p.play("often", [2]int64{0, 99})
			p.play("seldom", [2]int64{0, 9})
		}
	}
	expectAtLeastTwice(t, "a popular title", p.worthOf("often", 5), p.worthOf("seldom", 5))
	expectAtLeastTwice(t, "an opening", p.worthOf("often", 5), p.worthOf("often", 50))
}

func TestLearnsBookmarksAndSkippedIntros(t *testing.T) {
	p := newTestCache()
	for round := range 200 {
		p.play("match", [2]int64{0, 4}, [2]int64{20, 29}, [2]int64{150, 159})
		if round%20 == 0 {
			p.play("match", [2]int64{0, 199})
		}
	}
	expectAtLeastTwice(t, "after the intro", p.worthOf("match", 25), p.worthOf("match", 10))
	expectAtLeastTwice(t, "a bookmark", p.worthOf("match", 155), p.worthOf("match", 100))
}

func TestLearnsRewindsAndThePaceOfPlay(t *testing.T) {
	steady, restless := newTestCache(), newTestCache()
	for range 100 {
		steady.play("lecture", [2]int64{0, 40})
		restless.play("lecture", [2]int64{0, 20}, [2]int64{12, 40})
	}
	expectAtLeastTwice(t, "rewinds", restless.estimates.rewindsOver[0][bucket(4)], steady.estimates.rewindsOver[0][bucket(4)]+1e-3)
	if pace := steady.estimates.pace; math.Abs(pace-1) > 0.05 {
		t.Errorf("the pace is %g", pace)
	}
}

func TestLearnsWhichRenditionIsWatched(t *testing.T) {
	p := newTestCache()
	rendition := func(name string, position int64) admission.Request {
		r := at(name, position)
		r.Place.Title, r.Viewer = 1, p.viewers
		return r
	}
	for round := range 300 {
		p.viewers, p.now = p.viewers+1, p.now+400
		for n := range int64(10) {
			p.request(rendition([]string{"low", "high"}[min(round%10, 1)], n))
			p.now += 4
		}
	}
	expectAtLeastTwice(t, "the usual rendition", p.worthOf("high", 8), p.worthOf("low", 8))
}

func TestASilentViewerWithAFullBufferIsStillExpected(t *testing.T) {
	p := newTestCache()
	for n := range int64(2000) {
		r := at("film", n)
		r.Viewer = 1
		p.request(r)
		if p.now++; n%25 == 24 {
			p.now += 100
			p.Tick(p.now)
		}
	}
	next := at("film", 2005)
	if p.starts.Clock != 1 || p.Explain(next.ID, &next.Place).ViewersBehind != 1 {
		t.Errorf("one playback was taken for %g, or lost", p.starts.Clock)
	}
}

func TestStopsTrustingTitlesThatExplainNothing(t *testing.T) {
	p, random := newTestCache(), rand.New(rand.NewPCG(1, 2))
	for range 20_000 { // positions are mere numbers, of which a few are popular
		r := at("unplaced", int64(random.ExpFloat64()*60)*7919%100_000)
		p.viewers, p.now = p.viewers+1, p.now+10
		r.Viewer = p.viewers
		p.request(r)
	}
	own := 0.0
	for _, trust := range p.audit.trust[byHistory:] {
		own += trust
	}
	if p.audit.trust[byStarts] > 0.3 || own < 0.5 {
		t.Errorf("the trust is %.2f", p.audit.trust)
	}
}

func TestTrustRecoversFromEarlyWrongForecasts(t *testing.T) {
	a := newAudit()
	for n := range 3000 {
		b := forecastCheck{hits: float32(n % 2)}
		b.predicted[byStarts], b.predicted[byHistory] = b.hits, 1
		if n < 10 {
			b.predicted[byStarts], b.hits = 10_000, 0
		}
		a.finishCheck(&b)
	}
	if a.trust[byStarts] < 0.5 {
		t.Errorf("the trust is %.2f", a.trust)
	}
}

func TestLearnsThatASecondRequestIsTheLastAndAdmitsFreely(t *testing.T) {
	p, hits := newTestCache(), 0
	for n := range 10_000 { // one object in ten is asked for again, soon
		p.now++
		p.request(admission.Request{ID: segments.Hash(fmt.Sprint(n))})
		if n%10 == 0 && n >= 40 && p.request(admission.Request{ID: segments.Hash(fmt.Sprint(n - 40))}) {
			hits++
		}
	}
	if hits < 950 || p.rivals.writeChargeFactor() > 0.1 {
		t.Errorf("%d hits of 996, at a write charge factor of %g", hits, p.rivals.writeChargeFactor())
	}
	expectAtLeastTwice(t, "a first request", p.standalone.Classes[0].Weights[0], p.standalone.Classes[1].Weights[0])
}

func TestChargesForWritesOnceItLeadsLRU(t *testing.T) {
	p, random := newTestCache(), rand.New(rand.NewPCG(1, 2))
	zipf := rand.NewZipf(random, 1.01, 20, 5000)
	for range 40_000 {
		p.now++
		p.request(admission.Request{ID: segments.Hash(fmt.Sprint(zipf.Uint64()))})
	}
	if p.rivals.standing[lru] < 1 || p.Stats().Disk.Writes > 8000 {
		t.Errorf("the standing is %v, after %d writes", p.rivals.standing, p.Stats().Disk.Writes)
	}
}

func TestHistoriesOfUncachedObjectsSurviveARestart(t *testing.T) {
	before, after := newTestCache(), newTestCache()
	name := func(n int) segments.ID { return segments.Hash(fmt.Sprint(n)) }
	for round := range 3 {
		for n := range 50_000 >> round {
			before.now++
			before.request(admission.Request{ID: name(n)})
		}
	}
	before.Controller.Flush(after.Controller.Recall)
	same := 0
	for n := range 50_000 {
		if h := after.histories.get(name(n)); h.Clock != 0 && h == before.histories.get(name(n)) {
			same++
		}
	}
	if same < 45_000 || after.standalone != before.standalone {
		t.Errorf("%d histories of 50,000 are the same", same)
	}
}

func TestTheSketchKeepsToItsQuotaAndToWhatIsPopular(t *testing.T) {
	clock := newRateModel(&objectScales)
	k := sketch{rates: &clock, quota: 32 * shards}
	ask := func(id segments.ID) {
		h := k.get(id)
		clock.record(&h, 1)
		k.put(id, &h)
	}
	for n := range 300_000 {
		ask(segments.Hash(fmt.Sprint(n)))
		if n%1000 == 0 {
			ask(1)
		}
	}
	if count := k.get(1).Counts[scales-1]; count < 250 || count > 350 || len(k.shards[0].cells) != 32 {
		t.Errorf("300 requests count as %g, in shards of %d", count, len(k.shards[0].cells))
	}
}

func TestFollowsLRUWhereItFallsBehindIt(t *testing.T) {
	p, lru, random := newTestCache(), newTestCache(), rand.New(rand.NewPCG(1, 2))
	lru.Controller = admission.New(admission.Config{Disk: baseline.LRU, DiskSize: 100})
	const requests = 30_000
	lag := 0
	for n := range requests { // the popular titles change all at once
		r := at(fmt.Sprint(n/3000, " ", random.IntN(1+random.IntN(10))), random.Int64N(10))
		p.now++
		if p.request(r) {
			lag--
		}
		if lru.request(r) {
			lag++
		}
	}
	if lag > requests/100 {
		t.Errorf("%d hits fewer than LRU", lag)
	}
}
