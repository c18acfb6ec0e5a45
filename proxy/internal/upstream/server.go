package upstream

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/overload"
	"mproxy/segments"
)

const (
	// A server is down after failuresToBeDown failures in a row, and silent if silencesToBeSilent of them were not even answers.
	failuresToBeDown, silencesToBeSilent = 2, 3
	// A server that is down is probed after firstRest. If it fails again within steadyAfter of its return, it rests twice as long, up to longestRest.
	firstRest, longestRest, steadyAfter = time.Second, 30 * time.Second, time.Minute
)

// Server is one of an origin's servers, with what is known of its health. It is kept across reloads.
type Server struct {
	// Name is its URL, as it was configured.
	Name               string
	Requests, Failures atomic.Int64
	Gate               overload.Gate

	url *url.URL
	log *slog.Logger
	mu  struct {
		sync.Mutex
		failures, silences int
		lastError          string
		// goodPath and badPath are the last that it answered and failed.
		goodPath, badPath   string
		probing             bool
		rest                time.Duration
		nextProbe, returned time.Time
	}
}

// Servers has every server that has been configured since the start. The zero Servers is ready.
type Servers struct{ byName sync.Map }

// get returns the server with a URL. Origins that name the same one share its health and its room.
func (all *Servers) get(name, hostHeader string, log *slog.Logger) (*Server, error) {
	u, err := syntax.OriginURL(name)
	if err != nil {
		return nil, err
	}
	value, _ := all.byName.LoadOrStore(name+" "+hostHeader, &Server{Name: u.Redacted(), url: u, log: log})
	s, _ := value.(*Server)
	return s, nil
}

// IsDown reports whether the server has failed its latest requests.
func (s *Server) IsDown() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.failures >= failuresToBeDown
}

// answers reports whether the server answered its latest request, even if with an error.
func (s *Server) answers() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.silences == 0
}

// LastError returns how the server last failed, if it ever has.
func (s *Server) LastError() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.lastError
}

// report records the outcome of a request. If isOnly is set, the origin has no other server.
func (s *Server) report(target string, resp *http.Response, err error, isOnly bool) {
	s.Requests.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	h, now := &s.mu, time.Now()
	if err == nil && !httpcache.IsFailure(resp.StatusCode) {
		if h.failures >= failuresToBeDown {
			h.returned = now
			s.logChange(slog.LevelInfo, "a server of the origin answers again", isOnly)
		}
		if h.failures, h.silences = 0, 0; resp.StatusCode < http.StatusBadRequest {
			h.goodPath = syntax.Path(target)
		}
		return
	}
	s.Failures.Add(1)
	if h.failures, h.badPath = h.failures+1, syntax.Path(target); err != nil {
		h.silences, h.lastError = h.silences+1, err.Error()
	} else {
		h.silences, h.lastError = 0, "it answered "+resp.Status
	}
	if h.failures == failuresToBeDown {
		if h.rest = min(2*h.rest, longestRest); now.Sub(h.returned) > steadyAfter {
			h.rest = firstRest
		}
		h.nextProbe = now.Add(h.rest)
		s.logChange(slog.LevelWarn, "a server of the origin is down; the others take its requests", isOnly, "error", h.lastError)
	}
}

// logChange logs a change of health. The failures of an only server are logged as the origin's.
func (s *Server) logChange(level slog.Level, message string, isOnly bool, more ...any) {
	if !isOnly {
		s.log.Log(context.Background(), level, message, append([]any{"server", s.Name}, more...)...)
	}
}

// IsSilent reports whether none of the route's servers answers at all.
func (r *Route) IsSilent() bool {
	return !slices.ContainsFunc(r.client.servers, func(s *Server) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.mu.silences < silencesToBeSilent
	})
}

// Servers returns the route's servers in the order of their settings, and probes those that are due.
func (r *Route) Servers() []*Server {
	r.client.probeDue()
	return r.client.servers
}

// HasChoice reports whether the route has more than one server.
func (r *Route) HasChoice() bool { return len(r.client.servers) > 1 }

// Preference returns the route's servers in the order in which a viewer's target would use them, were all healthy.
func (r *Route) Preference(target string) []*Server { return r.client.preference(r.toOrigin(target)) }

// preference puts the equal servers first, in an order that depends on the title, and then the backups.
func (c *client) preference(target string) []*Server {
	equals := 1 + len(c.origin.Pool)
	if equals == 1 {
		return c.servers
	}
	order, home := slices.Clone(c.servers), segments.Hash(segments.Home(syntax.Path(target)))
	slices.SortFunc(order[:equals], func(a, b *Server) int { // This is rendezvous hashing: a server that comes or goes moves only its own titles.
		return cmp.Compare(home.With(segments.Hash(a.Name)).With(home), home.With(segments.Hash(b.Name)).With(home))
	})
	return order
}

// probeDue starts a probe of each server that is down and has rested. An only server needs none, since it gets every request anyway.
func (c *client) probeDue() {
	for i := 0; len(c.servers) > 1 && i < len(c.servers); i++ {
		s := c.servers[i]
		s.mu.Lock()
		if h := &s.mu; h.failures >= failuresToBeDown && !h.probing && time.Now().After(h.nextProbe) {
			h.probing = true
			go c.probe(s, cmp.Or(h.goodPath, h.badPath))
		}
		s.mu.Unlock()
	}
}

// probe asks for one byte of a path, with nothing of any viewer's. Any answer but a failure shows that the server is back.
func (c *client) probe(s *Server, path string) {
	resp, err := c.send(c.opts.Context, c.transports().unpooled, s, &Request{Method: http.MethodGet, Target: path, Header: http.Header{"Range": {"bytes=0-0"}}})
	if s.report(path, resp, err, false); err == nil {
		_ = resp.Body.Close() // Only the status matters.
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.probing, s.mu.nextProbe = false, time.Now().Add(s.mu.rest)
}
