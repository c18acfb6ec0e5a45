package proxy

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"mproxy/internal/httpcache"
	"mproxy/internal/syntax"
	"mproxy/segments"
)

// Pseudo-fields in a manifest's vary. An origin may copy a parameter that the key
// ignores into the manifest. If it has, the manifest is only for that value; if
// not, it is for any request with the same parameters.
const (
	varyIgnoredValues = ":values"
	varyIgnoredNames  = ":names"
)

// minCompressed is the smallest manifest worth compressing.
const minCompressed = 2048

// manifestFacts are what a manifest's body says about how to cache it.
type manifestFacts struct {
	live    bool
	refresh time.Duration
	vary    []string
}

func pseudoVary(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name[0] != ':' })
}

// receiveManifest reads a manifest whole before anyone gets it. Its lifetime
// depends on what it says, and its segments must be known before they are asked for.
func (p *Proxy) receiveManifest(f *fetch) (source, error) {
	body, complete, err := readManifest(f)
	if err != nil {
		_ = f.body.Close() // it is already broken
		return source{}, err
	}
	if !complete {
		p.warnOfManifest(f, fmt.Errorf("it is larger than the limit of %d MiB", segments.MaxManifestSize>>20))
		f.body = readCloser{io.MultiReader(bytes.NewReader(body), f.body), f.body}
		d := p.describe(f, segments.Other, nil)
		d.shared = false
		return p.receiveAlone(f, d, false)
	}
	_ = f.body.Close() // it has been read to the end
	plain := f.Response.Get("Content-Encoding") == ""
	if plain {
		body = p.keepOnProxy(f, body)
	}
	facts := p.learn(f, body)
	compress := plain && len(body) >= minCompressed && !httpcache.Judge(f.Exchange).NoTransform
	if compress && !slices.Contains(httpcache.VaryNames(f.Response), "Accept-Encoding") {
		appendMember(f.Response, "Vary", "Accept-Encoding")
	}
	f.length = int64(len(body))
	d := p.describe(f, segments.Playlist, facts)
	if compress {
		d.gzipped = &gzipped{}
	}
	e, id := entry{d.object, p.cache.memory.Adopt(bytes.Clone(body))}, f.piece
	id.block = whole
	result := outcome{originStatus: f.Status}
	if d.shared {
		result.entry = e
	}
	p.cache.conclude(f.seat.flight, result, func() {
		if p.cache.private.Remove(f.seat.id); !d.shared {
			p.cache.private.Add(f.seat.id, struct{}{})
		}
		if d.stored {
			p.cache.forget(id.id())
			p.cache.storeLoose(id.id(), e)
		}
	})
	f.seat.reader.Close()
	return source{entry: e, id: id, own: d.own, tier: TierOrigin, forward: f.forward, originStatus: f.Status, private: !d.shared}, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}

// readManifest reads up to the limit, undoing gzip that the origin insists on.
func readManifest(f *fetch) (body []byte, complete bool, err error) {
	if strings.EqualFold(f.Response.Get("Content-Encoding"), "gzip") {
		plain, err := gzip.NewReader(f.body)
		if err != nil {
			return nil, false, fmt.Errorf("the manifest is not the gzip it claims to be: %w", err)
		}
		f.body, f.length = readCloser{plain, f.body}, -1
		delete(f.Response, "Content-Encoding")
		weakenETag(f.Response)
	}
	if f.length > segments.MaxManifestSize {
		return nil, false, nil
	}
	body, err = io.ReadAll(io.LimitReader(f.body, segments.MaxManifestSize+1))
	return body, len(body) <= segments.MaxManifestSize, err
}

// learn parses a manifest and tells the index. One that cannot be parsed is treated
// as live, so that it is never served long out of date.
func (p *Proxy) learn(f *fetch, body []byte) *manifestFacts {
	facts := &manifestFacts{live: true, refresh: assumedRefresh}
	if embeds(body, f.Ignored) {
		facts.vary = []string{varyIgnoredValues}
	} else if len(p.opts.KeyRules.Ignore) > 0 {
		facts.vary = []string{varyIgnoredNames}
	}
	if len(body) > 1<<20 { // small ones never wait behind a large one
		p.parsing <- struct{}{}
		defer func() { <-p.parsing }()
	}
	m, err := segments.Parse(proxyBase+f.target, body, f.Received)
	if err != nil {
		p.warnOfManifest(f, err)
		return facts
	}
	facts.live, facts.refresh = m.Live, cmp.Or(m.Refresh, assumedRefresh)
	rs := p.live.Load().routes
	src := segments.Source{
		Scope: f.route.scope, Key: f.Key, Requested: f.Requested, Received: f.Received,
		Local: func(url string) (segments.ID, string, bool) {
			host, target := segments.SplitURL(url)
			r := rs.find(f.host, target)
			if r == nil || !strings.HasPrefix(url, proxyBase+"/") && !strings.EqualFold(host, f.host) {
				return 0, "", false
			}
			return r.scope, target, true
		},
	}
	p.cache.mu.Lock()
	defer p.cache.unlock()
	if p.cache.index.Learn(m, src) {
		go p.opts.Logger.Info("a live stream has restarted; its segments will be fetched again", "manifest", syntax.Path(f.Key))
	}
	return facts
}

func (p *Proxy) warnOfManifest(f *fetch, err error) {
	p.count.badManifests.Add(1)
	p.manifestWarnings.Do(func() {
		p.opts.Logger.Warn("cannot read a manifest; it is passed on, and its segments are placed by their URLs", "manifest", syntax.Path(f.Key), "error", err)
	})
}

// embeds reports whether a manifest holds the value of any of some query
// parameters, as a word of its own, in any of the ways it might be encoded.
func embeds(body []byte, params string) bool {
	isWordByte := func(i int) bool {
		return i >= 0 && i < len(body) && ('0' <= body[i] && body[i] <= '9' || 'a' <= body[i]|0x20 && body[i]|0x20 <= 'z')
	}
	const longEnough = 8 // to be no accident, even inside a word
	for param := range strings.SplitSeq(params, "&") {
		_, raw, _ := strings.Cut(param, "=")
		decoded, _ := url.QueryUnescape(raw) // empty if malformed
		for _, value := range [...]string{raw, decoded, url.QueryEscape(decoded), url.QueryEscape(raw)} {
			for at := 0; value != ""; at++ {
				i := bytes.Index(body[at:], []byte(value))
				if i < 0 {
					break
				}
				if at += i; len(value) >= longEnough || !isWordByte(at-1) && !isWordByte(at+len(value)) {
					return true
				}
			}
		}
	}
	return false
}

// compressed returns a manifest's body in gzip.
func (e entry) compressed() []byte {
	e.gzipped.once.Do(func() {
		var b bytes.Buffer
		w, _ := gzip.NewWriterLevel(&b, gzip.BestSpeed) // the level is valid, and a Buffer cannot fail
		_, _ = w.Write(e.body.Data)
		_ = w.Close()
		e.gzipped.data = b.Bytes()
	})
	return e.gzipped.data
}
