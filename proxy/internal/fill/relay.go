package fill

import (
	"io"
	"net/http"

	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
)

// This file has the requests that go to the origin for one viewer, past the cache.

// Relay sends a request on as it is, and returns the response for its viewer alone.
func (f *Filler) Relay(r *Request, why object.Reason) (Source, error) {
	resp, err := f.call(f.context(r), r, upstream.Request{Method: r.Method, Header: f.originHeader(r), Body: r.Body, Length: r.Length, Interim: r.passInterim})
	if err != nil {
		return Source{}, err
	}
	f.Uncached[why].Add(1)
	if why == object.Method && r.Method != http.MethodOptions && r.Method != http.MethodTrace && resp.StatusCode < http.StatusBadRequest {
		f.invalidate(r, resp.Header)
	}
	src := verbatim(r, resp, resp.Body)
	src.Uncached = why
	return src, nil
}

// Upgrade sends a WebSocket handshake on. If the origin agrees, far is the connection to
// it, which closing the source closes too. Otherwise the source is an ordinary response.
func (f *Filler) Upgrade(r *Request) (src Source, far wire.Duplex, err error) {
	h := f.originHeader(r)
	upstream.AskForWebSocket(h)
	resp, err := f.call(f.context(r), r, upstream.Request{Header: h, Interim: r.passInterim})
	if err != nil {
		return Source{}, nil, err
	}
	f.Uncached[object.WebSocket].Add(1)
	src = verbatim(r, resp, resp.Body)
	src.Forward = "bypass"
	far, _ = resp.Body.(wire.Duplex)
	return src, far, nil
}

func verbatim(r *Request, resp *http.Response, body io.ReadCloser) Source {
	r.Ignore(r.Place.Kind, resp.StatusCode, resp.Header)
	o := object.Verbatim(resp.StatusCode, resp.Header, resp.ContentLength, len(r.Rules.CORSOrigins.Value) > 0)
	o.Kind = r.Place.Kind
	return Source{Entry: store.Entry{Object: o}, stream: body, Tier: Origin, Verbatim: true, Private: true}
}

// invalidate drops what an unsafe method may have changed (RFC 9111, section 4.4).
func (f *Filler) invalidate(r *Request, response http.Header) {
	f.store.Invalidate(f.opts.Context, r.Scope, r.Key)
	for _, name := range [...]string{"Location", "Content-Location"} {
		if target, ok := r.Resolve(response.Get(name)); ok {
			f.store.Invalidate(f.opts.Context, r.Scope, r.Rules.KeyRules.Split(target).Key)
		}
	}
}
