package proxy

import (
	"bytes"
	"strings"

	"mproxy/internal/syntax"
)

// keepOnProxy deals with absolute URLs of the origin, which would lead players
// past the cache: it rewrites them if that is allowed, and warns otherwise.
func (p *Proxy) keepOnProxy(f *fetch, body []byte) []byte {
	for _, base := range f.route.bases {
		from, to := []byte(base+strings.TrimPrefix(f.route.Prefix, f.route.mount())+"/"), f.route.Prefix+"/"
		switch {
		case !bytes.Contains(body, from):
		case p.opts.RewriteURLs:
			body = replaceURLs(body, from, to)
			weakenETag(f.Response)
		default:
			f.route.warnedOfBypass.Do(func() {
				p.opts.Logger.Warn("a manifest holds absolute URLs of the origin, so its segments bypass the cache; "+
					"set --rewrite-urls, or have the packager write relative URLs", "manifest", syntax.Path(f.Key), "origin", base)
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
		if out = append(out, before...); !found {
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
