package doctor

import (
	"slices"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/units"
)

// This file has the findings in the origin's headers.

const (
	differs = "They differ between viewers, or could not be shown not to, so no rule should share them."
	forAll  = " Anyone with the URL then gets them, without the origin's check."
)

func (g *group) setsCookie() bool {
	return slices.ContainsFunc(g.fetches, func(f fetch) bool { return f.header.Get("Set-Cookie") != "" })
}

func (e *evidence) cookies() []Finding {
	f := Finding{Kind: "cookies", Problem: "A manifest sets a cookie, so each request for it goes to the origin.",
		Mend: "Have the origin set its cookies on a page, and not on manifests."}
	switch {
	case e.manifests.setsCookie():
	case e.media.setsCookie():
		f.Problem = "Segments set a cookie. They are still cached, but a viewer who gets a hit gets no cookie."
		f.Mend = "Nothing, unless the origin needs the cookie; then have it set on a page."
	default:
		return nil
	}
	if !e.cookieless || e.manifests.setsCookie() && !e.manifests.alike {
		return []Finding{f}
	}
	for _, g := range []*group{&e.manifests, &e.media} {
		if g.setsCookie() {
			f.Rule += e.ignoreRule(g, "Set-Cookie")
		}
	}
	if f.Rule != "" {
		f.Mend = "The title plays the same without it, so it is likely to be a balancer's. Ignore it."
	}
	return []Finding{f}
}

func (e *evidence) varies() (found []Finding) {
	for _, g := range []*group{&e.manifests, &e.media} {
		if len(g.vary) == 0 {
			continue
		}
		f := Finding{Kind: "vary", Problem: g.noun + " vary on " + strings.Join(g.vary, ", ") + ", so viewers would seldom share a copy.", Mend: differs}
		if f.Rule = e.ignoreRule(g, "Vary"); g.alike {
			f.Mend = "They were the same for each value that was tried. Ignore Vary, unless a value that only your viewers have, such as a login, changes them."
		}
		found = append(found, f)
	}
	return found
}

// judge says what a response's lifetime allows. Vary has a finding of its own.
func judge(f fetch) httpcache.Verdict {
	header := f.header.Clone()
	header.Del("Vary")
	return httpcache.Judge(httpcache.Exchange{Response: header, Status: f.status, Requested: time.Now(), Received: time.Now()})
}

func (e *evidence) lifetimes() []Finding {
	short, long := time.Hour, "24h"
	if e.one.live { // A packager that restarts may use its names again.
		short, long = 10*time.Second, "1m"
	}
	switch v := judge(e.one.media[0]); {
	case v.Forbidden:
		f := Finding{Kind: "lifetime", Problem: "Segments are marked private or no-store, so they are never cached.", Mend: differs}
		if f.Rule = e.responseRule(&e.media, "lifetime", "lifetime: "+long); e.media.alike {
			f.Mend = "They were the same for different viewers. If they are not private, give them a lifetime." + forAll
		}
		return []Finding{f}
	case v.Explicit && v.Lifetime < short:
		return []Finding{{"lifetime", "The origin gives segments a lifetime of " + units.Duration(v.Lifetime) + " (max-age, no-cache or Expires), so it would be asked about each again and again.",
			"If a segment never changes under its name, override the lifetime.", []string{"--origin-override-lifetime"}, e.responseRule(&e.media, "lifetime", "lifetime: "+long)}}
	}
	return nil
}

func (e *evidence) manifestLifetimes() []Finding {
	f := Finding{Kind: "manifest-lifetime", Mend: differs}
	for _, m := range e.one.manifests {
		if v := judge(m); v.Forbidden {
			f.Problem = "A manifest is marked private or no-store, so each request for it goes to the origin."
			break
		} else if v.Explicit && v.Lifetime <= 0 {
			f.Problem = "A manifest is marked no-cache or has a lifetime of zero, so each request for it goes to the origin."
		}
	}
	if f.Problem == "" || len(e.queryTokens())+len(e.pathTokens()) > 0 {
		return nil
	}
	// A second is enough to absorb a crowd, and is harmless to a live playlist in the same folder.
	lifetime := time.Second
	if e.one.live && e.one.refresh > 0 {
		lifetime = min(lifetime, e.one.refresh/2)
	}
	if f.Rule = e.responseRule(&e.manifests, "lifetime", "lifetime: "+lifetime.String()); e.manifests.alike {
		f.Mend = "The manifests were the same for different viewers. If they are not private, give them a short lifetime." + forAll
	}
	return []Finding{f}
}

func (e *evidence) validators() []Finding {
	first := e.repeats[0]
	changes := func(field string) bool {
		return slices.ContainsFunc(e.repeats, func(f fetch) bool { return f.header.Get(field) != first.header.Get(field) })
	}
	switch {
	case first.header.Get("Etag") == "" && first.header.Get("Last-Modified") == "":
		return []Finding{{Kind: "validators", Problem: "Segments have no validator, so a stale one is fetched whole again, and a large file cannot be cached in parts.",
			Mend: "Have the origin send ETag or Last-Modified. Meanwhile, a longer media-lifetime helps."}}
	case !changes("Etag"):
		return nil
	}
	f := Finding{Kind: "validators", Problem: "One segment came with different ETags, as from nodes that each make their own, so it would be fetched whole whenever it is stale.",
		Mend: "Give all of the origin's servers the same ETag for the same file."}
	if first.header.Get("Last-Modified") != "" && !changes("Last-Modified") && e.media.alike {
		f.Mend, f.Rule = "Its bytes and its date were the same, so go by those.", e.responseRule(&e.media, "etags", "etags-differ: true")
	}
	return []Finding{f}
}
