package proxy_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func (r *rig) hasEnded() bool { return strings.Contains(string(r.get("/l/v.m3u8").body), endList) }

func TestAStreamThatEndsAMomentLaterOnTheBackupDoesNotMove(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.run(4, primary, backup)
	primary.ended.Store(true)
	r.poll()
	backup.ended.Store(true)
	r.poll()
	fixture.Equal(t, "it has ended", r.hasEnded(), true)
	fixture.Equal(t, "moves", r.proxy.Stats().Failovers, 0)
}

func TestAStreamEndsIfOnlyABackupThatEndedEarlierIsLeft(t *testing.T) {
	r, primary, backup := newPair(t, "A")
	r.run(4, primary)
	primary.fail(status(404))
	backup.ended.Store(true)
	r.poll()
	fixture.Equal(t, "it has ended", r.hasEnded(), true)
}

func TestAPrimaryThatRestartsAloneDoesNotTakeThePlaylistBack(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.run(4, primary, backup)
	primary.first.Store(0)
	fixture.Equal(t, "at once", r.poll(), 102)
	fixture.Equal(t, "later", r.run(40, primary, backup), 122)
}

func TestAStreamThatRestartsEverywhereStaysWithItsServer(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.run(4, primary, backup)
	primary.first.Store(0)
	backup.first.Store(0)
	fixture.Equal(t, "the first number", r.poll(), 0)
	fixture.Equal(t, "moves", r.proxy.Stats().Failovers, 0)
}

func TestAPrimaryThatFlapsMovesAStreamOnce(t *testing.T) {
	r, primary, backup := newPair(t, "A")
	r.run(4, primary, backup)
	for range 5 {
		primary.fail(status(404))
		r.run(6, primary, backup)
		primary.fail(nil)
		r.run(10, primary, backup)
	}
	fixture.Equal(t, "moves", r.proxy.Stats().Failovers, 1)
}

func TestKeysAndOtherRenditionsFollowAStreamThatHasMoved(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.run(4, primary, backup)
	r.run(8, backup)
	r.get("/l/k.key").says("B/l/k.key")
	r.get("/l/v2.m3u8").says(livePlaylist(int(backup.first.Load()), 2))
}

func TestAChangeOfServerRefutesNoGuess(t *testing.T) {
	backup := httptest.NewServer(text("the backup's bytes"))
	defer backup.Close()
	r, s := newSite(t, firstOrigin(func(o *proxy.Origin) { o.Backups = []string{backup.URL} }))
	s.set("", text("the primary's"))
	r.get("/v/s1.ts").says("the primary's")
	s.set("", status(503))
	r.get("/v/s1.ts", "User-Agent: another").is(200)
	fixture.Equal(t, "second opinions", r.proxy.Stats().SecondOpinions, 1)
	fixture.Equal(t, "refutations", r.proxy.Stats().Refutations, 0)
}

func TestASegmentThatOnlyAHungServerHasFailsLongBeforeTheTimeout(t *testing.T) {
	t.Parallel()
	r, primary, _ := newPair(t, "B")
	r.poll()
	r.get("/l/s100.ts")
	primary.fail(status(503))
	r.get("/other/a.ts")
	r.get("/other/b.ts")
	primary.fail(func(w http.ResponseWriter, req *http.Request) {
		select {
		case <-req.Context().Done():
		case <-time.After(10 * time.Second):
			text("late")(w, req)
		}
	})
	r.get("/l/s101.ts").is(504)
}

func TestABlockingReloadGoesToTheBackupWhateverItsNumbers(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	r.run(4, primary, backup)
	primary.fail(status(503))
	backup.fail(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Query().Has("_HLS_msn") {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		text(livePlaylist(7, 2))(w, req)
	})
	r.get("/l/v.m3u8?_HLS_msn=105").says(livePlaylist(7, 2))
}

func TestAFrozenTimelineGivesWay(t *testing.T) {
	for _, name := range []string{"$Time$", "$Number$"} {
		r, primary, backup := newPair(t, "A")
		for _, p := range []*packager{primary, backup} {
			p.fail(func(w http.ResponseWriter, req *http.Request) {
				text(fmt.Sprintf(`<MPD type="dynamic" availabilityStartTime="2020-01-01T00:00:00Z" minimumUpdatePeriod="PT2S"><Period start="PT0S"><AdaptationSet>
<SegmentTemplate media="s%s.m4s" startNumber="%d"><SegmentTimeline><S t="%d" d="2" r="2"/></SegmentTimeline></SegmentTemplate>
<Representation id="v" bandwidth="1000"/></AdaptationSet></Period></MPD>`, name, p.first.Load(), 2*p.first.Load()))(w, req)
			})
		}
		var last reply
		for second := range int32(7) {
			backup.first.Store(100 + second/2)
			r.pass(1001 * time.Millisecond)
			last = r.get("/l/v.mpd").is(200)
			time.Sleep(20 * time.Millisecond) // Any look at another server runs in the background.
		}
		fixture.Equal(t, name+" has moved on", strings.Contains(string(last.body), `startNumber="103"`), true)
	}
}

func TestANumberThatViewersHaveSeenIsNotGivenAnotherName(t *testing.T) {
	r, primary, backup := newPair(t, "B")
	backup.fail(func(w http.ResponseWriter, req *http.Request) {
		text(strings.ReplaceAll(livePlaylist(int(backup.first.Load()), 2), "\ns", "\nother"))(w, req)
	})
	r.poll()
	primary.fail(status(404))
	fixture.Equal(t, "while the backup has nothing new", r.run(4), 100)
	fixture.Equal(t, "after the primary's last", r.run(2, backup), 103)
	fixture.Equal(t, "later", r.run(6, backup), 104)
}
