package proxy

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"mproxy/internal/signing"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/access"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/rawheader"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// Access says who may watch. A request that any one scheme admits is admitted, and with no scheme all are.
type Access = access.Rules

// route finds a target's route, past any token of mproxy's own that leads its path.
func (r *reloadable) route(host, target string) *upstream.Route {
	if strings.HasPrefix(target, signing.PathMark) {
		if route := r.routes.Find(host, signing.StripPath(target)); route != nil && route.Guard.TakesPathToken() {
			return route
		}
	}
	return r.routes.Find(host, target)
}

// evades reports whether a target spells a guarded route's prefix so that it misses that route, as
// "//paid" or "/%70aid" does, though an origin may read it as the same path.
func (r *reloadable) evades(x *exchange) bool {
	if len(r.guardedPrefixes) == 0 || x.Rules.Origin.Value != "" {
		return false
	}
	path := strings.ToLower(syntax.NormalPath(x.Route.Guard.Strip(x.matches.Target))) + "/"
	return slices.ContainsFunc(r.guardedPrefixes, func(guarded *upstream.Route) bool {
		return len(guarded.Prefix) > len(x.Route.Prefix) && strings.HasPrefix(path, strings.ToLower(guarded.Prefix)+"/") && r.routes.Find(x.Host, guarded.Prefix) == guarded
	})
}

// admit checks a request's token and takes it out, or returns the status that refuses it.
func (p *Proxy) admit(x *exchange) (status int, problem string) {
	route := x.Route
	if x.isPreflight() { // it never has the credentials that it asks about
		x.Target = route.Guard.Strip(x.Target)
		return 0, ""
	}
	r := access.Request{
		Method: x.Method, Host: x.Host, Target: x.Target, Header: x.Header, Address: x.Address, Now: x.start,
		Title: func(target string) (segments.ID, string) {
			t := x.Rules.KeyRules.Split(target)
			return p.store.Family(route.Scope, t.Key), t.Ignored
		},
	}
	var err error
	x.grant, err = x.guard.Admit(&r)
	x.Target, x.Header = r.Target, r.Header
	switch {
	case err == nil:
		return 0, ""
	case errors.Is(err, access.ErrUnavailable):
		p.guardWarnings.Do(func() { p.opts.Logger.Warn("viewers are being refused", "error", err) })
		return http.StatusServiceUnavailable, access.ErrUnavailable.Error()
	}
	route.Totals.Refused.Add(1)
	if unauthorized, ok := errors.AsType[*access.UnauthorizedError](err); ok {
		x.challenges = unauthorized.Challenges
		return http.StatusUnauthorized, err.Error()
	}
	return http.StatusForbidden, err.Error()
}

// anonymous leaves only the fields that a bucket is sent, so that no other can stand in the way of sharing.
func anonymous(name, value string) (string, bool) {
	return value, slices.Contains(upstream.Harmless, name)
}

func (x *exchange) asked() access.Asked {
	path := syntax.Path(x.seen.Target)
	base, err := url.Parse(upstream.ProxyBase + path)
	if err != nil { // its escapes are not sound, so it is taken as it is
		base, _ = url.Parse(upstream.ProxyBase)
		base.Path = path
	}
	return access.Asked{Base: base, Host: x.Host}
}

// carry gives a viewer a manifest of its own, whose URLs have its token. The stored one never has any.
// It reports false if there is no memory for that.
func (x *exchange) carry(filler *fill.Filler, src *fill.Source) bool {
	if src.Kind != segments.Playlist || src.Status != http.StatusOK || src.Body == nil || src.Body.Data == nil || src.Encoded() {
		return true
	}
	body, own := filler.OwnCopy(src.Body.Size, func() []byte { return x.grant.Carry(src.Body.Data, x.asked()) }), *src.Object
	if src.Close(); body == nil {
		return false
	}
	own.Size, own.ETag, own.LastModified = body.Size, "", ""
	if own.Gzipped != nil {
		own.Gzipped = &object.Gzipped{}
	}
	src.Object, src.Body, x.hasToken = &own, body, true
	return true
}

// personalFields has a redirect carry the viewer's token too, and keeps caches from sharing a reply that has one.
func (x *exchange) personalFields(status int) {
	// A pass is not given for a place that the viewer's query may have chosen.
	redirects := status/100 == 3 && status != http.StatusNotModified && (!x.grant.IssuesPasses() || !strings.Contains(x.Target, "?"))
	if !x.hasToken && !redirects {
		return
	}
	own := rawheader.Header(x.fields).Edit(func(name, value string) (string, bool) {
		if name == "Location" {
			return x.grant.AddTo(value, x.asked()), true
		}
		return value, !slices.Contains([]string{"Etag", "Last-Modified", "Expires", "Surrogate-Control"}, name) && !strings.HasSuffix(name, "Cache-Control")
	})
	x.fields = append(x.fields[:0], own...)
	x.field("Cache-Control", "private, no-cache")
}
