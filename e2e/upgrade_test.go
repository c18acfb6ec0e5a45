//go:build e2e

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// line is a proxy through its upgrades.
type line struct {
	*rig.Process
	t            *testing.T
	program, tls string
	// systemd gets its notifications.
	systemd *net.UnixConn
	pids    []int
}

func startLine(t *testing.T, origin string) *line {
	dir := fixture.Must(os.MkdirTemp("", "line")) // a socket's path must be short
	t.Cleanup(func() { fixture.Check(t, os.RemoveAll(dir)) })
	l := &line{t: t, program: dir + "/mproxy", tls: rig.FreeAddress(), systemd: fixture.Must(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: dir + "/notify"}))}
	t.Setenv("NOTIFY_SOCKET", dir+"/notify")
	t.Setenv("TMPDIR", dir)
	newCertificate(t, dir, "test")
	fixture.Check(t, errors.Join(os.Symlink(binary, l.program), os.WriteFile(dir+"/c.yaml", nil, 0o600)))
	l.Process = keep(t, fixture.Must(rig.Mproxy(l.program, dir, origin, "--config", dir+"/c.yaml", "--access-log", dir+"/access.log",
		"--tls-listen", l.tls, "--tls-cert", dir+"/cert.pem", "--tls-key", dir+"/key.pem")))
	l.pids = []int{statusOf(t, l.Process).PID}
	l.hear(fmt.Sprintf("MAINPID=%d\nREADY=1", l.pids[0]))
	t.Cleanup(func() {
		for _, pid := range l.pids[1:] {
			if isRunning(pid) {
				_ = syscall.Kill(pid, syscall.SIGTERM)
			}
			fixture.Eventually(t, "it ends", func() bool { return !isRunning(pid) })
		}
	})
	return l
}

func isRunning(pid int) bool {
	_, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return err == nil
}

// hear waits for a notification that ends so, and returns it.
func (l *line) hear(ending string) string {
	fixture.Check(l.t, l.systemd.SetReadDeadline(time.Now().Add(30*time.Second)))
	for buffer := make([]byte, 200); ; {
		n, err := l.systemd.Read(buffer)
		if fixture.Check(l.t, err); strings.HasSuffix(string(buffer[:n]), ending) {
			return string(buffer[:n])
		}
	}
}

func (l *line) signal() { fixture.Check(l.t, syscall.Kill(l.pids[len(l.pids)-1], syscall.SIGUSR2)) }

func (l *line) await() {
	var pid int
	fixture.Must(fmt.Sscanf(l.hear("READY=1"), "MAINPID=%d", &pid))
	l.pids = append(l.pids, pid)
	fixture.Eventually(l.t, "the status gives the new pid", func() bool {
		r, _ := get("http://" + l.Admin + "/api/status")
		return bytes.Contains(r.body, fmt.Appendf(nil, `"pid":%d,`, pid))
	})
}

func TestTenUpgradesUnderLoadFailNoRequest(t *testing.T) {
	root := t.TempDir()
	run(t, root, "ffmpeg", strings.Fields(encoding+"-hls_time 1 -hls_playlist_type vod index.m3u8")...)
	film := fixture.Body("film", 40<<20)
	fixture.Check(t, errors.Join(os.WriteFile(root+"/film.bin", film, 0o644), os.WriteFile(root+"/small1.ts", film[:20_000], 0o644)))
	origin := serveFolder(t, root, "expires 1d;")
	direct := frames(t, origin.URL()+"/index.m3u8")
	l := startLine(t, origin.URL())
	frames(t, l.URL()+"/index.m3u8")
	fixture.Must(get(l.URL() + "/small1.ts"))
	warm := len(origin.requests())
	slow := fixture.Must(http.Get(l.URL() + "/film.bin"))
	defer slow.Body.Close()

	var load sync.WaitGroup
	for command, flawless := range map[string]string{
		"wrk -t1 -c16 -d10 --timeout 20s " + l.URL(): `read\nRequests/sec`,
		"h2load -c4 -m4 -D10 https://" + l.tls:       `succeeded, 0 failed, 0 errored, 0 timeout\nstatus codes: [1-9]\d* 2xx, 0 3xx, 0 4xx, 0 5xx`,
		"h2load --h1 -c4 -D10 https://" + l.tls:      `succeeded, 0 failed, 0 errored, 0 timeout\nstatus codes: [1-9]\d* 2xx, 0 3xx, 0 4xx, 0 5xx`,
	} {
		load.Go(func() {
			words := strings.Fields(command + "/small1.ts")
			if out, _ := exec.Command(words[0], words[1:]...).CombinedOutput(); !regexp.MustCompile(flawless).Match(out) {
				t.Errorf("%s:\n%s", command, out)
			}
		})
	}
	load.Go(func() {
		fixture.Equal(t, "every frame was played", frames(t, l.URL()+"/index.m3u8", "-re") == direct, true)
	})
	for range 10 {
		time.Sleep(300 * time.Millisecond)
		l.signal()
		l.await()
	}
	load.Wait()
	fixture.Equal(t, "the slow download is whole", bytes.Equal(fixture.Must(io.ReadAll(slow.Body)), film), true)
	fetched := slices.DeleteFunc(origin.requests()[warm:], func(r string) bool { return !strings.HasSuffix(r, ".ts") })
	fixture.Equal(t, "segments fetched again", fmt.Sprint(fetched), "[]")
	for _, pid := range l.pids[:10] {
		fixture.Eventually(t, "the old processes end", func() bool { return !isRunning(pid) })
	}
}

