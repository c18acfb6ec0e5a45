package upstream

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"

	"mproxy/internal/lru"
	"mproxy/internal/syntax"
	"mproxy/segments"
)

// When a manifest was fetched through a redirect to another host, its URLs point to that host. Viewers request
// them under the manifest's own folder, so that its token covers them: FOLDER/~via/SCHEME/HOST/PATH.
const viaMark = "/~via/"

const maxWays = 200_000

// Ways remembers the paths with viaMark that were written into manifests. Only those are fetched, since otherwise
// one title's token would give access to everything on a listed host. The zero value is ready to use.
type Ways struct {
	mu    sync.Mutex
	known *lru.Table[segments.ID, struct{}]
}

var lastNumber = regexp.MustCompile(`\d+([^\d/]*(?:\.\w+)?)$`)

// viaPathID returns a path's key in Ways. Paths that differ only in a segment's number have the same key.
func (c *client) viaPathID(path string) segments.ID {
	return segments.Hash(c.origin.Host + c.origin.Prefix).With(segments.Hash(lastNumber.ReplaceAllString(path, "#$1")))
}

func (w *Ways) add(way segments.ID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.known == nil {
		w.known = lru.New[segments.ID, struct{}](maxWays, nil)
	}
	w.known.Add(way, struct{}{})
}

func (w *Ways) has(way segments.ID) (known bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.known != nil {
		_, known = w.known.Get(way)
	}
	return known
}

// listedInManifest reports whether a path was written into a manifest. A folder above the path counts too, because
// an MPD is given folders.
func (c *client) listedInManifest(path string) bool {
	for strings.Contains(path, viaMark) {
		if c.opts.Ways.has(c.viaPathID(path)) {
			return true
		}
		path = path[:strings.LastIndexByte(path[:len(path)-1], '/')+1]
	}
	return false
}

// viaURL returns the URL that a target with viaMark stands for, if its host is listed.
func (c *client) viaURL(target string) *url.URL {
	if len(c.origin.RedirectHosts) == 0 || !strings.Contains(syntax.Path(target), viaMark) {
		return nil
	}
	_, rest, _ := strings.Cut(c.origin.Guard.StripForwarded(target), viaMark)
	u, err := url.Parse(strings.Replace(rest, "/", "://", 1))
	if err != nil || !c.mayFollow(u) {
		return nil
	}
	return u
}

// sendVia requests a URL that viaURL returned.
func (c *client) sendVia(ctx context.Context, u *url.URL, r *Request) (*http.Response, error) {
	resp, err := c.sendTo(ctx, u, r)
	if err == nil {
		resp.Header.Set(finalURLField, u.String())
	}
	return resp, err
}

// Reach returns the target under which a viewer can ask for a URL that a redirected manifest names. from is the manifest's own target.
func (r *Route) Reach(from string, u *url.URL) string {
	folder, _, isVia := strings.Cut(syntax.Path(from), viaMark)
	if !isVia {
		folder = folder[:strings.LastIndexByte(folder, '/')]
	}
	target, isOwn := r.FromOrigin(u.String())
	switch listed := r.client.mayFollow(u); {
	case isOwn && (r.Guard == nil || !listed || strings.HasPrefix(target, folder+"/")):
		return target
	case !listed:
		return u.String()
	}
	target = folder + viaMark + u.Scheme + "/" + u.Host + u.RequestURI()
	r.client.opts.Ways.add(r.client.viaPathID(syntax.Path(r.toOrigin(target))))
	return target
}
