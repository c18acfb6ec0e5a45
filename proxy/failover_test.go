package proxy_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// packager serves a live stream of 2 s segments, whose bodies start with its mark.
type packager struct {
	mark  string
	first atomic.Int32
	// fault, if set, answers in its place.
	fault atomic.Pointer[http.HandlerFunc]
	ended atomic.Bool
	asked atomic.Int32
}

func (p *packager) serve(w http.ResponseWriter, req *http.Request) {
	p.asked.Add(1)
	switch fault := p.fault.Load(); {
	case fault != nil && (*fault != nil):
		(*fault)(w, req)
	case strings.HasSuffix(req.URL.Path, ".m3u8"):
		text(livePlaylist(int(p.first.Load()), 2)+map[bool]string{true: endList}[p.ended.Load()])(w, req)
	default:
		serving([]byte(p.mark+req.URL.Path))(w, req)
	}
}

func (p *packager) fail(with http.HandlerFunc) { p.fault.Store(&with) }

// newPair returns a proxy with a primary and a backup packager. The primary's mark is A, and they are aligned if the backup's is too.
func newPair(t *testing.T, backupMark string) (r *rig, primary, backup *packager) {
	primary, backup = &packager{mark: "A"}, &packager{mark: backupMark}
	primary.first.Store(100)
	backup.first.Store(100)
	server := httptest.NewServer(http.HandlerFunc(backup.serve))
	t.Cleanup(server.Close)
	return newRig(t, primary.serve, firstOrigin(func(o *proxy.Origin) { o.Backups = []string{server.URL} })), primary, backup
}

var mediaSequence = regexp.MustCompile(`SEQUENCE:(\d+)`)

// poll lets a second pass, and returns the first number in the playlist.
func (r *rig) poll() int {
	r.t.Helper()
	r.pass(1001 * time.Millisecond)
	found := mediaSequence.FindSubmatch(r.get("/l/v.m3u8").is(200).body)
	time.Sleep(20 * time.Millisecond) // Any look at another server runs in the background.
	if found == nil {
		return -1
	}
	return fixture.Must(strconv.Atoi(string(found[1])))
}

// run plays for some seconds, during which some packagers move on. It fails if the playlist goes back.
func (r *rig) run(seconds int, moving ...*packager) (last int) {
	r.t.Helper()
	for second := range seconds {
		for _, p := range moving {
			p.first.Add(int32(second % 2))
		}
		now := r.poll()
		if now < last {
			r.t.Errorf("the playlist went back from %d to %d", last, now)
		}
		last = now
	}
	return last
}

func (r *rig) serverStates() (states string) {
	for _, s := range r.proxy.Stats().Servers {
		states += s.State + " "
	}
	return strings.TrimSpace(states)
}

func TestAStreamLeavesAPackagerThatFailsAndComesBackOnlyWhenThatIsSafe(t *testing.T) {
	for name, fault := range map[string]func(*packager){
		"it freezes":           func(*packager) {},
		"it loses its encoder": func(p *packager) { p.fail(status(404)) },
		"it alone ends":        func(p *packager) { p.ended.Store(true) },
	} {
		for _, backupMark := range []string{"A", "B"} {
			t.Run(name+" "+backupMark, func(t *testing.T) {
				r, primary, backup := newPair(t, backupMark)
				r.run(4, primary, backup)
				r.get("/l/s104.ts").says("A/l/s104.ts")
				fixture.Equal(t, "requests to the backup while all is well", backup.asked.Load(), 0)
				fault(primary)
				fixture.Equal(t, "after three target durations", r.run(6, backup), 105)
				r.get("/l/s107.ts").says(backupMark + "/l/s107.ts")
				r.run(6, backup)
				fixture.Equal(t, "states", r.serverStates(), "stalled up")

				primary.fail(nil)
				primary.ended.Store(false)
				primary.first.Store(backup.first.Load())
				r.run(50, primary, backup)
				fixture.Equal(t, "states after its return", r.serverStates(), "up up")
				fixture.Equal(t, "moves", r.proxy.Stats().Failovers, map[string]int64{"A": 2, "B": 1}[backupMark])
			})
		}
	}
}

func TestASegmentIsAskedForElsewhereOnlyIfThePackagersAreAligned(t *testing.T) {
	for backupMark, want := range map[string]int{"A": 200, "B": 404} {
		r, primary, _ := newPair(t, backupMark)
		r.poll()
		r.get("/l/s100.ts").says("A/l/s100.ts")
		primary.fail(status(404))
		r.get("/l/s101.ts").is(want)
	}
}

