package upstream

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

const maxRedirects = 5

var errTooManyRedirects = errors.New("the origin redirects more than 5 times")

// mayFollow reports whether a URL's host is listed in RedirectHosts.
func (c *client) mayFollow(u *url.URL) bool {
	host := strings.ToLower(u.Host)
	if u.Scheme != "http" && u.Scheme != "https" || u.User != nil {
		return false
	}
	if u.Port() == "" || u.Port() == map[string]string{"http": "80", "https": "443"}[u.Scheme] {
		host = strings.ToLower(u.Hostname())
	}
	return slices.ContainsFunc(c.origin.RedirectHosts, func(listed string) bool {
		listed = strings.ToLower(listed)
		return listed == host || strings.EqualFold(listed, u.Host) || strings.HasPrefix(listed, "*.") && strings.HasSuffix(host, listed[1:])
	})
}

// follow follows redirects, starting from resp, for as long as they lead to a listed host.
func (c *client) follow(ctx context.Context, resp *http.Response, r *Request) (_ *http.Response, err error) {
	from := resp.Request.URL
	for hops := 0; slices.Contains([]int{301, 302, 303, 307, 308}, resp.StatusCode); hops++ {
		to, bad := absolute(from).Parse(resp.Header.Get("Location"))
		if bad != nil || !c.mayFollow(to) || from.Scheme == "https" && to.Scheme != "https" {
			if hops > 0 && bad == nil { // the viewer would resolve it against the wrong URL
				resp.Header.Set("Location", to.String())
			}
			break
		}
		_ = resp.Body.Close() // a redirect's body is not needed
		if hops == maxRedirects {
			return nil, errTooManyRedirects
		}
		if resp, err = c.sendTo(ctx, to, r); err != nil {
			return nil, err
		}
		from = to
		resp.Header.Set(finalURLField, to.String())
	}
	return resp, nil
}

// absolute turns a URL from urlFor into one that references can be resolved against.
func absolute(u *url.URL) *url.URL {
	if parsed, err := url.Parse(u.Scheme + "://" + u.Host + u.RequestURI()); err == nil {
		return parsed
	}
	return u
}

// sendTo requests a URL. Credentials are sent only if the URL is the origin's own.
func (c *client) sendTo(ctx context.Context, u *url.URL, r *Request) (*http.Response, error) {
	if c.bucket == nil && slices.ContainsFunc(c.servers, func(s *Server) bool { return s.url.Scheme == u.Scheme && s.url.Host == u.Host }) {
		return c.roundTrip(ctx, c.transports().pooled, c.originRequest(u, r), r, nil)
	}
	resp, err := c.roundTrip(ctx, c.transports().otherHosts, &http.Request{Method: r.Method, URL: u, Header: onlyFields(r.Header, Harmless...)}, r, nil)
	if err == nil {
		resp.Header.Del("Set-Cookie") // it would be set for this proxy's name
	}
	return resp, err
}

// finalURLField is an internal header field that carries the URL that redirects led to. No valid field has such a
// name.
const finalURLField = ":final"

// takeFinalURL removes finalURLField from a header and returns its URL, or nil if there is none.
func takeFinalURL(h http.Header) *url.URL {
	text := h.Get(finalURLField)
	delete(h, finalURLField)
	if u, err := url.Parse(text); text != "" && err == nil {
		return u
	}
	return nil
}
