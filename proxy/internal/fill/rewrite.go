package fill

import (
	"bytes"
	"net/http"
	"net/url"
	"strings"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

// keepOnProxy deals with absolute URLs of the origin, which would lead players
// past the cache: it rewrites them if that is allowed, and warns otherwise.
func (f *Filler) keepOnProxy(r *Request, h http.Header, body []byte) []byte {
	for _, base := range r.Route.Bases {
		from, to := []byte(base+strings.TrimPrefix(r.Route.Prefix, r.Route.Mount())+"/"), r.Route.Prefix+"/"
		switch {
		case !bytes.Contains(body, from):
		case f.opts.RewriteURLs:
			body = replaceURLs(body, from, to)
			weakenETag(h)
		default:
			r.Route.WarnedOfBypass.Do(func() {
				f.opts.Logger.Warn("a manifest holds absolute URLs of the origin, so its segments bypass the cache; "+
					"set --rewrite-urls, or have the packager write relative URLs", "manifest", syntax.Path(r.Key), "origin", base)
			})
		}
	}
	return body
}

// replaceURLs replaces from where it starts a URL, and not where it is inside one.
func replaceURLs(body, from []byte, to string) []byte {
	out := make([]byte, 0, len(body))
	for {
		before, after, found := bytes.Cut(body, from)
		out = append(out, before...)
		if !found {
			return out
		}
		if len(out) > 0 && strings.IndexByte("\"'>\n\r\t ", out[len(out)-1]) >= 0 {
			out = append(out, to...)
		} else {
			out = append(out, from...)
		}
		body = after
	}
}

// rebase makes the URLs of a manifest that was reached by a redirect lead where they would have for a player.
func rebase(r *Request, from *url.URL, h http.Header, body []byte) []byte {
	if from == nil {
		return body
	}
	weakenETag(h)
	return segments.Rebase(body, func(reference string) string {
		u, err := from.Parse(reference)
		if err != nil || strings.Contains(syntax.Path(reference), ":/") || u.Host != from.Host || strings.Contains(reference, "{$") {
			return reference
		}
		return r.Route.Reach(r.Key, u)
	})
}
