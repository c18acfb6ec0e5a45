package upstream

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"sync"
	"sync/atomic"
)

// maxInterim bounds the 1xx responses before a final one.
const maxInterim = 16

var (
	errDropped     = errors.New("the origin closed the connection without an answer")
	errManyInterim = errors.New("the origin sent too many 1xx responses")
)

// trace follows one request through net/http.
type trace struct {
	request *Request
	sent    atomic.Int32

	mu      sync.Mutex
	interim int
	ended   bool
}

type traceKey struct{}

func (t *trace) attach(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(context.WithValue(ctx, traceKey{}, t), &httptrace.ClientTrace{
		WroteHeaders: func() { t.sent.Add(1) }, Got1xxResponse: t.gotInterim,
	})
}

// refuseRetry is a Transport.Proxy function that never selects a proxy. net/http calls it before each attempt,
// which makes it the only place to stop a dropped request from being resent on every idle connection in turn.
func refuseRetry(r *http.Request) (*url.URL, error) {
	t, _ := r.Context().Value(traceKey{}).(*trace)
	// net/http retries an unsafe request only if none of it was sent, so allow that once.
	if sent := t.sent.Load(); sent > 1 || sent > 0 && t.request.safe() {
		return nil, errDropped
	}
	return nil, nil
}

// gotInterim runs on a goroutine of net/http's, which may outlast a request that has timed out.
func (t *trace) gotInterim(status int, h textproto.MIMEHeader) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.interim++
	if t.interim > maxInterim {
		return errManyInterim
	}
	if t.request.Interim != nil && !t.ended && status != http.StatusContinue { // the proxy sends its own 100 Continue
		t.request.Interim(status, http.Header(h))
	}
	return nil
}

func (t *trace) end() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ended = true
}
