package upstream

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"mproxy/internal/descriptors"
	"mproxy/internal/httpcache"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/wire"
)

// LatencyBounds are the upper bounds of the buckets in Counters.Latency.
var LatencyBounds = [...]time.Duration{
	5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond,
	250 * time.Millisecond, 500 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second,
}

// Counters are running totals of the requests to all origins.
type Counters struct {
	Requests, Failures, Bytes atomic.Int64
	// Time is the total wait for headers, and Latency counts those within each bound.
	Time    atomic.Int64
	Latency [len(LatencyBounds)]atomic.Int64
}

// Totals are the running totals of one origin.
type Totals struct {
	// Requests counts the requests sent to the origin, and Failures those that failed. Replies counts the replies
	// to its viewers, and Refused the viewers' requests that had no valid token.
	Requests, Failures, Replies, Refused atomic.Int64
	FetchedBytes, ServedBytes            atomic.Int64
}

// Caller sends requests along routes, and counts them.
type Caller struct {
	Counters
	log      *slog.Logger
	warnings rate.Sometimes
	totals   sync.Map
}

// NewCaller returns a caller that logs failures at a limited rate.
func NewCaller(log *slog.Logger) *Caller {
	return &Caller{log: log, warnings: rate.Sometimes{Interval: 10 * time.Second}}
}

// Totals returns the totals of the named origin.
func (c *Caller) Totals(name string) *Totals {
	value, _ := c.totals.LoadOrStore(name, &Totals{})
	totals, _ := value.(*Totals)
	return totals
}

// Call sends a request for a viewer's target, and prepares the response's header for forwarding.
func (c *Caller) Call(ctx context.Context, route *Route, r Request) (*http.Response, error) {
	r.Target = route.toOrigin(r.Target)
	start := time.Now()
	resp, err := route.client.do(ctx, &r)
	latency := time.Since(start)
	r.Trace.record(r.server, resp, latency)
	if descriptors.IsShortage(err) {
		c.warnings.Do(func() { c.log.Warn("no descriptor is left for a fetch; raise the limit on open files", "error", err) })
	}
	if route.client.isNoFaultOfTheOrigin(ctx, &r, err, latency) {
		return nil, err
	}
	failed := err != nil || httpcache.IsFailure(resp.StatusCode) || resp.Header[refusedField] != nil
	c.count(latency, failed)
	if route.Totals.Requests.Add(1); failed {
		route.Totals.Failures.Add(1)
	}
	if err != nil {
		c.warnings.Do(func() { c.log.Warn("the origin failed", "origin", route.URL, "error", err) })
		return nil, err
	} else if failed || route.S3Region != "" && (resp.StatusCode == http.StatusForbidden || resp.StatusCode == http.StatusBadRequest) {
		c.warnings.Do(func() {
			c.log.Warn("the origin answered with an error", "origin", route.URL, "status", resp.StatusCode, "path", syntax.Path(r.Target), "cause", cmp.Or(resp.Header.Get(causeField), http.StatusText(resp.StatusCode)))
		})
	}
	delete(resp.Header, causeField)
	delete(resp.Header, refusedField)
	if final := takeFinalURL(resp.Header); final != nil && r.Redirected != nil {
		r.Redirected(final)
	}
	if r.Answered != nil {
		r.Answered(r.answeredBy)
	}
	if !r.Held && r.Body == nil {
		route.recordLatency(latency)
	}
	counted := &countedBody{resp.Body, &c.Bytes, &route.Totals.FetchedBytes}
	if far, upgraded := resp.Body.(wire.Duplex); upgraded {
		resp.Body = countedTunnel{far, counted}
	} else {
		resp.Body = counted
	}
	h := resp.Header
	httpcache.StripHopByHop(h)
	delete(h, "Content-Length")
	delete(h, peers.Field)
	httpcache.AppendMember(h, "Via", OwnVia)
	if h.Get("Date") == "" { // RFC 9110, section 6.6.1
		h.Set("Date", route.client.opts.Now().UTC().Format(http.TimeFormat))
	}
	if target, ok := route.FromOrigin(h.Get("Location")); ok {
		h.Set("Location", target)
	}
	return resp, nil
}

// Outcome is how a request to an origin went. Its Status is zero if there was no response.
type Outcome struct {
	Server string
	Status int
	// Wait is the time until the header came.
	Wait time.Duration
}

// Trace has the outcome of the first request that was made for a viewer, or of the first to succeed.
type Trace struct{ atomic.Pointer[Outcome] }

func (t *Trace) record(server string, resp *http.Response, wait time.Duration) {
	if t == nil || t.Load() != nil && t.Load().Status/100 == 2 {
		return
	}
	outcome := &Outcome{Server: server, Wait: wait}
	if resp != nil {
		outcome.Status = resp.StatusCode
	}
	t.Store(outcome)
}

// OwnVia is this proxy's member of a response's Via.
const OwnVia = "1.1 mproxy"

func (c *Counters) count(latency time.Duration, failed bool) {
	c.Requests.Add(1)
	c.Time.Add(int64(latency))
	if failed {
		c.Failures.Add(1)
	}
	for i, bound := range LatencyBounds {
		if latency <= bound {
			c.Latency[i].Add(1)
		}
	}
}

// Latency returns a moving average of the wait for the origin's response header.
func (r *Route) Latency() time.Duration { return time.Duration(r.latency.Load()) }

func (r *Route) recordLatency(latency time.Duration) {
	const weight = 8
	if usual := r.Latency(); usual > 0 {
		latency = usual + (latency-usual)/weight
	}
	r.latency.Store(int64(latency))
}

// countedBody adds what is read from it to the counters of all origins and of its own.
type countedBody struct {
	io.ReadCloser
	total, own *atomic.Int64
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.total.Add(int64(n))
	b.own.Add(int64(n))
	return n, err
}
