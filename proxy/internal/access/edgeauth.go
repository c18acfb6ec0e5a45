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
	"net/netip"
	"net/url"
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

var aclField = regexp.MustCompile(`~acl=[^~]*`)

func (s *edgeAuth) places() []place { return s.from }

func (s *edgeAuth) check(r *Request) (Grant, error) {
	return firstToken(r, s.from, func(token string) (Grant, error) {
		grant, err := s.verify(r, token)
		if !errors.Is(err, errInvalid) || !strings.ContainsAny(token, "%+") {
			return grant, err
		}
		// The backend may have encoded the token for the URL or as a form, or the player only the spaces and such of its ACL.
		asForm, _ := url.QueryUnescape(token)
		for _, decoded := range slices.Compact([]string{unescaped(token), asForm, aclField.ReplaceAllStringFunc(token, unescaped)}) {
			if grant, err = s.verify(r, decoded); !errors.Is(err, errInvalid) {
				break
			}
		}
		return grant, err
	})
}

func (s *edgeAuth) verify(r *Request, token string) (Grant, error) {
	fields, signature, _ := strings.Cut(token, "~hmac=")
	field := func(name string) string { return valueIn(fields, "~", name) }
	path, acl, texts := r.path(), field("acl"), []string{fields}
	if acl == "" { // the token is for one URL, which is signed but not included in the token
		texts = signedURLs(r)
		for i := range texts {
			texts[i] = fields + "~url=" + texts[i]
		}
	}
	key := slices.IndexFunc(s.keys, func(key []byte) bool {
		return slices.ContainsFunc(texts, func(text string) bool {
			return hmac.Equal([]byte(s.sign(key, text)), []byte(strings.ToLower(signature)))
		})
	})
	start, _ := strconv.ParseInt(field("st"), 10, 64) // the start time is optional
	expires, err := strconv.ParseInt(field("exp"), 10, 64)
	address, _ := netip.ParseAddr(strings.Trim(unescaped(field("ip")), "[]")) // one that is not valid equals no viewer's
	subject, holder := unescaped(field("id")), ""
	if field("ip") != "" {
		holder = r.Address.String()
	}
	switch now := r.Now.Unix(); {
	case key < 0 || err != nil || field("url") != "": // a url field would let a token for one URL be altered to pass as an ACL token
		return Grant{}, errInvalid
	case now < start || now > expires:
		return Grant{}, errExpired
	case holder != "" && (!address.IsValid() || address.Unmap().WithZone("") != r.Address.Unmap().WithZone("")):
		return Grant{}, errOutOfScope
	case acl == "":
		return Grant{secret: s.Keys[key], expires: expires, holder: holder, subject: subject}, nil
	case !slices.ContainsFunc(aclPatterns(acl), func(pattern string) bool { return matchesWildcard(pattern, unescaped(path)) }):
		return Grant{}, errOutOfScope
	}
	return Grant{subject: subject}, nil
}

// aclPatterns returns an ACL's patterns, decoded. An escaped "!" is part of a name, unless the whole ACL is escaped,
// slashes included. Otherwise "/Airplane%21/*" would have "/*" as its second pattern.
func aclPatterns(acl string) []string {
	if !strings.Contains(acl, "/") {
		return strings.Split(unescaped(acl), "!")
	}
	patterns := strings.Split(acl, "!")
	for i := range patterns {
		patterns[i] = unescaped(patterns[i])
	}
	return patterns
}

func (s *edgeAuth) sign(key []byte, text string) string {
	mac := hmac.New(s.newHash, key)
	if mac.Write([]byte(text)); s.Salt != "" {
		mac.Write([]byte("~salt=" + s.Salt))
	}
	return hex.EncodeToString(mac.Sum(nil))
}

// signedURLs returns the spellings in which a backend may have signed a request's URL, with or without its query.
func signedURLs(r *Request) (texts []string) {
	path, whole := r.path(), withoutReports(r.strippedTarget)
	for _, text := range slices.Compact([]string{unescaped(path), path, whole, unescaped(path) + whole[len(path):]}) {
		texts = append(texts, text)
		for _, e := range earlyEscapes {
			texts = append(texts, e.apply(text))
		}
	}
	slices.Sort(texts)
	return slices.Compact(texts)
}

// earlyEscape is how a library encodes a URL when its "escape early" option is set: the marks that it keeps, and what
// it writes for a space.
type earlyEscape struct{ kept, space string }

// earlyEscapes are those of Node, of Python from 3.7 and before it, of Java, of Ruby and of C#.
var earlyEscapes = []earlyEscape{{"!()", "%20"}, {"~", "+"}, {"", "+"}, {"*", "+"}, {"*~", "+"}, {"~", "%20"}}

func (e earlyEscape) apply(text string) string {
	var out []byte
	for _, b := range []byte(text) {
		switch {
		case 'a' <= b && b <= 'z', 'A' <= b && b <= 'Z', '0' <= b && b <= '9', b == '_', b == '.', b == '-', strings.IndexByte(e.kept, b) >= 0:
			out = append(out, b)
		case b == ' ':
			out = append(out, e.space...)
		default:
			out = hex.AppendEncode(append(out, '%'), []byte{b})
		}
	}
	return string(out)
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
