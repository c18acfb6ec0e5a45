package access

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"mproxy/internal/syntax"
)

// Subrequest configures admission by asking the operator's own service, as nginx's auth_request does. A 2xx
// response admits the request, a 401 or 403 refuses it, and anything else is a failure of the service.
type Subrequest struct {
	URL string
	// From lists the credentials that are sent: by default query:token, cookie:* and header:Authorization.
	From []string
	// Lifetime is how long an admission holds for a credential and a title. It is a minute by default.
	Lifetime time.Duration
	// Forward leaves the headers and cookies of From in the request, for an origin that checks them too.
	Forward bool
	// Except lists regular expressions. A request whose whole raw path matches one is admitted without asking.
	Except []string
}

// UnauthorizedError is the service's 401, which the viewer gets too.
type UnauthorizedError struct {
	// Challenges are the values of its WWW-Authenticate fields.
	Challenges []string
}

func (*UnauthorizedError) Error() string { return "the request needs valid credentials" }

const (
	maxCachedAnswers, refusalLifetime = 100_000, 2 * time.Second
	subrequestTimeout                 = 5 * time.Second
	// maxChallengesSize bounds the bytes that a cached refusal keeps.
	maxChallengesSize = 1024
)

type subrequest struct {
	Subrequest
	from    []place
	except  []*regexp.Regexp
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
	for _, text := range s.Except {
		pattern, err := regexp.Compile(text)
		if err == nil {
			pattern, err = regexp.Compile("^(?:" + pattern.String() + ")$")
		}
		if err != nil {
			return nil, fmt.Errorf("auth-request-except: %w", err)
		}
		s.except = append(s.except, pattern)
	}
	s.answers, _ = lru.New[string, answer](maxCachedAnswers) // the size is valid
	s.from, err = parsePlaces(s.From, "query:token", "cookie:*", "header:Authorization")
	return s, err
}

func (s *subrequest) places() []place { return s.from }

func (s *subrequest) check(r *Request) (Grant, error) {
	if slices.ContainsFunc(s.except, func(pattern *regexp.Regexp) bool { return pattern.MatchString(r.path()) }) {
		return Grant{}, nil
	}
	// The answer may depend on all that the service is shown. Only the name of a file within its title may differ.
	shown := withoutReports(r.Target)
	title, ignored := r.Title(withoutReports(r.strippedTarget))
	path := syntax.Path(shown)
	identity := fmt.Appendf(nil, "%d %s %s %q %q %q %q %q", title, r.Address, r.Method, r.Host, strings.TrimSuffix(path, r.path()),
		ignored, throughIgnored(r.path(), ignored), shown[len(path):])
	var parameters []string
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
		a := answer{r.Now.Add(cmp.Or(s.Lifetime, time.Minute)), s.ask(r, shown, grant.parameters)}
		if a.refusal != nil {
			a.until = r.Now.Add(refusalLifetime)
		}
		s.answers.Add(key, a)
		return nil, a.refusal
	})
	return grant, err
}

// throughIgnored returns a path up to the end of the last part that the cache key ignores, which shows where those parts
// stand. ignored is as in segments.Target. If a part cannot be found, it returns the whole path.
func throughIgnored(path, ignored string) string {
	end := 0
	for pair := range strings.SplitSeq(ignored, "&") {
		if part, inPath := strings.CutPrefix(pair, "/="); inPath {
			at := strings.LastIndex(path, part)
			if at < 0 {
				return path
			}
			end = max(end, at+len(part))
		}
	}
	return path[:end]
}

func (s *subrequest) ask(r *Request, target, parameters string) error {
	req, err := http.NewRequestWithContext(context.Background(), http.MethodGet, s.URL, nil)
	if err != nil {
		return ErrUnavailable
	}
	req.URL.RawQuery = strings.Trim(req.URL.RawQuery+"&"+parameters, "&")
	req.Header = http.Header{
		"X-Original-Uri": {target}, "X-Original-Method": {r.Method}, "X-Forwarded-For": {r.Address.String()}, "X-Forwarded-Host": {r.Host},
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
	case resp.StatusCode == http.StatusUnauthorized:
		refusal, room := &UnauthorizedError{}, maxChallengesSize
		for _, challenge := range resp.Header.Values("WWW-Authenticate") {
			if challenge != "" && len(challenge) <= room {
				refusal.Challenges, room = append(refusal.Challenges, challenge), room-len(challenge)
			}
		}
		return refusal
	case resp.StatusCode == http.StatusForbidden:
		return errInvalid
	}
	return fmt.Errorf("%w: auth-request got %d, which is not 2xx, 401 or 403", ErrUnavailable, resp.StatusCode)
}
