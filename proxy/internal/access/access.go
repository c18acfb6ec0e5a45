// Package access checks viewers' tokens at the proxy, on both hits and misses, and removes the tokens from
// requests.
package access

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"mproxy/internal/signing"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/rawheader"
	"mproxy/segments"
)

// Rules say who may watch. A request is admitted if any one scheme admits it. If no scheme is set, every request
// is admitted.
type Rules struct {
	// SigningKeys are for mproxy's own signed URLs.
	SigningKeys []string
	JWT         JWT
	SecureLink  SecureLink
	EdgeAuth    EdgeAuth
	Subrequest  Subrequest
}

// These are the reasons for refusing a request. Their texts are sent to the viewer.
var (
	errMissing    = errors.New("the request has no token")
	errInvalid    = errors.New("the token is not valid")
	errExpired    = errors.New("the token has expired, or is not valid yet")
	errOutOfScope = errors.New("the token is for another path or address")
	// ErrUnavailable means that the token could not be checked, which is not the viewer's fault.
	ErrUnavailable = errors.New("the service that admits viewers failed")
)

// Request is what a scheme may look at. Admit takes the tokens out of Target and Header.
type Request struct {
	Method, Host, Target string
	Header               rawheader.Header
	Address              netip.Addr
	Now                  time.Time
	// Title returns the ID of the title that a target without tokens belongs to, and the parts of the target that the
	// cache key ignores. A cached answer applies to that whole title.
	Title func(target string) (title segments.ID, ignored string)

	// strippedTarget is Target without tokens.
	strippedTarget string
}

func (r *Request) path() string { return syntax.Path(r.strippedTarget) }

// scheme checks one kind of token.
type scheme interface {
	check(r *Request) (Grant, error)
	// places returns where in a request the scheme's tokens may be.
	places() []place
}

// Guard applies rules. It is safe for concurrent use.
type Guard struct {
	schemes []namedScheme
	// Tokens at the stripped places are removed from requests. Those at the forwarded places are sent on to the
	// origin.
	stripped, forwarded []place
	signingKeys         []string
	// fields is the answer of Fields.
	fields string
}

// namedScheme is a scheme with the name that Only knows it by.
type namedScheme struct {
	name string
	scheme
}

// New returns the guard for some rules, or nil if they admit everyone. It makes no network requests. A query
// parameter for which forwards returns true stays in the target.
func New(rules *Rules, keySets *KeySets, forwards func(parameter string) bool) (*Guard, error) {
	g := &Guard{signingKeys: rules.SigningKeys}
	var errs []error
	add := func(name string, s scheme, err error) {
		if errs = append(errs, err); err != nil {
			return
		}
		g.schemes = append(g.schemes, namedScheme{name, s})
		for _, p := range s.places() {
			if p.kind == inHeader && p.name != "Authorization" {
				g.fields += ", " + p.name
			}
			if p.kind == inQuery || name != "auth-request" || !rules.Subrequest.Forward {
				g.stripped = append(g.stripped, p)
			}
		}
	}
	if len(rules.SigningKeys) > 0 {
		add("signed-url", signedURLScheme(rules.SigningKeys), nil)
	}
	if rules.JWT.isSet() {
		s, err := newJWT(rules.JWT, keySets)
		add("jwt", s, err)
	}
	if rules.SecureLink.Expression != "" {
		s, err := newSecureLink(rules.SecureLink)
		add("secure-link", s, err)
		add("secure-link", passScheme{[]string{rules.SecureLink.Expression}, s}, nil)
	}
	if len(rules.EdgeAuth.Keys) > 0 {
		s, err := newEdgeAuth(rules.EdgeAuth)
		add("edgeauth", s, err)
		add("edgeauth", passScheme{secrets: rules.EdgeAuth.Keys}, nil)
	}
	if rules.Subrequest.URL != "" {
		s, err := newSubrequest(rules.Subrequest)
		add("auth-request", s, err)
	}
	if err := errors.Join(errs...); err != nil || len(g.schemes) == 0 {
		return nil, err
	}
	stays := func(p place) bool { return p.kind == inQuery && forwards(p.name) }
	g.forwarded = slices.DeleteFunc(slices.Clone(g.stripped), func(p place) bool { return !stays(p) })
	g.stripped = slices.DeleteFunc(g.stripped, stays)
	return g, nil
}

