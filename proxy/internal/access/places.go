package access

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"mproxy/proxy/internal/rawheader"
)

// place is where in a request a token may be. A cookie named "*" is all of them.
type place struct{ kind, name string }

const inQuery, inCookie, inHeader = "query", "cookie", "header"

// parsePlaces parses places such as query:token. It uses defaults if texts is empty.
func parsePlaces(texts []string, defaults ...string) (places []place, err error) {
	if len(texts) == 0 {
		texts = defaults
	}
	for _, text := range texts {
		kind, name, _ := strings.Cut(text, ":")
		if name == "" || kind != inQuery && kind != inCookie && kind != inHeader {
			return nil, fmt.Errorf("%q is not query:NAME, cookie:NAME or header:NAME", text)
		} else if kind == inHeader {
			name = http.CanonicalHeaderKey(name)
		}
		places = append(places, place{kind, name})
	}
	return places, nil
}

// valueFrom returns the raw value that a request has at this place, or "" if it has none.
func (p place) valueFrom(r *Request) string {
	switch p.kind {
	case inHeader:
		return r.Header.Get(p.name)
	case inQuery:
		_, query, _ := strings.Cut(r.Target, "?")
		return valueIn(query, "&", p.name)
	}
	cookies := strings.Join(r.Header.Values("Cookie"), "; ")
	if p.name == "*" {
		return cookies
	}
	return valueIn(cookies, ";", p.name)
}

// valueIn returns the value of the first name=value pair with the given name. Like nginx, it ignores the name's
// case.
func valueIn(pairs, separator, name string) string {
	for pair := range strings.SplitSeq(pairs, separator) {
		if key, value, found := strings.Cut(strings.TrimSpace(pair), "="); found && strings.EqualFold(key, name) {
			return value
		}
	}
	return ""
}

// firstToken checks the token at each place until one is valid. If that token came in the query, the grant carries
// the token itself, unless check returned a grant that issues passes.
func firstToken(r *Request, places []place, check func(token string) (Grant, error)) (Grant, error) {
	refusal := errMissing
	for _, p := range places {
		token := p.valueFrom(r)
		if token == "" {
			continue
		}
		if p.kind == inCookie && len(token) > 2 && token[0] == '"' && token[len(token)-1] == '"' { // RFC 6265, 4.1.1
			token = token[1 : len(token)-1]
		}
		grant, err := check(token)
		switch {
		case err != nil:
			refusal = err
		case p.kind != inQuery: // the player sends it each time
			return Grant{subject: grant.subject}, nil
		case grant.secret == "":
			return Grant{parameters: p.name + "=" + token, subject: grant.subject}, nil
		default:
			return grant, nil
		}
	}
	return Grant{}, refusal
}

func hasPlace(places []place, kind, name string) bool {
	return slices.ContainsFunc(places, func(p place) bool {
		return p.kind == kind && (strings.EqualFold(p.name, name) || kind == inCookie && p.name == "*")
	})
}

// withoutPairs removes the name=value pairs that match one of the places.
func withoutPairs(pairs, separator string, places []place, kind string) string {
	var kept []string
	for pair := range strings.SplitSeq(pairs, separator) {
		if name, _, _ := strings.Cut(strings.TrimSpace(pair), "="); !hasPlace(places, kind, name) {
			kept = append(kept, pair)
		}
	}
	return strings.Join(kept, separator)
}

func withoutParameters(target string, places []place) string {
	path, query, found := strings.Cut(target, "?")
	if !found {
		return target
	}
	if kept := withoutPairs(query, "&", places, inQuery); kept == query {
		return target
	} else if kept != "" {
		return path + "?" + kept
	}
	return path
}

// withoutReports removes the parameters by which a player reports on its playback or waits for a live playlist. They
// change with each request, and choose no content.
func withoutReports(target string) string {
	path, query, _ := strings.Cut(target, "?")
	all := strings.Split(query, "&")
	count := len(all)
	kept := slices.DeleteFunc(all, func(pair string) bool { return strings.HasPrefix(pair, "CMCD=") || strings.HasPrefix(pair, "_HLS_") })
	if len(kept) == count {
		return target
	}
	return strings.TrimSuffix(path+"?"+strings.Join(kept, "&"), "?")
}

func withoutFields(h rawheader.Header, places []place) rawheader.Header {
	if !slices.ContainsFunc(places, func(p place) bool { return p.kind != inQuery }) {
		return h
	}
	return h.Edit(func(name, value string) (string, bool) {
		if name == "Cookie" {
			value = withoutPairs(value, ";", places, inCookie)
			return value, value != ""
		}
		return value, !hasPlace(places, inHeader, name)
	})
}

// unescaped decodes percent-encoded text. It returns the text unchanged if the encoding is invalid.
func unescaped(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}
