//go:build e2e

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"mproxy/internal/service/fleet"
	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

const fleetSecret = "the-secret-of-this-fleet"

// editions is an origin whose titles can be replaced. Each body starts with the number of its edition.
type editions struct {
	*httptest.Server
	current            sync.Map
	bodies, unmodified atomic.Int64
}

func newEditions(t *testing.T) *editions {
	e := &editions{}
	e.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(fmt.Sprint(r.Header), fleetSecret) {
			t.Error("the secret has reached the origin")
		}
		edition := e.of(path.Dir(r.URL.Path)).Load()
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, edition))
		switch {
		case path.Ext(r.URL.Path) == ".m3u8":
			fmt.Fprint(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\ns0.ts\n#EXTINF:4,\ns1.ts\n#EXT-X-ENDLIST\n")
		case r.Header.Get("If-None-Match") == w.Header().Get("ETag"):
			e.unmodified.Add(1)
			w.WriteHeader(http.StatusNotModified)
		default:
			e.bodies.Add(1)
			body := editionBody(r.URL.Path, edition)
			w.Header().Set("Content-Length", fmt.Sprint(len(body)))
			_, _ = w.Write(body)
		}
	}))
	t.Cleanup(e.Close)
	return e
}

func (e *editions) of(title string) *atomic.Int64 {
	edition, _ := e.current.LoadOrStore(title, &atomic.Int64{})
	return edition.(*atomic.Int64)
}

func editionBody(target string, edition int64) []byte {
	return append(fmt.Appendf(nil, "%d\n", edition), fixture.Body(fmt.Sprint(target, edition), 20_000)...)
}

// editionOf returns the edition of a reply, or -1 if it is not one of them whole.
func editionOf(target string, r reply) (edition int64) {
	if _, err := fmt.Fscanln(bytes.NewReader(r.body), &edition); err != nil || r.status != http.StatusOK || !bytes.Equal(r.body, editionBody(target, edition)) {
		return -1
	}
	return edition
}

// restartable is a server that keeps its addresses and its folder from one start to the next.
type restartable struct {
	*rig.Process
	t     *testing.T
	begin func() (*rig.Process, error)
}

func (r *restartable) start() *restartable {
	r.t.Helper()
	r.Process = keep(r.t, fixture.Must(r.begin()))
	return r
}

func startNATS(t *testing.T, flags ...string) *restartable {
	dir, address := t.TempDir(), rig.FreeAddress()
	return (&restartable{t: t, begin: func() (*rig.Process, error) { return rig.NATS(dir, address, flags...) }}).start()
}

// startNode returns a node of the fleet at a NATS URL, once it serves.
func startNode(t *testing.T, name, nats, origin string, flags ...string) *restartable {
	dir, address, admin := t.TempDir(), rig.FreeAddress(), rig.FreeAddress()
	args := []string{"serve", "--origin", origin, "--listen", address, "--admin-listen", admin, "--cache-dir", dir + "/cache", "--disk-size", "100MiB",
		"--fleet", "nats://" + nats, "--fleet-secret", fleetSecret, "--node-name", name}
	return (&restartable{t: t, begin: func() (*rig.Process, error) {
		p, err := rig.Start(rig.Command(binary, append(args, flags...)...), dir, address)
		if err == nil {
			p.Admin = admin
			_, err = get("http://" + admin + "/readyz")
		}
		return p, err
	}}).start()
}

func (r *restartable) edition(target string) int64 {
	return editionOf(target, fixture.Must(get(r.URL()+target)))
}

// command runs one of mproxy's commands against the node, and returns all that it prints.
func (r *restartable) command(args ...string) (string, error) {
	out, err := exec.Command(binary, append(args, "--admin", r.Admin)...).CombinedOutput()
	return string(out), err
}

// says runs a command that must succeed and print some text.
func (r *restartable) says(text string, args ...string) {
	r.t.Helper()
	if out, err := r.command(args...); err != nil || !strings.Contains(out, text) {
		r.t.Fatalf("%v should say %q: %v\n%s", args, text, err, out)
	}
}

func (r *restartable) view() (view fleet.View) {
	fixture.Check(r.t, json.Unmarshal(fixture.Must(get("http://"+r.Admin+"/api/fleet")).body, &view))
	return view
}

func (r *restartable) hasMetric(line string) bool {
	return strings.Contains(string(fixture.Must(get("http://"+r.Admin+"/metrics")).body), "\nmproxy_"+line+"\n")
}

func (r *restartable) awaitMetric(line string) {
	r.t.Helper()
	fixture.Eventually(r.t, line, func() bool { return r.hasMetric(line) })
}

// keeps fetches a target until the node has it on its own disk.
func (r *restartable) keeps(target string) {
	r.t.Helper()
	before := statusOf(r.t, r.Process).Disk.Segments
	fixture.Eventually(r.t, "the body is on disk", func() bool { return r.edition(target) >= 0 && statusOf(r.t, r.Process).Disk.Segments > before })
}