// Only returns a guard that admits by just the named schemes, and by the passes that they issue, but still strips all
// of g's tokens. The single name "none" admits everyone, and on a nil guard gives nil.
func (g *Guard) Only(schemes []string) (*Guard, error) {
	const names = "signed-url, jwt, secure-link, edgeauth, auth-request"
	switch {
	case len(schemes) == 0:
		return nil, errors.New("no scheme is named; give none, or some of " + names)
	case len(schemes) > 1 && slices.Contains(schemes, "none"):
		return nil, errors.New("none admits everyone, and cannot be listed with other schemes")
	}
	for _, name := range schemes {
		switch {
		case name == "none":
		case !slices.Contains(strings.Split(names, ", "), name):
			return nil, fmt.Errorf("%q is not a scheme; give none, or some of %s", name, names)
		case g == nil || !slices.ContainsFunc(g.schemes, func(s namedScheme) bool { return s.name == name }):
			return nil, fmt.Errorf("the scheme %s is not configured for this origin", name)
		}
	}
	if g == nil {
		return g, nil
	}
	only := *g
	only.schemes = slices.DeleteFunc(slices.Clone(g.schemes), func(s namedScheme) bool { return !slices.Contains(schemes, s.name) })
	return &only, nil
}

// IsOpen reports whether a guard admits everyone. A nil guard does.
func (g *Guard) IsOpen() bool { return g == nil || len(g.schemes) == 0 }

// Fields returns ", NAME" for each header that may have a token. A nil guard has none.
func (g *Guard) Fields() string {
	if g == nil {
		return ""
	}
	return g.fields
}

// StripForwarded returns a target without the tokens that Strip leaves for the origin.
func (g *Guard) StripForwarded(target string) string {
	if g == nil {
		return target
	}
	return withoutParameters(target, g.forwarded)
}

// TakesPathToken reports whether a path may start with a token. It is false for a nil guard.
func (g *Guard) TakesPathToken() bool { return g != nil && len(g.signingKeys) > 0 }

// Strip returns a target without its tokens. A nil guard leaves it as it is.
func (g *Guard) Strip(target string) string {
	if g == nil {
		return target
	} else if g.TakesPathToken() {
		target = signing.StripPath(target)
	}
	return withoutParameters(target, g.stripped)
}

// Admit checks a request, and takes its tokens out whatever the outcome. A nil guard admits everyone.
func (g *Guard) Admit(r *Request) (grant Grant, err error) {
	if g == nil {
		return Grant{}, nil
	}
	r.strippedTarget = g.Strip(r.Target)
	var refusal error
	for _, s := range g.schemes {
		if grant, err = s.check(r); err == nil {
			break
		} else if refusal == nil || weight(err) > weight(refusal) {
			refusal = err
		}
	}
	r.Target, r.Header = r.strippedTarget, withoutFields(r.Header, g.stripped)
	if err != nil {
		return Grant{}, cmp.Or(refusal, err)
	}
	return grant, nil
}

// weight ranks refusals, so that a viewer whom every scheme refuses gets the most useful one.
func weight(refusal error) int {
	switch _, challenges := errors.AsType[*UnauthorizedError](refusal); {
	case errors.Is(refusal, ErrUnavailable):
		return 3
	case challenges:
		return 2
	case errors.Is(refusal, errMissing):
		return 0
	}
	return 1
}

// signedURLScheme checks mproxy's own signed URLs. Its elements are the signing keys.
type signedURLScheme []string

func (signedURLScheme) places() []place { return []place{{inQuery, signing.Parameter}} }

func (s signedURLScheme) check(r *Request) (Grant, error) {
	token, inPath := signing.TokenIn(r.Target)
	if token == "" {
		return Grant{}, errMissing
	}
	if _, err := signing.Verify(r.Target, s, r.Now); err != nil || inPath {
		return Grant{}, err
	}
	return Grant{parameters: signing.Parameter + "=" + token}, nil
}

// claimCovers reports whether a path equals the claim or lies in the claim's folder. A claim that ends in "*"
// covers every path that starts with the text before that.
func claimCovers(claim, path string) bool {
	if prefix, wild := strings.CutSuffix(claim, "*"); wild {
		return strings.HasPrefix(path, prefix)
	}
	return signing.Covers(claim, path)
}

func checkURL(setting, text string) error {
	if u, err := url.Parse(text); err != nil || u.Host == "" || !syntax.HasSoundPort(u) || u.Scheme != "http" && u.Scheme != "https" {
		return fmt.Errorf("%s: %q is not a URL such as https://auth.example.com/path", setting, text)
	}
	return nil
}
