package fill

import (
	"io"
	"maps"
	"net/http"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// This file puts small questions to the origin on the side, and records the answers as facts.

const (
	// corsRecheck is how old the origin's answer to a site may be before it is asked again, in the background.
	corsRecheck = time.Minute
	// A site's first hit in a folder waits for that answer no longer than corsPatience and three of the origin's usual delays.
	corsPatience = 400 * time.Millisecond
	varyOrigin   = "Vary: Origin\r\n"
)

// ask has a question put to the origin, unless it is open already. The channel is closed when the answer has been recorded.
func (f *Filler) ask(r *Request, key evidence.Key, question func(detached *Request) []evidence.Fact) <-chan struct{} {
	answered, finish := f.facts.Ask(key)
	if finish != nil {
		detached := r.detach()
		f.opts.Spawn(func() {
			defer finish()
			f.facts.Record(question(detached)...)
		})
	}
	return answered
}

// isPermitted reports whether a request may have an entry. If that is not known yet, it finds out.
func (f *Filler) isPermitted(a *attempt, e store.Entry) bool {
	if permission := a.Permission(e.Object); permission != decide.Unknown {
		return permission == decide.Granted
	}
	f.guessedHits.of(e.Object).Add(1)
	// Only a manifest's body is looked at. Its memory is never reused, so this needs no hold on it.
	select {
	case <-f.ask(a.request, a.OpenKey(), func(r *Request) []evidence.Fact { return f.askAsStranger(r, e) }):
	case <-f.context(a.request).Done():
	}
	a.Now, a.askedOrigin = f.opts.Now(), true
	return a.Permission(e.Object) == decide.Granted
}

// askAsStranger asks without credentials for a manifest, or for the first byte of anything else.
func (f *Filler) askAsStranger(r *Request, e store.Entry) []evidence.Fact {
	o, h := e.Object, f.plainHeader(r)
	maps.DeleteFunc(h, func(name string, _ []string) bool { return decide.IsCredential(name) })
	if o.Kind != segments.Playlist {
		h.Set("Range", "bytes=0-0")
	}
	hits := f.guessedHits.of(o).Load()
	resp, err := f.get(f.opts.Context, r, upstream.Request{Header: h})
	if r.Now = f.opts.Now(); err != nil {
		return []evidence.Fact{r.JudgeStranger(o, 0, false)}
	}
	defer resp.Body.Close()
	if o.Kind == segments.Playlist {
		same := resp.StatusCode == http.StatusOK && e.Body != nil && f.compareManifest(r, resp, e).Outcome == decide.Same
		facts := []evidence.Fact{r.JudgeStranger(o, resp.StatusCode, same)}
		if s := f.State(r); same && s.TestFor(o, false) == decide.SecondOpinion { // The one request serves for both.
			facts = append(facts, s.Conclude(o, decide.Finding{Outcome: decide.Same}, f.guessedHits.of(o).Swap(0) != hits))
		}
		return facts
	}
	length := resp.ContentLength
	if length < 0 && resp.StatusCode == http.StatusOK && 0 <= o.Size && o.Size <= segments.MaxWholeSize {
		length, _ = io.CopyN(io.Discard, resp.Body, o.Size+1) // A body that breaks comes short, and so differs.
	}
	return []evidence.Fact{r.JudgeStranger(o, resp.StatusCode, o.Resembles(resp.Header, length))}
}

// CORS returns the lines that the origin would give a request for an object. The body is stored once, with those of one site.
func (f *Filler) CORS(r *Request, o *object.Object) string {
	switch {
	case o.AnySite || o.Site == r.Site:
		return o.CORS
	case r.Site == "": // No browser checks this reply, but one may use it again for a request that it does check.
		return varyOrigin
	}
	here, anywhere := r.CORSKeys(o)
	now := r.Now.UnixNano()
	answer := f.facts.Get(here, now)
	if now-answer.Since >= int64(corsRecheck) {
		earlier := answer
		answered := f.ask(r, here, func(r *Request) []evidence.Fact { return f.askCORS(r, o, earlier) })
		if !answer.Known() {
			select {
			case <-answered:
			case <-time.After(corsPatience + 3*r.Route.Latency()):
				f.facts.RecordIfNew(r.NoCORSAnswer(here)) // The site's next hits do not wait again.
			}
			answer = f.facts.Get(here, now)
		}
	}
	if !answer.Holds {
		answer = f.facts.Get(anywhere, now)
	}
	if !answer.Holds {
		return varyOrigin
	}
	return answer.Text
}

// askCORS asks the origin for a header alone: with HEAD, or for one byte if it
// refuses that, as it does for a URL signed for GET. A failure leaves the last answer in force.
func (f *Filler) askCORS(r *Request, o *object.Object, last evidence.Fact) []evidence.Fact {
	for _, method := range [...]string{http.MethodHead, http.MethodGet} {
		h := f.plainHeader(r)
		if method == http.MethodGet {
			h.Set("Range", "bytes=0-0")
		}
		resp, err := f.call(f.opts.Context, r, upstream.Request{Method: method, Header: h})
		if err != nil {
			break
		}
		_ = resp.Body.Close() // Only the header is wanted.
		if resp.StatusCode < http.StatusMultipleChoices || resp.StatusCode == o.Status {
			answer := *o
			answer.TakeCORS(resp.Header, r.Site)
			answer.AnySite = false // The answer is recorded for this site, whatever it says of others.
			return r.CORSFacts(&answer)
		}
	}
	here, _ := r.CORSKeys(o)
	failed := r.NoCORSAnswer(here)
	if last.Holds {
		last.Since = failed.Since
		return []evidence.Fact{last}
	}
	return []evidence.Fact{failed}
}
