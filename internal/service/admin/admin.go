// Package admin serves the operator's routes: the dashboard, metrics, health and the JSON API.
package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"embed"
	"io/fs"
	"net"
	"net/http"
	"net/http/pprof"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"mproxy/internal/service/config"
	"mproxy/internal/service/fleet"
	"mproxy/proxy"
	"mproxy/segments"
)

//go:embed dashboard
var dashboard embed.FS

// Options configure the routes.
type Options struct {
	// Token, if set, is needed for all but the health checks. Without one, the
	// listener must be on loopback.
	Token string
	Pprof bool
	// Version, Policy and Listen are only reported.
	Version, Policy string
	Listen          []string
	// Expiries, if set, returns when each certificate ends, or zero for one that is missing.
	Expiries func() map[string]time.Time
	// Film, if set, is the URLs of one video in several formats, which the dashboard plays.
	Film []string
	// Name is the node's, and Fleet is nil unless it is in one.
	Name  string
	Fleet *fleet.Fleet
}

// Handler serves the routes. It must be closed.
type Handler struct {
	proxy                 *proxy.Proxy
	opts                  Options
	routes                http.Handler
	history               *history
	ready, settingsFailed atomic.Bool
	token                 atomic.Pointer[string]
}

// New returns the routes of a proxy. It is not ready until it is told so.
func New(p *proxy.Proxy, opts Options) *Handler {
	h := &Handler{proxy: p, opts: opts, history: startHistory(p)}
	h.SetToken(opts.Token)
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{h})
	for _, prefix := range []string{"", "mproxy_"} {
		prometheus.WrapRegistererWithPrefix(prefix, registry).MustRegister(
			collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	}
	files, _ := fs.Sub(dashboard, "dashboard") // the name is valid
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /api/status", h.status)
	mux.HandleFunc("GET /api/fleet", h.fleetView)
	mux.HandleFunc("GET /api/history", h.pastSamples)
	mux.HandleFunc("GET /api/titles", h.titles)
	mux.HandleFunc("GET /api/explain", h.explain)
	mux.HandleFunc("POST /api/purge", h.purge)
	mux.HandleFunc("POST /api/warm", h.warm)
	if opts.Pprof {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index) // not cmdline, which may hold secrets
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	h.routes = http.NewCrossOriginProtection().Handler(mux)
	return h
}

// SetReady says whether a balancer should send viewers here.
func (h *Handler) SetReady(ready bool) { h.ready.Store(ready) }

// SetSettingsError records the outcome of a reload or an upgrade.
func (h *Handler) SetSettingsError(err error) { h.settingsFailed.Store(err != nil) }

// SetToken replaces Options.Token.
func (h *Handler) SetToken(token string) { h.token.Store(&token) }

// Close stops the sampling for the dashboard.
func (h *Handler) Close() { h.history.close() }

// ServeHTTP implements http.Handler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	sources := "default-src 'self'; img-src data:; frame-ancestors 'none'"
	if len(h.opts.Film) > 0 {
		host, _ := segments.SplitURL(h.opts.Film[0])
		sources += "; media-src " + host
	}
	w.Header().Set("Content-Security-Policy", sources)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = r.Host
	}
	switch {
	case r.URL.Path == "/healthz", r.URL.Path == "/readyz" && h.ready.Load():
		http.Error(w, "ok", http.StatusOK)
	case r.URL.Path == "/readyz":
		http.Error(w, "not ready", http.StatusServiceUnavailable)
	case *h.token.Load() == "" && !config.IsLoopback(host):
		// A page on another site could have its own name resolve to 127.0.0.1.
		fail(w, http.StatusForbidden, "without an admin-token, use localhost or a loopback address")
	case *h.token.Load() != "" && !h.hasToken(r):
		w.Header().Set("WWW-Authenticate", `Basic realm="mproxy: any user, with the admin token as the password"`)
		fail(w, http.StatusUnauthorized, "the admin token is missing or wrong")
	default:
		h.routes.ServeHTTP(w, r)
	}
}

func (h *Handler) hasToken(r *http.Request) bool {
	given, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !isBearer {
		_, given, _ = r.BasicAuth()
	}
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(*h.token.Load()))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
