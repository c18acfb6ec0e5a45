package access

import (
	"cmp"
	"crypto/hmac"
	"crypto/md5"  //nolint:gosec // Akamai's tokens may use it
	"crypto/sha1" //nolint:gosec // likewise
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// EdgeAuth configures admission by Akamai's EdgeAuth tokens.
type EdgeAuth struct {
	// Keys are in hexadecimal.
	Keys []string
	// Algorithm is sha256, the default, or sha1 or md5.
	Algorithm, Salt string
	// From lists where the token may be: by default __token__ or hdnts, as a parameter or a cookie.
	From []string
}

type edgeAuth struct {
	EdgeAuth
	from    []place
	keys    [][]byte
	newHash func() hash.Hash
}

func newEdgeAuth(settings EdgeAuth) (s *edgeAuth, err error) {
	s = &edgeAuth{EdgeAuth: settings}
	if s.newHash = (map[string]func() hash.Hash{"sha256": sha256.New, "sha1": sha1.New, "md5": md5.New})[cmp.Or(s.Algorithm, "sha256")]; s.newHash == nil {
		return nil, fmt.Errorf("edgeauth-algorithm: %q is not sha256, sha1 or md5", s.Algorithm)
	}
	for _, text := range s.Keys {
		key, err := hex.DecodeString(text)
		if err != nil {
			return nil, errors.New("edgeauth-keys: a key is not an even number of hexadecimal digits")
		}
		s.keys = append(s.keys, key)
	}
	s.from, err = parsePlaces(s.From, "query:__token__", "query:hdnts", "cookie:__token__", "cookie:hdnts")
	return s, err
}

func (s *edgeAuth) places() []place { return s.from }

func (s *edgeAuth) check(r *Request) (Grant, error) {
	return firstToken(r, s.from, func(token string) (Grant, error) {
		grant, err := s.verify(r, token)
		if errors.Is(err, errInvalid) && strings.Contains(token, "%") { // it was encoded for the URL
			return s.verify(r, unescaped(token))
		}
		return grant, err
	})
}

func (s *edgeAuth) verify(r *Request, token string) (Grant, error) {
	fields, signature, _ := strings.Cut(token, "~hmac=")
	field := func(name string) string { return valueIn(fields, "~", name) }
	path, acl, texts := r.path(), field("acl"), []string{fields}
	if acl == "" { // the token is for one URL, which is signed but not included in the token
		texts = []string{fields + "~url=" + path, fields + "~url=" + unescaped(path), fields + "~url=" + escapeEarly(unescaped(path))}
	}
	key := slices.IndexFunc(s.keys, func(key []byte) bool {
		return slices.ContainsFunc(texts, func(text string) bool {
			return hmac.Equal([]byte(s.sign(key, text)), []byte(strings.ToLower(signature)))
		})
	})
	start, _ := strconv.ParseInt(field("st"), 10, 64) // the start time is optional
	expires, err := strconv.ParseInt(field("exp"), 10, 64)
	address := unescaped(field("ip"))
	switch now := r.Now.Unix(); {
	case key < 0 || err != nil || field("url") != "": // a url field would let a token for one URL be altered to pass as an ACL token
		return Grant{}, errInvalid
	case now < start || now > expires:
		return Grant{}, errExpired
	case address != "" && address != r.Address.String():
		return Grant{}, errOutOfScope
	case acl == "":
		return Grant{secret: s.Keys[key], expires: expires, holder: address}, nil
	case !slices.ContainsFunc(strings.Split(unescaped(acl), "!"), func(pattern string) bool { return matchesWildcard(pattern, unescaped(path)) }):
		return Grant{}, errOutOfScope
	}
	return Grant{}, nil
}

func (s *edgeAuth) sign(key []byte, text string) string {
	mac := hmac.New(s.newHash, key)
	if mac.Write([]byte(text)); s.Salt != "" {
		mac.Write([]byte("~salt=" + s.Salt))
	}
	return hex.EncodeToString(mac.Sum(nil))
}

var escapable = regexp.MustCompile(`[^\w.!()-]+`)

// escapeEarly encodes a path as Akamai's libraries do when their "escape early" option is set.
func escapeEarly(path string) string {
	return escapable.ReplaceAllStringFunc(path, func(run string) (escaped string) {
		for _, b := range []byte(run) {
			escaped += fmt.Sprintf("%%%02x", b)
		}
		return escaped
	})
}

// matchesWildcard applies a pattern in which "*" is any text, slashes included, and "?" any one byte.
func matchesWildcard(pattern, text string) bool {
	p, t, star, resume := 0, 0, -1, 0
	for t < len(text) {
		switch {
		case p < len(pattern) && pattern[p] == '*':
			star, resume, p = p, t, p+1
		case p < len(pattern) && (pattern[p] == '?' || pattern[p] == text[t]):
			p, t = p+1, t+1
		case star >= 0:
			resume++
			p, t = star+1, resume
		default:
			return false
		}
	}
	return strings.Trim(pattern[p:], "*") == ""
}
