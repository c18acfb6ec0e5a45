package decide

import (
	"bytes"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// Manifest is what a manifest's body says about how to cache it.
type Manifest struct {
	// Refresh is how often it may change, or zero if it is finished.
	Refresh time.Duration
	// Vary has the pseudo-fields that it depends on.
	Vary []string
	// Unshared, if set, is why it is good for one reply only.
	Unshared object.Reason
	// Compress is set if viewers who accept gzip get it compressed.
	Compress bool
}

// Description is a response's header, with what may be done with the response.
type Description struct {
	*object.Object
	// Shared is set if other viewers may have it. Uncached is why it may not be stored, or else object.Cached.
	Shared   bool
	Uncached object.Reason
	// Guessed is set if the origin gave no lifetime.
	Guessed bool
	// Received is when the header came, in Unix nanoseconds.
	Received int64
	// Personal are the header lines for the viewer who asked, and nobody else.
	Personal string
}

// Unshare keeps the response from other viewers.
func (d *Description) Unshare(why object.Reason) {
	if d.Shared {
		d.Shared, d.Uncached = false, why
	}
}

// Unstore keeps the response out of the cache.
func (d *Description) Unstore(why object.Reason) {
	if d.Uncached == object.Cached {
		d.Uncached = why
	}
}

// describe applies HTTP's rules to a response, and then the defaults for video. It takes over the header.
func (s *State) describe(r *Response) Description {
	ruled := s.Rules.Response(r.Kind, r.Status)
	h, verdict := r.Response, s.weigh(r, ruled)
	isLive := r.Manifest != nil && r.Manifest.Refresh > 0
	if isLive || s.Place.Live { // A lifetime of seconds cannot depend on the origin's clock being right.
		verdict.Age = verdict.StatedAge
	}
	o := &object.Object{
		Key: s.StoreKey(), Scope: s.Scope, Block: object.Whole, Status: r.Status, Size: r.Size, Kind: r.Kind,
		ETag: h.Get("Etag"), LastModified: h.Get("Last-Modified"), Dated: verdict.Unchanged >= justModified, Upstream: object.TakeField(h, "Cache-Status"),
		Meaning: ruled.Meaning, Live: s.Place.Live, Generation: segments.ID(rand.Uint64()), NeverStale: verdict.NeverStale,
		Requested: r.Requested.UnixNano(), Born: r.Received.UnixNano() - int64(verdict.Age),
	}
	d := Description{Object: o, Shared: true, Guessed: !verdict.Explicit, Received: r.Received.UnixNano()}
	if r.Manifest != nil && r.Manifest.Compress {
		if o.Gzipped = (&object.Gzipped{}); !slices.Contains(httpcache.VaryNames(h), "Accept-Encoding") {
			httpcache.AppendMember(h, "Vary", "Accept-Encoding")
		}
	}
	d.decideSharing(r, verdict)
	s.setLifetime(&d, r, verdict, ruled)
	if r.Unframed {
		d.Unstore(object.Unframed)
	}
	// What is not stored and is no success, such as a 403, may be for this viewer alone. What
	// is missing for a prefetch may be there by the time that a viewer asks.
	if !o.HasContent() && (s.Purpose == ToPrefetch || d.Uncached != object.Cached && !httpcache.IsFailure(r.Status)) {
		d.Unshare(object.Status)
	}
	if s.Place.Kind == segments.Playlist && r.Kind.IsMedia() && o.HasContent() {
		d.Unshare(object.NotMedia)
	}
	s.classify(&d, verdict)
	if (d.Guessed || o.Expires <= r.Received.UnixNano()) && s.Rules.Guess.Value != rules.Trust {
		// Where credentials matter, what a stranger is given, such as a trailer, is not for everyone either.
		open := s.known(s.OpenKey())
		o.Credentialed, o.Referrer = s.credentials() != "" || open.Known() && !open.Holds, s.referrer()
	}
	o.Hints = object.TakeHints(h)
	d.takePersonal(h, s.secrets())
	o.Tags, o.Title, o.Manifest = object.HiddenTags(s.Tags, d.Personal), s.Place.Title, s.Place.Manifest
	if o.Kind == segments.Playlist && o.Title == 0 {
		o.Title = s.Catalogue.With(segments.Hash(syntax.Path(s.Key)))
	}
	s.setVary(o, r)
	o.TakeCORS(h, s.Site)
	delete(h, "Age")
	if isLive {
		d.takeClock(r, verdict)
	}
	if r.Status == http.StatusOK && h.Get("Accept-Ranges") == "" && d.Shared && r.Size >= 0 {
		h.Set("Accept-Ranges", "bytes")
	}
	o.Fields = object.FormatFields(h)
	return d
}

// weigh says what may be done with a response. The operator's word comes before the origin's.
func (w *Want) weigh(r *Response, ruled *rules.Response) httpcache.Verdict {
	if lifetime := ruled.Lifetime; lifetime.IsSet {
		e := r.Exchange
		e.Response = http.Header{"Cache-Control": {"max-age=0"}, "Vary": r.Response["Vary"], "Date": r.Response["Date"], "Last-Modified": r.Response["Last-Modified"]}
		verdict := httpcache.Judge(e)
		verdict.Lifetime, verdict.Age = lifetime.Value, 0
		return verdict
	}
	verdict := httpcache.Judge(r.Exchange)
	if r.Peer != nil && r.Peer.Guessed { // The lifetime in a live manifest's header is the peer's own.
		verdict.Explicit = false
	}
	if w.Rules.OverrideLifetime.Value && r.Kind.IsMedia() && (r.Status == http.StatusOK || r.Status == http.StatusPartialContent) {
		verdict.Explicit, verdict.NeverStale, verdict.Lifetime = false, false, 0
	}
	return verdict
}

// Ignore takes the fields that rules ignore out of a response, and this request's own id, which no other reply may repeat.
func (w *Want) Ignore(kind segments.Kind, status int, h http.Header) {
	for _, name := range w.Rules.Response(kind, status).Ignored {
		delete(h, name)
	}
	if w.ID != "" {
		delete(h, "X-Request-Id")
	}
}

func (d *Description) decideSharing(r *Response, verdict httpcache.Verdict) {
	switch {
	case verdict.Forbidden && r.Request.Get("Authorization") != "":
		d.Unshare(object.Authorization)
	case verdict.Forbidden:
		d.Unshare(object.Forbidden)
	case len(r.Response["Set-Cookie"]) > 0 && !r.Kind.IsMedia():
		// Media is the same whatever cookie a load balancer adds to it. Anything else may
		// have been made for that viewer.
		d.Unshare(object.SetCookie)
	case r.Manifest != nil && r.Manifest.Unshared != object.Cached:
		d.Unshare(r.Manifest.Unshared)
	}
}

// takeClock replaces a live manifest's Date with the offset of the origin's clock.
func (d *Description) takeClock(r *Response, verdict httpcache.Verdict) {
	date, err := http.ParseTime(object.TakeField(r.Response, "Date"))
	d.KeepsTime = err == nil
	if ahead := date.Add(verdict.StatedAge).Sub(r.Received); d.KeepsTime && ahead.Abs() > justModified { // A date has only whole seconds.
		d.ClockAhead = ahead
	}
}

// takePersonal takes out the lines that set a cookie, or that repeat what only this viewer sent.
func (d *Description) takePersonal(h http.Header, secrets []string) {
	personal := http.Header{}
	for name, values := range h {
		if name == "Set-Cookie" || mayEcho(name) && embeds([]byte(strings.Join(values, "\n")), secrets) {
			personal[name] = values
			delete(h, name)
		}
	}
	if len(personal["Location"]) > 0 {
		d.Unshare(object.Personal)
	}
	if embeds([]byte(d.Hints), secrets) {
		d.Hints = ""
	}
	if len(personal) > 0 {
		d.Personal = object.FormatFields(personal)
	}
}

// mayEcho reports whether a field can hold a URL or a token. The rest describe the body,
// and must reach every viewer even if they happen to look like one's token.
func mayEcho(name string) bool {
	switch name {
	case "Content-Location", "Content-Disposition":
		return true
	case "Etag", "Date", "Last-Modified", "Expires", "Age", "Cache-Control", "Vary", "Via", "Accept-Ranges":
		return false
	}
	return !strings.HasPrefix(name, "Content-") && !strings.HasPrefix(name, "Access-Control-")
}

// setVary records which request fields select the response.
func (w *Want) setVary(o *object.Object, r *Response) {
	o.Vary = httpcache.VaryNames(r.Response)
	if o.Kind != segments.Other {
		// A stream's bytes are the same for every site, and for every CMCD value.
		o.Vary = slices.DeleteFunc(o.Vary, func(name string) bool {
			return name == "Origin" || name == "Accept-Encoding" || strings.HasPrefix(name, "Access-Control-") || strings.HasPrefix(name, "Cmcd-")
		})
	}
	if r.Response.Get("Content-Encoding") != "" && !slices.Contains(o.Vary, "Accept-Encoding") {
		o.Vary = append(o.Vary, "Accept-Encoding") // whether or not the origin says so
	}
	if r.Manifest != nil {
		o.Vary = append(o.Vary, r.Manifest.Vary...)
	}
	// An error or a redirect may be the origin's verdict on who asked. A gateway's failure is not.
	if !o.HasContent() && o.Status != http.StatusBadGateway && o.Status != http.StatusGatewayTimeout {
		o.Vary = append(o.Vary, varyIgnoredValues, varyCredentials)
	}
	o.Selector = httpcache.Selector(o.Vary, w.values)
}

// SeemsEndless reports whether a body of unknown length has run for so long that it is taken for a
// channel. That is never so if the origin has given it a lifetime, or the validators of a file.
func (d Description) SeemsEndless(place *segments.Place, now int64) bool {
	return (d.Guessed || d.Expires <= d.Received) && !d.HasValidator() && time.Duration(now-d.Received) > 12*time.Second+2*place.Duration
}

// Finished revises a description now that all of its piece has come.
func (d Description) Finished(body []byte, now int64) Description {
	if d.Size < 0 {
		d.Object = d.At(d.Block)
		// An origin that sends chunks as they are made ends the body when the file is whole.
		d.Size, d.Settled = int64(len(body)), d.Settled || time.Duration(now-d.Received) >= heldFor
	}
	if d.Status == http.StatusOK && d.Block <= 0 && d.isNotWhatItSeems(body) {
		d.Unstore(object.NotMedia)
	}
	if d.Provisional && !d.Settled && d.ETag == "" {
		d.Unstore(object.Growing)
	}
	return d
}

// isNotWhatItSeems reports whether a body shows that its name and type have misled: it is an
// error that was sent as a success, or a manifest whose first bytes came too late to be recognised.
func (d Description) isNotWhatItSeems(body []byte) bool {
	switch kind, _ := segments.Sniff(body); {
	case d.Size == 0:
		return d.Kind.IsMedia()
	case kind != segments.Other:
		return kind == segments.Playlist
	}
	start := bytes.TrimLeft(body[:min(len(body), 512)], "\ufeff \t\r\n")
	isMarkup := bytes.HasPrefix(start, []byte("<")) || bytes.HasPrefix(start, []byte("{"))
	return d.Guessed && d.Kind.IsMedia() && isMarkup && strings.HasPrefix(http.DetectContentType(start), "text/")
}