func TestAPurgeDuringAnUpgradeHolds(t *testing.T) {
	var version atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, version.Load()) }))
	defer origin.Close()
	l := startLine(t, origin.URL)
	for n := range 8 {
		fixture.Must(get(l.URL() + "/film/s1.ts")) // its connection stays with the old process
		version.Add(1)
		l.signal()
		time.Sleep(time.Duration(n) * 25 * time.Millisecond)
		run(t, "", binary, "purge", "--admin", l.Admin, "/film/")
		l.await()
		fixture.Equal(t, "on the old connection", string(fixture.Must(get(l.URL()+"/film/s1.ts")).body), fmt.Sprint(version.Load()))
		fixture.Equal(t, "on a new one", run(t, "", "curl", "-s", l.URL()+"/film/s1.ts"), fmt.Sprint(version.Load()))
	}
}

func TestTheOldProcessGoesOnIfTheNewCannotStart(t *testing.T) {
	l := startLine(t, generatedOrigin(t).URL)
	fixture.Must(get(l.URL() + "/film/s1.ts"))
	for i, sabotage := range []func() error{
		func() error { return os.WriteFile(l.Dir+"/c.yaml", []byte("disk-size: much"), 0o600) },
		func() error { return errors.Join(os.Remove(l.program), os.Symlink("/bin/false", l.program)) },
	} {
		fixture.Check(t, sabotage())
		l.signal()
		fixture.Eventually(t, "it says so", func() bool { return strings.Count(l.Output(), "not upgraded") > i })
		status := statusOf(t, l.Process)
		fixture.Equal(t, "pid and health", fmt.Sprint(status.PID, strings.Contains(fmt.Sprint(status.Health), "upgrade failed")), fmt.Sprint(l.pids[0], true))
		fixture.Equal(t, "a hit", fixture.Must(get(l.URL()+"/film/s1.ts")).hit(), true)
	}
	fixture.Check(t, errors.Join(os.Remove(l.program), os.Symlink(binary, l.program), os.WriteFile(l.Dir+"/c.yaml", []byte("policy: lfu"), 0o600)))
	l.signal()
	l.await()
	fixture.Equal(t, "the new settings", statusOf(t, l.Process).Policy, "lfu")
}

// holdOpen starts a download that keeps the newest process alive until the test ends.
func (l *line) holdOpen(path string) {
	c := fixture.Must(net.Dial("tcp", l.Address))
	l.t.Cleanup(func() { _ = c.Close() })
	fmt.Fprintf(c, "GET %s HTTP/1.1\r\nHost: a\r\n\r\n", path)
	fixture.Must(c.Read(make([]byte, 1)))
}

func TestACrashWhileTheOldProcessDrainsReachesSystemd(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for ; r.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
			_, _ = w.Write(make([]byte, 4096))
		}
	}))
	t.Cleanup(origin.Close)
	for _, upgrades := range []int{1, 2} {
		t.Run(fmt.Sprint(upgrades, " upgrades"), func(t *testing.T) {
			l := startLine(t, origin.URL)
			for n := range upgrades {
				l.holdOpen(fmt.Sprintf("/film%d.mp4", n))
				l.signal()
				l.await()
			}
			fixture.Check(t, syscall.Kill(l.pids[1], syscall.SIGKILL))
			if upgrades == 2 { // the third process serves, so the service has not failed
				time.Sleep(time.Second)
				fixture.Equal(t, "the first drains on", l.Running() && !strings.Contains(l.Output(), "nothing serves"), true)
				return
			}
			l.hear(fmt.Sprint("MAINPID=", l.pids[0]))
			fixture.Eventually(t, "the old process ends", func() bool { return !l.Running() })
			fixture.Equal(t, "its status", l.Stop(), 1)
		})
	}
}

func TestTheUnitReloadsWithOnlyAShell(t *testing.T) {
	proxy := serve(t, generatedOrigin(t).URL)
	statusOf(t, proxy)
	unit := fixture.Must(os.ReadFile("../packaging/mproxy.service"))
	for _, m := range regexp.MustCompile(`(?m)^Exec\w+=(\S+)(.*)`).FindAllStringSubmatch(string(unit), -1) {
		if m[1] != "/usr/bin/mproxy" {
			fixture.Equal(t, "the program", m[1], "/bin/sh")
			run(t, "", "env", "PATH=/nonexistent", fmt.Sprint("MAINPID=", proxy.PID()), "/bin/sh", "-c", m[1]+strings.ReplaceAll(m[2], "$$", "$"))
		}
	}
	fixture.Eventually(t, "it reloads", func() bool { return strings.Contains(proxy.Output(), "reloaded") })
}

func TestShutdownDelayFailsReadinessAndServesOn(t *testing.T) {
	proxy := serve(t, generatedOrigin(t).URL, "--shutdown-delay", "2s")
	fixture.Equal(t, "ready", statusOf(t, proxy).Ready, true)
	fixture.Check(t, proxy.Signal(syscall.SIGTERM))
	fixture.Eventually(t, "not ready", func() bool { return fixture.Must(get("http://"+proxy.Admin+"/readyz")).status == 503 })
	fixture.Equal(t, "a reply", fixture.Must(get(proxy.URL()+"/s1.ts")).status, 200)
	fixture.Eventually(t, "it ends", func() bool { return !proxy.Running() })
}