func TestBodiesOfUnalignedPackagersAreNotMixedUnderOneName(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.poll()
	r.get("/l/s102.ts").says("A/l/s102.ts")
	primary.fail(status(404))
	fixture.Equal(t, "the backup's playlist", r.run(4, backup), 102)
	r.get("/l/s102.ts").says("B/l/s102.ts")
}

func TestAPlaylistWaitsForABackupThatLags(t *testing.T) {
	r, primary, backup := newPair(t, "A")
	backup.first.Store(98)
	r.poll()
	primary.fail(status(503))
	fixture.Equal(t, "while it catches up", r.poll(), 100)
	fixture.Equal(t, "afterwards", r.run(8, backup), 102)
}

func TestAStreamThatEndsEverywhereIsNoFault(t *testing.T) {
	r, primary, backup := newPair(t, "A")
	r.run(4, primary, backup)
	primary.ended.Store(true)
	backup.ended.Store(true)
	r.poll()
	fixture.Equal(t, "it has ended", strings.Contains(string(r.get("/l/v.m3u8").body), endList), true)
	fixture.Equal(t, "states", r.serverStates(), "up up")
	fixture.Equal(t, "moves", r.proxy.Stats().Failovers, 0)
}

func TestAServersHealthSurvivesAReloadAndAProbeRestoresIt(t *testing.T) {
	r, primary, _ := newPair(t, "A")
	primary.fail(status(503))
	r.confirmed("/v/s1.ts")
	r.get("/v/s2.ts")
	fixture.Check(t, r.proxy.Reload(r.opts))
	fixture.Equal(t, "states", r.serverStates(), "down up")
	primary.fail(nil)
	fixture.Eventually(t, "it is back", func() bool { return r.serverStates() == "up up" })
	fixture.Equal(t, "log lines", strings.Count(r.log.String(), "a server of the origin"), 2)
}

func TestEqualServersShareTheLoadByTitle(t *testing.T) {
	other := httptest.NewServer(with(text("second"), hour))
	defer other.Close()
	r := newRig(t, with(text("first"), hour), firstOrigin(func(o *proxy.Origin) { o.Pool = []string{other.URL} }))
	titles := map[string]int{}
	for n := range 40 {
		home := string(r.get(fmt.Sprintf("/films/t%d/master.m3u8", n)).body)
		r.get(fmt.Sprintf("/films/t%d/720p/seg-7.ts", n)).says(home)
		titles[home]++
	}
	fixture.Equal(t, "each has a share", min(titles["first"], titles["second"]) >= 8, true)
}

func TestErrorsForAnotherURLDoNotMoveAStream(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.run(2, primary, backup)
	primary.fail(status(500))
	r.get("/other/1.jpg")
	r.get("/other/2.jpg")
	primary.fail(nil)
	r.run(4, primary, backup)
	r.get("/l/s105.ts").says("A/l/s105.ts")
	fixture.Equal(t, "moves", r.proxy.Stats().Failovers, 0)
}

func TestABackupThatLacksAStreamDoesNotTurnAFailureIntoA404(t *testing.T) {
	r, primary, backup := newPair(t, "A")
	backup.fail(status(404))
	r.poll()
	primary.fail(status(503))
	r.pass(time.Minute)
	r.get("/l/v.m3u8").is(503)
	r.get("/l/s101.ts").is(503)
}

func TestNobodyWaitsOutThePrimarysRetryAfterWhileTheBackupIsFree(t *testing.T) {
	r, primary, _ := newPair(t, "B")
	primary.fail(status(429, "Retry-After: 3"))
	for n := range 8 {
		r.get(fmt.Sprintf("/v/s%d.ts", n)).says(fmt.Sprintf("B/v/s%d.ts", n))
	}
	fixture.Equal(t, "requests to the primary", primary.asked.Load(), 5)
}

func TestAPlaylistOfOneSecondSegmentsWaitsForABackupThatLags(t *testing.T) {
	r, primary, backup := newPair(t, "A")
	primary.fail(text(livePlaylist(100, 1)))
	backup.fail(text(livePlaylist(96, 1)))
	r.poll()
	primary.fail(status(404))
	for range 4 {
		fixture.Equal(t, "while it catches up", r.poll(), 100)
	}
}
