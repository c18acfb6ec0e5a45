package fill

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/upstream"
)

// This file keeps one crawling connection, or a peer that dies, from holding a piece from everyone.

// usualDuration stands in for that of a segment whose manifest has not been seen, and leastCrawl is the soonest that a fetch is judged.
const usualDuration, leastCrawl = 4 * time.Second, time.Second

// replacement is a second response for the rest of a transfer, which starts at an offset in the whole.
type replacement struct {
	body   io.ReadCloser
	offset int64
}

// watchForCrawling looks at the piece each time that it could have been played. If the rest would take longer than that
// again at the latest pace, it is asked for anew, at most once for a transfer. The function that it returns ends the watch.
func (v *delivery) watchForCrawling() (stop func()) {
	place := &v.request.Place
	if v.wasRescued.Load() || !v.d.HasContent() || v.d.Status != http.StatusOK || place.Growing || v.request.MayBeHeld(v.request.mode) || !v.request.MayAlterRange() {
		return func() {}
	}
	patience, slow, start, end := usualDuration, v.body, v.offset, v.end
	if place.Duration > 0 && v.block == object.Whole {
		patience = max(place.Duration, leastCrawl)
	}
	length, before := int64(v.flight.Buffer.Capacity()), int64(0)
	if end >= 0 {
		length = min(length, end-start)
	}
	watch, cancel := context.WithCancel(v.ctx)
	first := time.AfterFunc(patience, func() {
		for ; watch.Err() == nil; sleep(watch, patience) {
			had := v.flight.Buffer.Digest()
			if had.Known && length-had.Length > had.Length-before && !v.wasRescued.Swap(true) {
				rest := httpcache.Range{First: start + had.Length, Last: end - 1}
				_ = slices.ContainsFunc(v.rescuers(), func(s *upstream.Server) bool { return watch.Err() != nil || v.rescue(s, slow, rest) })
				return
			}
			before = had.Length
		}
	})
	return func() {
		first.Stop()
		cancel()
	}
}

// Read reads on in the transfer. If a peer breaks off a body of known length, the origin is asked for the rest.
func (v *delivery) Read(p []byte) (int, error) {
	n, err := v.transfer.Read(p)
	if err == nil || !v.fromPeer || v.offset >= v.end || v.block != object.Whole || v.d.Status != http.StatusOK || v.ctx.Err() != nil || !v.request.MayAlterRange() {
		return n, err
	}
	if v.fromPeer = false; !v.rescue(nil, v.body, httpcache.Range{First: v.offset, Last: v.end - 1}) {
		return n, err
	}
	return n, v.takeReplacement(v.replacement.Swap(nil))
}

// rescuers returns the servers to ask for the rest: another that is up, if there is one, and then the same.
func (v *delivery) rescuers() []*upstream.Server {
	for _, s := range v.request.Route.Preference(v.request.Target) {
		// Only a strong ETag shows that two servers have the same bytes, and a live stream keeps to its own packager.
		if s != v.server && !s.IsDown() && strings.HasPrefix(v.d.ETag, `"`) && !v.request.Place.Live {
			return []*upstream.Server{s, v.server}
		}
	}
	return []*upstream.Server{v.server}
}

// rescue opens another response for the rest. If it is of the same body, it takes the place of the slow one, and rescue reports true.
func (v *delivery) rescue(from *upstream.Server, slow io.Closer, rest httpcache.Range) bool {
	f, r, h := v.filler, v.request, v.filler.plainHeader(v.request)
	if v.d.HasValidator() && !v.ignoredRange && !v.d.Encoded() {
		h.Set("Range", rest.String())
	} else if v.block != object.Whole {
		return false
	}
	out := upstream.Request{Header: h, Choice: upstream.Only(from)}
	if out.NewConnection = true; from == nil { // The response came from a peer, or from a host that the origin redirected to.
		out.MayAsk = nil
	}
	resp, err := f.call(v.ctx, r, out)
	if err != nil {
		return false
	}
	context.AfterFunc(v.ctx, func() { _ = resp.Body.Close() }) // Every transfer ends by cancelling its context.
	got, _, _ := httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	same := resp.StatusCode/100 == 2 && object.WholeSize(resp.Header, resp.ContentLength) == v.d.Size
	if v.d.HasValidator() {
		same = same && got.First <= rest.First && v.d.SameValidator(object.Validators(resp.Header))
	} else if sum := xxhash.New(); same && got.First == 0 {
		// Without a validator, the new response must start with all that has come of the old, which goes on meanwhile.
		had := v.flight.Buffer.Digest()
		got.First, err = io.CopyN(sum, resp.Body, had.Length)
		same = err == nil && had.Known && sum.Sum64() == had.Sum
	} else {
		same = false
	}
	if !same {
		_ = resp.Body.Close() // The slow response is still the only one that fits.
		return false
	}
	f.Rescues.Add(1)
	v.replacement.Store(&replacement{resp.Body, got.First})
	_ = slow.Close() // This ends the read that is waiting on it.
	return true
}

// takeReplacement goes on with the response that rescue has opened, from where the slow one stopped.
func (t *transfer) takeReplacement(next *replacement) error {
	t.body = next.body
	_, err := io.CopyN(io.Discard, t.body, t.offset-next.offset)
	return err
}
