package access

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"
)

// Subrequest configures admission by asking the operator's own service, as nginx's auth_request does. A 2xx
// response admits the request, a 401 or 403 refuses it, and anything else is a failure of the service.
type Subrequest struct {
	URL string
	// From lists the credentials that are sent: by default query:token, cookie:* and header:Authorization.
	From []string
	// Lifetime is how long an admission holds for a credential and a title. It is a minute by default.
	Lifetime time.Duration
}

const (
	maxCachedAnswers, refusalLifetime = 100_000, 2 * time.Second
	subrequestTimeout                 = 5 * time.Second
)

type subrequest struct {
	Subrequest
	from    []place
	client  http.Client
	answers *lru.Cache[string, answer]
	asking  singleflight.Group
}

type answer struct {
	until   time.Time
	refusal error
}

func newSubrequest(settings Subrequest) (s *subrequest, err error) {
	if err := checkURL("auth-request", settings.URL); err != nil {
		return nil, err
	}
	s = &subrequest{Subrequest: settings, client: http.Client{
		Timeout: subrequestTimeout, Transport: &http.Transport{MaxIdleConnsPerHost: 64, MaxConnsPerHost: 256, IdleConnTimeout: time.Minute},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	s.answers, _ = lru.New[string, answer](maxCachedAnswers) // the size is valid
	s.from, err = parsePlaces(s.From, "query:token", "cookie:*", "header:Authorization")
	return s, err
}

func (s *subrequest) places() []place { return s.from }

func (s *subrequest) check(r *Request) (Grant, error) {
	var parameters []string
	// The service is told the address and the method, so its answer may depend on them.
	identity := fmt.Appendf(nil, "%d %s %s %s", r.Title(r.strippedTarget), r.Address, r.Method, r.Host)
	for _, p := range s.from {
		value := p.valueFrom(r)
		if identity = append(append(identity, '\n'), value...); p.kind == inQuery && value != "" {
			parameters = append(parameters, p.name+"="+value)
		}
	}
	sum, grant := sha256.Sum256(identity), Grant{parameters: strings.Join(parameters, "&")}
	key := string(sum[:])
	if a, known := s.answers.Get(key); known && r.Now.Before(a.until) {
		return grant, a.refusal
	}
	_, err, _ := s.asking.Do(key, func() (any, error) {
		a := answer{r.Now.Add(cmp.Or(s.Lifetime, time.Minute)), s.ask(r, grant.parameters)}
		if a.refusal != nil {
			a.until = r.Now.Add(refusalLifetime)
		}
		s.answers.Add(key, a)
		return nil, a.refusal
	})
	return grant, err
}

func (s *subrequest) ask(r *Request, parameters string) error {
	req, err := http.NewRequestWithContext(context.Background(), http.MethodGet, s.URL, nil)
	if err != nil {
		return ErrUnavailable
	}
	req.URL.RawQuery = strings.Trim(req.URL.RawQuery+"&"+parameters, "&")
	req.Header = http.Header{
		"X-Original-Uri": {r.Target}, "X-Original-Method": {r.Method}, "X-Forwarded-For": {r.Address.String()}, "X-Forwarded-Host": {r.Host},
	}
	for name, values := range r.Header.HTTP() {
		if hasPlace(s.from, inHeader, name) {
			req.Header[name] = values
		}
	}
	for _, p := range s.from {
		if value := p.valueFrom(r); p.kind == inCookie && value != "" {
			req.Header.Set("Cookie", strings.TrimPrefix(req.Header.Get("Cookie")+"; "+strings.TrimPrefix(p.name+"=", "*=")+value, "; "))
		}
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return fmt.Errorf("%w: auth-request: %w", ErrUnavailable, errors.Unwrap(err)) // without the URL, which has the token
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // so that the connection is kept
	switch {
	case resp.StatusCode/100 == 2:
		return nil
	case resp.StatusCode == http.StatusUnauthorized, resp.StatusCode == http.StatusForbidden:
		return errInvalid
	}
	return fmt.Errorf("%w: auth-request got %d, which is not 2xx, 401 or 403", ErrUnavailable, resp.StatusCode)
}
