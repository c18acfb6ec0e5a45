//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
	"mproxy/segments"
)

const filmSide = 64

// seeks are the seconds of the film that are jumped to, forwards and back.
var seeks = []int{40, 10, 55}

// desktopPlayer has a player's command lines: for reading all of a film as fast as it can, and
// for showing a moment from some second on, as raw video in a file named frames.
type desktopPlayer struct{ whole, moment string }

var desktopPlayers = map[string]desktopPlayer{
	"VLC": {
		"cvlc --no-lua --play-and-exit --sout #std{access=file,mux=dummy,dst=/dev/null}",
		"cvlc --no-lua --play-and-exit --sout #transcode{vcodec=I420}:std{access=file,mux=raw,dst=frames} --run-time 1 --start-time %d",
	},
	"mpv": {
		"mpv --no-config --load-scripts=no --ytdl=no --vo=null --untimed",
		"mpv --no-config --load-scripts=no --ytdl=no --o=frames --of=rawvideo --ovc=rawvideo --length=1 --start=%d",
	},
}

// launch runs a player to its end, as nobody instead of root, whom VLC refuses. It returns the frames file.
func launch(t *testing.T, command, url string) []byte {
	t.Helper()
	home := fixture.Must(os.MkdirTemp("", "mproxy-player-")) // others cannot enter t.TempDir
	defer func() { fixture.Check(t, os.RemoveAll(home)) }()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	args := append(strings.Fields(command), url)
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Env = home, []string{"HOME=" + home, "PATH=" + os.Getenv("PATH")}
	if os.Geteuid() == 0 {
		nobody := fixture.Must(user.Lookup("nobody"))
		uid, gid := fixture.Must(strconv.Atoi(nobody.Uid)), fixture.Must(strconv.Atoi(nobody.Gid))
		fixture.Check(t, os.Chown(home, uid, gid))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%.3000s", args, err, out)
	}
	frames, _ := os.ReadFile(filepath.Join(home, "frames")) // there is none if nothing was shown
	return frames
}

// seekAround checks that the player shows the picture sought, without playing its way there.
func (p desktopPlayer) seekAround(t *testing.T, url string) {
	t.Helper()
	for _, second := range seeks {
		var shown []picture
		for frame := range slices.Chunk(launch(t, fmt.Sprintf(p.moment, second), url), filmSide*filmSide*3/2) {
			shown = append(shown, readPicture(frame, filmSide))
		}
		if !slices.Contains(shown, picture{1, second}) || slices.Contains(shown, picture{1, second / 2}) {
			t.Errorf("a seek to second %d showed %v", second, slices.Compact(shown))
		}
	}
}

// makeFilm returns a minute of MP4 with its index at the end, padded so that it is cached in blocks.
func makeFilm(t *testing.T) []byte {
	dir := t.TempDir()
	run(t, dir, "ffmpeg", strings.Fields("-v error "+pictureSource(1, filmSide)+"-t 60 -b:v 4M -maxrate 4M -bufsize 1M -nal-hrd cbr film.mp4")...)
	film := fixture.Must(os.ReadFile(filepath.Join(dir, "film.mp4")))
	if len(film) <= segments.MaxWholeSize {
		t.Fatalf("the film has only %d bytes", len(film))
	}
	return film
}

func serveFilm(t *testing.T, film []byte, modified time.Time, directives string) staticOrigin {
	root := t.TempDir()
	fixture.Check(t, os.WriteFile(filepath.Join(root, "film.mp4"), film, 0o600))
	fixture.Check(t, os.Chtimes(filepath.Join(root, "film.mp4"), modified, modified))
	return serveFolder(t, root, directives)
}

func TestWarmReplayWithSeeksIsFree(t *testing.T) {
	film := makeFilm(t)
	together(t, desktopPlayers, func(t *testing.T, player desktopPlayer) {
		origin := serveFilm(t, film, time.Now().Add(-time.Hour), "")
		url := serve(t, origin.URL()).URL() + "/film.mp4"
		launch(t, player.whole, url)
		cold := len(origin.requests())
		player.seekAround(t, url)
		fixture.Equal(t, "requests of the replay", len(origin.requests())-cold, 0)
	})
}

func TestFilmBehindTwoOriginsPlays(t *testing.T) {
	type node struct {
		modified   time.Time
		directives string
	}
	type setting struct {
		player string
		nodes  [2]node
		rules  string
	}
	film, modified := makeFilm(t), time.Now().Add(-time.Hour)
	tags := [2]node{{modified, `etag off; add_header ETag '"a"';`}, {modified, `etag off; add_header ETag '"b"';`}}
	// Nothing shows that the nodes of either pair hold one version. VLC seeks with If-Match, so it cannot play them even directly.
	dates := [2]node{{modified, ""}, {modified.Add(time.Minute), ""}}
	together(t, map[string]setting{
		"ETags differ, mpv":            {"mpv", tags, ""},
		"ETags differ, VLC, by a rule": {"VLC", tags, "{etags-differ: true}"},
		"dates differ, mpv":            {"mpv", dates, ""},
	}, func(t *testing.T, c setting) {
		a, b := serveFilm(t, film, c.nodes[0].modified, c.nodes[0].directives), serveFilm(t, film, c.nodes[1].modified, c.nodes[1].directives)
		balancer := keep(t, fixture.Must(rig.Nginx(t.TempDir(),
			fmt.Sprintf("upstream nodes { zone turns 64k; server %s; server %s; }", a.Address, b.Address),
			"location / { proxy_pass http://nodes; proxy_buffering off; }")))
		settings := filepath.Join(t.TempDir(), "c.yaml")
		fixture.Check(t, os.WriteFile(settings, []byte("rules: ["+c.rules+"]"), 0o600))
		url := serve(t, balancer.URL(), "--config", settings).URL() + "/film.mp4"
		desktopPlayers[c.player].seekAround(t, url)
		body, err := getContent(url)
		fixture.Check(t, err)
		fixture.Equal(t, "the whole film is intact", slices.Equal(body, film), true)
		fixture.Equal(t, "both origins were asked", len(a.requests()) > 0 && len(b.requests()) > 0, true)
	})
}
