package rules

import (
	"net/netip"
	"net/url"
	"strings"

	"mproxy/internal/signing"
	"mproxy/internal/syntax"
)

// Request is what rules can see of a request.
type Request struct {
	// Target is the raw path and query. Scheme is "http" or "https".
	Method, Scheme, Host, Target string
	// Header may be nil.
	Header Header
	Client netip.Addr
	// ID and CacheResult are only for placeholders.
	ID, CacheResult string

	// Set.Match works these out. hostName has no port, and path is decoded and normalised.
	hostName, path string
}

// Header gives the lines of a field by its canonical name.
type Header interface {
	Values(canonical string) []string
}

func (r *Request) prepare() {
	r.hostName, r.path = HostName(r.Host), syntax.NormalPath(signing.StripPath(r.Target))
}

// HostName returns a host in lower case, without its port or a final dot.
func HostName(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host = host[:colon]
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

func (r *Request) query() string {
	_, query, _ := strings.Cut(r.Target, "?")
	return query
}

func (r *Request) fields(canonical string) []string {
	if r.Header == nil {
		return nil
	}
	return r.Header.Values(canonical)
}

// parameters returns the decoded values of a query parameter.
func (r *Request) parameters(name string) (values []string) {
	decode := func(text string) string {
		if plain, err := url.QueryUnescape(text); err == nil {
			return plain
		}
		return text
	}
	for param := range strings.SplitSeq(r.query(), "&") {
		if key, value, _ := strings.Cut(param, "="); key != "" && decode(key) == name {
			values = append(values, decode(value))
		}
	}
	return values
}

// cookies returns the values of a cookie. An origin may read either of two with one name, so both are returned.
func (r *Request) cookies(name string) (values []string) {
	for _, line := range r.fields("Cookie") {
		for cookie := range strings.SplitSeq(line, ";") {
			if key, value, _ := strings.Cut(cookie, "="); strings.TrimSpace(key) == name {
				values = append(values, strings.TrimSpace(value))
			}
		}
	}
	return values
}
