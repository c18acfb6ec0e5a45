package proxy_test

// A generator of odd origins. Each combines habits at random and says nothing of them in its headers. Through the
// proxy, every viewer must get what it would get directly.

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// habit makes a part of a response depend on something that the cache key lacks.
type habit struct {
	name string
	// mark is what the origin writes into the body for a request. An empty one refuses the request.
	mark func(o *oddOrigin, h http.Header) string
}

func byField(name string) habit {
	return habit{"by " + name, func(_ *oddOrigin, h http.Header) string {
		first, _, _ := strings.Cut(h.Get(name), ",")
		return fmt.Sprintf("%x", "/"+first)
	}}
}

var habits = []habit{
	byField("User-Agent"), byField("X-Forwarded-For"), byField("X-Forwarded-Host"), byField("Accept-Language"), byField("Timeseekrange.dlna.org"),
	{"admits one app", func(_ *oddOrigin, h http.Header) string {
		return map[bool]string{true: "in"}[h.Get("User-Agent") == oddAgents[0]]
	}},
	{"changes with time", func(o *oddOrigin, _ http.Header) string { return fmt.Sprint("era", o.era.Load()) }},
	{"opens a session", func(o *oddOrigin, _ http.Header) string { return fmt.Sprint("session", o.sessions.Add(1), "x") }},
}

var oddAgents = []string{"Quince/17.1", "Pebblebox/3.2", "Tern/9"}

// oddBodies make a body of each kind around a mark.
var oddBodies = map[string]func(mark string) string{
	"/v/all.m3u8":  func(mark string) string { return multivariant("a.m3u8?s=" + mark) },
	"/v/film.m3u8": func(mark string) string { return strings.Replace(finished, "s1.ts", mark+".ts", 1) },
	"/l/live.m3u8": func(mark string) string { return strings.ReplaceAll(livePlaylist(5, 6), ".ts", ".ts?s="+mark) },
	"/l/live.mpd":  func(mark string) string { return mpd("", 0, "<Location>"+mark+".mpd</Location>") },
	"/l/play/7.ts": func(mark string) string { return strings.ReplaceAll(livePlaylist(5, 6), "\ns", "\n"+mark) },
	"/tv/208.ts":   func(mark string) string { return strings.Repeat("G"+mark, 3000) },
	"/dlna/a.mp4":  func(mark string) string { return strings.Repeat("frames"+mark, 9000) },
	"/steer.json":  func(mark string) string { return `{"PATHWAY":"` + mark + `"}` },
}

type oddOrigin struct {
	target  string
	headers []string
	chunked bool
	habits  atomic.Pointer[[]habit]
	// era counts the times that the content has changed.
	era, sessions atomic.Int32
}

func newOddOrigin(random *rand.Rand) *oddOrigin {
	o := &oddOrigin{target: pick(random, slices.Sorted(maps.Keys(oddBodies))), chunked: random.IntN(4) == 0}
	if random.IntN(2) == 0 {
		o.headers = append(o.headers, "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT")
	}
	if random.IntN(4) == 0 {
		o.headers = append(o.headers, "Date: Wed, 01 Jan 2025 00:00:00 GMT")
	}
	o.habits.Store(new([]habit{}))
	return o
}

func (o *oddOrigin) takeHabits(random *rand.Rand, from []habit) {
	o.habits.Store(&[]habit{pick(random, from), pick(random, from)})
}

func (o *oddOrigin) String() string {
	names := []string{o.target}
	for _, h := range *o.habits.Load() {
		names = append(names, h.name)
	}
	return strings.Join(append(names, o.headers...), ", ")
}

// answer returns the status and body for a request's fields.
func (o *oddOrigin) answer(h http.Header) (int, string) {
	marks := "m"
	for _, habit := range *o.habits.Load() {
		mark := habit.mark(o, h)
		if mark == "" {
			return http.StatusForbidden, ""
		}
		marks += mark
	}
	return http.StatusOK, oddBodies[o.target](marks)
}

func (o *oddOrigin) serve(w http.ResponseWriter, req *http.Request) {
	switch code, body := o.answer(req.Header); {
	case code != http.StatusOK:
		w.WriteHeader(code)
	case o.chunked:
		with(func(w http.ResponseWriter, req *http.Request) { flush(w); text(body)(w, req) }, o.headers...)(w, req)
	default:
		serving([]byte(body), o.headers...)(w, req)
	}
}

// gives reports whether a viewer could have had a reply directly. Sessions must be ones that nobody has had.
func (o *oddOrigin) gives(viewer []string, got reply, seen map[string]bool) bool {
	h := http.Header{}
	for _, line := range viewer {
		name, value, _ := strings.Cut(line, ": ")
		h.Set(name, value)
	}
	code, body := o.answer(h)
	if strings.Contains(body, "session") {
		defer func() { seen[string(got.body)] = true }()
		return got.status == code && !seen[string(got.body)]
	}
	return got.status == code && string(got.body) == body
}

func oddViewer(random *rand.Rand) []string {
	return []string{
		"User-Agent: " + pick(random, oddAgents), "X-Forwarded-For: " + pick(random, []string{"192.0.2.1", "198.51.100.7"}),
		"X-Forwarded-Host: " + pick(random, []string{"tv1.test", "tv2.test"}), "Accept-Language: " + pick(random, []string{"de", "fr"}),
		"Timeseekrange.dlna.org: " + pick(random, []string{"npt=0-", "npt=0-", "npt=754-"}),
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func trustingLoopback(o *proxy.Options) {
	o.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
}

func TestOddOriginsGiveEachViewerWhatItWouldGetDirectly(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 23))
			o, seen := newOddOrigin(random), map[string]bool{}
			o.takeHabits(random, habits)
			r := newRig(t, o.serve, trustingLoopback, policy("none+lru", 0, 8*mib))
			// A family tests a dozen kinds of viewer one after another, and later ones less often.
			viewers := [][]string{oddViewer(random), oddViewer(random), oddViewer(random), oddViewer(random)}
			for i := range 12 {
				if i%4 == 3 { // The content changes, and more time passes than it has been seen to last.
					o.era.Add(1)
					r.pass(time.Duration(i*i*i) * time.Second)
				}
				viewer := pick(random, viewers)
				if got := r.get(o.target, viewer...); !o.gives(viewer, got, seen) {
					t.Fatalf("%v: request %d by %q got %d %.60q, %s", o, i, viewer, got.status, got.body, got.header.Get("Cache-Status"))
				}
			}
		})
	}
}

func TestAnAuditFindsAHabitThatAnOriginTakesUpLater(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 24))
			o, seen, viewer := newOddOrigin(random), map[string]bool{}, oddViewer(random)
			stopped := time.Now()
			r := newRig(t, o.serve, trustingLoopback, policy("none+lru", 0, 8*mib), func(opts *proxy.Options) { opts.Now = func() time.Time { return stopped } })
			r.confirmed(o.target, viewer...)
			if r.get(o.target, viewer...).tier() == "origin" {
				return // It has no sign of being fit to store, so there is no guess.
			}
			o.takeHabits(random, habits)
			for range 1000 {
				r.get(o.target, viewer...)
			}
			fixture.Eventually(t, fmt.Sprint(o, " is refuted"), func() bool { return r.proxy.Stats().Refutations == 1 })
			for range 3 {
				fixture.Equal(t, fmt.Sprint(o, " gives what it would directly"), o.gives(viewer, r.get(o.target, viewer...), seen), true)
			}
		})
	}
}
