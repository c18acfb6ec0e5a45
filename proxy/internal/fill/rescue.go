package fill

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/cespare/xxhash/v2"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/upstream"
)

// This file keeps one crawling connection from holding a piece from everyone.

// usualDuration stands in for that of a segment whose manifest has not been seen, and leastCrawl is the soonest that a fetch is judged.
const usualDuration, leastCrawl = 4 * time.Second, time.Second

// replacement is a second response for the rest of a transfer, which starts at an offset in the whole.
type replacement struct {
	body   io.ReadCloser
	offset int64
}

// watchForCrawling has the rest of the piece asked for again if less than half of it comes in the time that it plays for.
// That happens at most once for a transfer. The function that it returns ends the watch.
func (v *delivery) watchForCrawling() (stop func() bool) {
	place := &v.request.Place
	if v.wasRescued.Load() || !v.d.HasContent() || v.d.Status != http.StatusOK || place.Growing || v.request.MayBeHeld(v.request.mode) || !v.request.MayAlterRange() {
		return func() bool { return false }
	}
	patience, slow, start, end := usualDuration, v.body, v.offset, v.end
	if place.Duration > 0 && v.block == object.Whole {
		patience = max(place.Duration, leastCrawl)
	}
	length := int64(v.flight.Buffer.Capacity())
	return time.AfterFunc(patience, func() {
		if had := v.flight.Buffer.Digest(); had.Known && had.Length < length/2 && v.ctx.Err() == nil && !v.wasRescued.Swap(true) {
			v.rescue(slow, had, httpcache.Range{First: start + had.Length, Last: end - 1})
		}
	}).Stop
}

// rescue opens another response for the rest. If it is of the same body, it takes the place of the slow one.
func (v *delivery) rescue(slow io.Closer, had memstore.Digest, rest httpcache.Range) {
	f, r, h := v.filler, v.request, v.filler.plainHeader(v.request)
	if v.d.HasValidator() && !v.ignoredRange && !v.d.Encoded() {
		h.Set("Range", rest.String())
	} else if v.block != object.Whole {
		return
	}
	out := upstream.Request{Header: h, Choice: upstream.Choice{NewConnection: true}}
	resp, err := f.call(v.ctx, r, out)
	if err != nil {
		return
	}
	context.AfterFunc(v.ctx, func() { _ = resp.Body.Close() }) // Every transfer ends by cancelling its context.
	got, _, _ := httpcache.ParseContentRange(resp.Header.Get("Content-Range"))
	same := resp.StatusCode/100 == 2 && object.WholeSize(resp.Header, resp.ContentLength) == v.d.Size
	if v.d.HasValidator() {
		same = same && got.First <= rest.First && v.d.SameValidator(object.Validators(resp.Header))
	} else if sum := xxhash.New(); same && got.First == 0 {
		// Without a validator, the new response must start with all that has come of the old, which goes on meanwhile.
		had = v.flight.Buffer.Digest()
		got.First, err = io.CopyN(sum, resp.Body, had.Length)
		same = err == nil && had.Known && sum.Sum64() == had.Sum
	} else {
		same = false
	}
	if !same {
		_ = resp.Body.Close() // The slow response is still the only one that fits.
		return
	}
	f.Rescues.Add(1)
	v.replacement.Store(&replacement{resp.Body, got.First})
	_ = slow.Close() // This ends the read that is waiting on it.
}

// takeReplacement goes on with the response that rescue has opened, from where the slow one stopped.
func (t *transfer) takeReplacement(next *replacement) error {
	t.body = next.body
	_, err := io.CopyN(io.Discard, t.body, t.offset-next.offset)
	return err
}
