// Package fill obtains the pieces of a reply: from the store, from a fetch that is under way, or from the origin.
//
// Package decide makes the choices, and this package carries them out. Open returns the source from
// which a reply starts, and Next each later one. Both run the one loop in obtain.
package fill

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/failover"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// These are Akamai's fields for an origin that assists prefetch.
const (
	assistEnabled = "Cdn-Origin-Assist-Prefetch-Enabled"
	assistRequest = "Cdn-Origin-Assist-Prefetch-Request"
)

// Options configure a Filler.
type Options struct {
	Store  *store.Store
	Facts  *evidence.Table
	Caller *upstream.Caller
	// Routes returns the routes now in force.
	Routes  func() upstream.Routes
	Trusted upstream.Trusted
	// Peers is nil unless the node is one of a fleet.
	Peers *peers.Directory
	// Via names this process in requests.
	Via         string
	RewriteURLs bool

	Now    func() time.Time
	Logger *slog.Logger
	// Context ends at shutdown, and Spawn runs work that outlives a request.
	Context context.Context
	Spawn   func(work func())
}

// Counters are a filler's running totals.
type Counters struct {
	// Uncached counts the origin's responses that were not stored, by reason.
	Uncached     [object.Reasons]atomic.Int64
	BadManifests atomic.Int64
	// SecondOpinions counts the tests that a viewer waited for, Audits those in the background, and Refutations those
	// that found a difference. SampledBytes were fetched and compared in tests.
	SecondOpinions, Audits, Refutations, SampledBytes atomic.Int64
	// Failovers counts the live streams that have moved to another server, and Rescues the crawling fetches that were replaced.
	Failovers, Rescues atomic.Int64
	// PrefetchJoined is the bytes of the prefetches that a viewer asked for while they ran.
	PrefetchJoined atomic.Int64
}

// Filler is safe for concurrent use.
type Filler struct {
	Counters
	opts               Options
	store              *store.Store
	facts              *evidence.Table
	started            int64
	transfers          transfers
	guessedHits        hitCounts
	streams            *failover.Table
	auditBudget        auditBudget
	turns              turns
	refutationWarnings *rate.Limiter
	parsers            *parsers
	manifestWarnings   rate.Sometimes
}

// New returns a filler.
func New(opts Options) *Filler {
	return &Filler{
		opts: opts, store: opts.Store, facts: opts.Facts, started: opts.Now().UnixNano(),
		transfers:          transfers{parked: map[segments.ID]*transfer{}, readers: map[segments.ID]int{}},
		turns:              turns{current: map[segments.ID]*turn{}},
		streams:            failover.NewTable(),
		refutationWarnings: rate.NewLimiter(1, 20),
		parsers:            newParsers(), manifestWarnings: rate.Sometimes{Interval: time.Minute},
	}
}

// StalledStreams counts, for each server, the live streams that it has frozen or lost while another carries them on.
func (f *Filler) StalledStreams() map[string]int { return f.streams.Faults(f.opts.Now()) }

// originHeader returns a request's fields as they are sent on.
func (f *Filler) originHeader(r *Request) http.Header {
	via := f.opts.Via
	if f.opts.Peers != nil {
		via += f.opts.Peers.Stamp()
	}
	h := f.opts.Trusted.Forward(r.Header, r.Peer, via)
	delete(h, peers.Field)
	delete(h, assistRequest)
	delete(h, assistEnabled)
	if r.ID != "" {
		h.Set("X-Request-Id", r.ID)
	}
	if r.Rules.Prefetch.Value {
		h.Set(assistEnabled, "1")
		h.Set(assistRequest, "0")
		if r.Purpose == decide.ToPrefetch {
			h.Set(assistRequest, "1")
		}
	}
	return h
}

// plainHeader is originHeader without the viewer's range and conditions.
func (f *Filler) plainHeader(r *Request) http.Header {
	h := f.originHeader(r)
	for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since", "If-Range", "Range"} {
		delete(h, name)
	}
	if r.Place.Kind != segments.Other {
		h.Set("Accept-Encoding", "identity") // One copy can then serve everyone.
	}
	return h
}

// call sends a request for r's target to its origin. The method is GET unless out names another.
func (f *Filler) call(ctx context.Context, r *Request, out upstream.Request) (*http.Response, error) {
	out.Method, out.Target, out.Held = cmp.Or(out.Method, http.MethodGet), r.Target, r.MayBeHeld(r.mode)
	out.Fields, out.Timeout, out.Trace = r.originFields, r.Rules.OriginTimeout.Value, r.startTrace()
	out.Need.Stall, out.Need.Spare = r.TimeToStall(), out.Need.Spare || r.Purpose != decide.ForViewer
	out.Need.Untimed, out.Growing = r.Place.Kind == segments.Playlist, r.Place.Growing
	if !r.Route.HasChoice() || out.First != nil {
		return f.opts.Caller.Call(ctx, r.Route, out)
	}
	newConnection := out.NewConnection
	out.Choice = f.choose(r)
	out.NewConnection = newConnection
	resp, err := f.opts.Caller.Call(ctx, r.Route, out)
	if err == nil && resp.StatusCode == http.StatusBadRequest && out.Method == http.MethodGet && strings.Contains(r.Target, "_HLS_msn=") {
		_ = resp.Body.Close() // The number that the player waits for may be another server's.
		out.Target = withoutDirectives(r.Target)
		return f.opts.Caller.Call(ctx, r.Route, out)
	}
	return resp, err
}

// answer is a response, with the URL that it came from if that is not the one asked for.
type answer struct {
	*http.Response
	redirectedTo *url.URL
	server       *upstream.Server
}

// get is call for a response that may be a manifest, whose links depend on where it came from.
func (f *Filler) get(ctx context.Context, r *Request, out upstream.Request) (got answer, err error) {
	out.Redirected = func(u *url.URL) { got.redirectedTo = u }
	out.Answered = func(s *upstream.Server) { got.server = s }
	got.Response, err = f.call(ctx, r, out)
	return got, err
}

// noteUncached counts a response that could not be stored after all, and records why.
func (f *Filler) noteUncached(r *Request, why object.Reason) {
	f.Uncached[why].Add(1)
	f.facts.Record(r.UncachedFact(why))
}

// sleep waits for a time, or until ctx ends.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
