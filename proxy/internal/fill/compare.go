package fill

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/overload"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// This file reads the origin's answer in a trial, and sets it beside the copy.

// sample asks the origin for as little as will show a difference.
func (t *trial) sample() {
	defer t.end(decide.Finding{})
	f, r := t.filler, t.request
	h := f.plainHeader(r)
	r.PrepareSample(t.copy.Object, h)
	resp, err := f.get(f.opts.Context, r, upstream.Request{Header: h, Need: overload.Need{Spare: t.isAudit}})
	if errors.Is(err, overload.ErrBusy) && t.isAudit {
		return
	}
	if err == nil && decide.RefusesSample(resp.StatusCode) && h.Get("Range") != "" && r.MayAlterRange() {
		_ = resp.Body.Close() // Only its status matters.
		resp, err = f.get(f.opts.Context, r, upstream.Request{Header: f.plainHeader(r)})
	}
	if err != nil {
		t.end(decide.Finding{Outcome: decide.Failed})
		return
	}
	defer resp.Body.Close()
	t.answeredBy.Store(resp.server)
	r.Ignore(t.copy.Kind, resp.StatusCode, resp.Header)
	found := r.CompareHeader(t.copy.Object, resp.StatusCode, resp.Header, resp.ContentLength)
	switch {
	case found.Outcome != decide.Alike || t.copy.Body == nil:
	case t.copy.Kind == segments.Playlist:
		found = f.compareManifest(r, resp, t.copy)
	default:
		found = decide.WithValidators(t.compareSample(resp.Response), t.copy.Object, resp.Header)
	}
	t.end(found)
}

// compareSample compares the start of a response with the copy, where the two overlap.
func (t *trial) compareSample(resp *http.Response) decide.Finding {
	start, _ := t.copy.Extent()
	span, _, _ := httpcache.ParseContentRange(resp.Header.Get("Content-Range")) // It is the whole if there is none.
	offset := span.First - start
	if offset < 0 || offset >= t.copy.Body.Size { // The origin has ignored the range, so the header must do.
		return decide.Finding{Outcome: decide.Same}
	}
	sample, err := io.ReadAll(io.LimitReader(resp.Body, min(decide.SampleSize, t.copy.Body.Size-offset)))
	t.filler.SampledBytes.Add(int64(len(sample)))
	switch same, readable := t.matches(sample, offset); {
	case err != nil, !readable:
		return decide.Finding{Outcome: decide.Failed}
	case !same:
		return decide.OtherBytes
	}
	return decide.Finding{Outcome: decide.Same}
}

// matches reports whether the copy has some bytes at an offset, and whether it could be read.
func (t *trial) matches(data []byte, offset int64) (same, readable bool) {
	if offset+int64(len(data)) > t.copy.Body.Size {
		return false, true
	}
	var own bytes.Buffer
	_, err := t.copy.Body.CopyRange(&own, offset, int64(len(data)))
	return bytes.Equal(own.Bytes(), data), err == nil
}

// compareManifest reads a manifest, and compares it with a copy.
func (f *Filler) compareManifest(r *Request, resp answer, stored store.Entry) decide.Finding {
	room := reservation{store: f.store}
	defer room.release()
	body, complete, err := readWhole(f.opts.Context, resp.Response, &room)
	if f.SampledBytes.Add(int64(len(body))); err != nil || !complete {
		return decide.Finding{Outcome: decide.Failed}
	}
	return f.compareManifests(r, stored, f.keepOnProxy(r, resp.Header, rebase(r, resp.redirectedTo, resp.Header, body)))
}

func (f *Filler) compareManifests(r *Request, stored store.Entry, text []byte) decide.Finding {
	a, b := decide.ManifestVersion{Text: stored.Body.Data}, decide.ManifestVersion{Text: text}
	if stored.Live && !bytes.Equal(a.Text, b.Text) {
		var found decide.Finding
		_ = f.parsers.inTurn(max(len(a.Text), len(b.Text)), func(urls int) error { // One that cannot be read is compared by its text.
			var errA, errB error
			a.Parsed, errA = segments.ParseWithin(upstream.ProxyBase+r.Target, a.Text, r.Now, urls)
			b.Parsed, errB = segments.ParseWithin(upstream.ProxyBase+r.Target, b.Text, r.Now, urls)
			found = decide.CompareManifests(a, b, true)
			return errors.Join(errA, errB)
		})
		return found
	}
	return decide.CompareManifests(a, b, stored.Live)
}

// hear takes the response to the viewer's own request as the second opinion. A manifest has been read by
// now. Any other body is compared as it passes, so that its viewer is not held up.
func (t *trial) hear(resp *http.Response, manifest []byte) {
	r := t.request
	found := r.CompareHeader(t.copy.Object, resp.StatusCode, resp.Header, resp.ContentLength)
	switch {
	case found.Outcome != decide.Alike || t.copy.Body == nil:
		t.end(found)
	case t.copy.Kind == segments.Playlist:
		t.filler.SampledBytes.Add(int64(len(manifest)))
		t.end(t.filler.compareManifests(r, t.copy, manifest))
	case manifest != nil:
		t.end(decide.OtherBytes)
	default:
		t.filler.SampledBytes.Add(max(resp.ContentLength, 0))
		resp.Body = &comparedBody{ReadCloser: resp.Body, trial: t, length: resp.ContentLength}
	}
}

// longestComparison bounds the bytes that are compared of two bodies with one length.
const longestComparison = 256 << 10

// comparedBody ends a trial as soon as the bytes that are read through it settle it.
type comparedBody struct {
	io.ReadCloser
	length int64

	mu sync.Mutex // Close may be called during a Read.
	// trial is nil once it has ended.
	trial  *trial
	offset int64
}

func (b *comparedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.trial == nil {
		return n, err
	}
	data, size := p[:n], b.trial.copy.Body.Size
	// The crowd need not wait for all of a body that has the copy's length.
	enough := b.trial.onlyStart || b.length == size
	if enough {
		size = min(size, longestComparison)
		data = data[:min(int64(n), size-b.offset)]
	}
	same, readable := b.trial.matches(data, b.offset)
	b.offset += int64(len(data))
	switch ended := err == io.EOF || b.offset == b.length || enough && b.offset == size; {
	case !readable:
		b.end(decide.Finding{})
	case !same, ended && b.offset != size:
		b.end(decide.OtherBytes)
	case ended:
		b.end(decide.Finding{Outcome: decide.Same})
	}
	return n, err
}

func (b *comparedBody) Close() error {
	b.mu.Lock()
	b.end(decide.Finding{})
	b.mu.Unlock()
	return b.ReadCloser.Close()
}

func (b *comparedBody) end(found decide.Finding) {
	b.trial.end(found)
	b.trial = nil
}
