package access

import (
	"cmp"
	"crypto/md5" //nolint:gosec // it is nginx's scheme
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
)

// SecureLink configures admission compatible with nginx's secure_link module.
type SecureLink struct {
	// Value is the argument of the secure_link directive, by default "$arg_md5,$arg_expires".
	Value string
	// Expression is the argument of secure_link_md5, including its secret.
	Expression string
}

// template is compiled text with nginx variables in it. Each element returns its part of the text for a request
// and an expiry.
type template []func(r *Request, expires string) string

var variable = regexp.MustCompile(`\$(?:\{(\w+)\}|(\w+))`)

var viewerVariable = regexp.MustCompile(`(?i)\$(?:\{(?:remote_addr|cookie_\w+|http_\w+)\}|remote_addr|cookie_\w+|http_\w+)`)

var variables = map[string]func(r *Request, expires string) string{
	"secure_link_expires": func(_ *Request, expires string) string { return expires },
	"remote_addr":         func(r *Request, _ string) string { return r.Address.String() },
	"request_method":      func(r *Request, _ string) string { return r.Method },
	"uri": func(r *Request, _ string) string {
		path := unescaped(r.path())
		for strings.Contains(path, "//") {
			path = strings.ReplaceAll(path, "//", "/")
		}
		return path
	},
	"host": func(r *Request, _ string) string {
		host, _, _ := net.SplitHostPort(r.Host) // empty if it has no port
		return strings.TrimSuffix(strings.ToLower(cmp.Or(host, r.Host)), ".")
	},
}

// compile returns a template, and the parameters and cookies that it reads. An error never repeats the text, which holds a secret.
func compile(text string) (t template, places []place, err error) {
	literals := variable.Split(text, -1)
	for i, m := range append(variable.FindAllStringSubmatch(text, -1), nil) {
		if t = append(t, func(*Request, string) string { return literals[i] }); m == nil {
			break
		}
		name := strings.ToLower(m[1] + m[2])
		prefix, rest, _ := strings.Cut(name, "_")
		kind := map[string]string{"arg": inQuery, "cookie": inCookie, "http": inHeader}[prefix]
		if known := variables[name]; known != nil {
			t = append(t, known)
			continue
		} else if kind == inHeader {
			rest = strings.ReplaceAll(rest, "_", "-")
		}
		at, err := parsePlaces([]string{kind + ":" + rest})
		if err != nil {
			return nil, nil, fmt.Errorf("variable %d is not $secure_link_expires, $uri, $remote_addr, $host, $request_method, $arg_*, $cookie_* or $http_*", i+1)
		}
		t, places = append(t, func(r *Request, _ string) string { return at[0].valueFrom(r) }), append(places, at...)
	}
	return t, places, nil
}

func (t template) expand(r *Request, expires string) string {
	var b strings.Builder
	for _, part := range t {
		b.WriteString(part(r, expires))
	}
	return b.String()
}

type secureLink struct {
	SecureLink
	// holder contains only those variables of the expression that identify the viewer.
	value, expression, holder template
	from                      []place
}

func newSecureLink(settings SecureLink) (*secureLink, error) {
	s := &secureLink{SecureLink: settings}
	var err1, err2 error
	s.value, s.from, err1 = compile(cmp.Or(s.Value, "$arg_md5,$arg_expires"))
	s.expression, _, err2 = compile(s.Expression)
	s.holder, _, _ = compile(strings.Join(viewerVariable.FindAllString(s.Expression, -1), "\n")) // any error is err2
	if strings.TrimSpace(variable.ReplaceAllString(s.Expression, "")) == "" {
		err2 = errors.New("the expression has no secret in it")
	}
	if err := cmp.Or(err1, err2); err != nil {
		return nil, fmt.Errorf("secure-link: %w", err)
	}
	return s, nil
}

func (s *secureLink) places() []place { return s.from }

func (s *secureLink) check(r *Request) (Grant, error) {
	const maxHashLength = 24
	hash, expiry, hasExpiry := strings.Cut(s.value.expand(r, ""), ",")
	if hash == "" {
		return Grant{}, errMissing
	}
	grant := Grant{secret: s.Expression, expires: never}
	if hasExpiry {
		seconds, err := strconv.ParseUint(expiry, 10, 63)
		if grant.expires = int64(seconds); err != nil || seconds == 0 {
			return Grant{}, errInvalid
		}
	}
	unpadded, _, _ := strings.Cut(hash, "=")
	given, err := base64.RawURLEncoding.DecodeString(unpadded)
	sum := md5.Sum([]byte(s.expression.expand(r, expiry))) //nolint:gosec // as above
	switch {
	case err != nil || len(hash) > maxHashLength || subtle.ConstantTimeCompare(given, sum[:]) != 1:
		return Grant{}, errInvalid
	case r.Now.Unix() > grant.expires:
		return Grant{}, errExpired
	}
	grant.holder = s.holder.expand(r, "")
	return grant, nil
}
