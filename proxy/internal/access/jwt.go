package access

import (
	"cmp"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"mproxy/internal/lru"
)

// JWT configures admission by JSON Web Tokens. A token must have an expiry.
type JWT struct {
	// Keys are HMAC secrets, or public keys or certificates in PEM. JWKS is the URL of a set of further keys.
	Keys []string
	JWKS string
	// Algorithms are the only ones accepted, such as HS256 or RS256.
	Algorithms       []string
	Audience, Issuer string
	// PathClaim names the claim that has the path, folder or list of them that the token is for. It is
	// "path" by default, and "none" lets any token open everything.
	PathClaim string
	// From lists where the token may be, such as query:token, cookie:jwt or header:Authorization.
	From []string
}

func (j *JWT) isSet() bool { return len(j.Keys) > 0 || j.JWKS != "" }

// Warnings returns the ways in which the settings fall short of RFC 8725.
func (j *JWT) Warnings() (warnings []string) {
	if j.isSet() && j.Audience == "" {
		warnings = append(warnings, "jwt-audience is not set, so a token that the same keys signed for another service is accepted, whatever its aud")
	}
	for _, text := range j.Keys {
		key, _ := parseKey(text) // New reports any error
		secret, isSecret := key.([]byte)
		for name, size := range map[string]int{"HS256": 32, "HS384": 48, "HS512": 64} {
			if isSecret && len(secret) < size && slices.Contains(j.Algorithms, name) {
				warnings = append(warnings, fmt.Sprintf("jwt-keys: a secret has under %d bytes, which is too few for %s; it may be guessed from any token", size, name))
			}
		}
		if isWeakRSA(key) {
			warnings = append(warnings, "jwt-keys: an RSA key has under 2048 bits")
		}
	}
	if u, err := url.Parse(j.JWKS); err == nil && u.Scheme == "http" && u.Hostname() != "localhost" {
		if address, _ := netip.ParseAddr(u.Hostname()); !address.IsLoopback() {
			warnings = append(warnings, "jwt-jwks is not HTTPS, so anyone on the way to it can add a key")
		}
	}
	return warnings
}

// isWeakRSA reports whether a key is shorter than RFC 7518, 3.3 allows.
func isWeakRSA(key any) bool {
	public, ok := key.(*rsa.PublicKey)
	return ok && public.N.BitLen() < 2048
}

// A verified token is remembered for a while, since RSA takes far longer than a hit.
const verifiedMemory, verifiedLifetime = 24 << 20, time.Minute

type jwtScheme struct {
	JWT
	from   []place
	keys   []jwt.VerificationKey
	remote *keySet // nil without a JWKS

	mu       sync.Mutex
	verified *lru.Sized[string, verifiedToken]
}

type verifiedToken struct {
	until   time.Time
	paths   []string
	subject string
}

func newJWT(settings JWT, keySets *KeySets) (*jwtScheme, error) {
	s := &jwtScheme{JWT: settings}
	s.PathClaim = cmp.Or(s.PathClaim, "path")
	s.verified = lru.NewSized(verifiedMemory, func(token string, v verifiedToken) int64 {
		const entry, stringHeader = 208, 16
		return int64(entry + len(token) + len(v.subject) + len(strings.Join(v.paths, "")) + stringHeader*cap(v.paths))
	})
	if len(s.Algorithms) == 0 {
		return nil, errors.New("jwt-algorithms: name those that your tokens use, such as HS256 or RS256")
	}
	for _, name := range s.Algorithms {
		if jwt.GetSigningMethod(name) == nil || name == "none" {
			return nil, fmt.Errorf("jwt-algorithms: %q is not an algorithm such as HS256, RS256, ES256 or EdDSA", name)
		}
	}
	for _, text := range s.Keys {
		key, err := parseKey(text)
		if err != nil {
			return nil, fmt.Errorf("jwt-keys: %w", err)
		}
		if _, isSecret := key.([]byte); !slices.ContainsFunc(s.Algorithms, func(name string) bool { return strings.HasPrefix(name, "HS") == isSecret }) {
			return nil, errors.New("jwt-keys: a key fits none of jwt-algorithms; HS256 and its like take a secret, and the others a PEM file")
		}
		s.keys = append(s.keys, key)
	}
	if s.JWKS != "" {
		if err := checkURL("jwt-jwks", s.JWKS); err != nil {
			return nil, err
		}
		s.remote = keySets.forURL(s.JWKS)
	}
	var err error
	s.from, err = parsePlaces(s.From, "query:token", "header:Authorization")
	return s, err
}

// parseKey parses a PEM key or an HMAC secret. It never treats a public key as a secret, because anyone could then
// sign tokens.
func parseKey(text string) (jwt.VerificationKey, error) {
	block, _ := pem.Decode([]byte(text))
	switch {
	case block == nil && strings.Contains(text, "-----"):
		return nil, errors.New("a key looks like PEM, but cannot be read")
	case block == nil:
		return []byte(text), nil
	case block.Type == "CERTIFICATE":
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	case block.Type == "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case block.Type == "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	}
	return nil, fmt.Errorf("a key is a %s; give a PUBLIC KEY or a CERTIFICATE", block.Type)
}

func (s *jwtScheme) places() []place { return s.from }

func (s *jwtScheme) check(r *Request) (Grant, error) {
	return firstToken(r, s.from, func(token string) (Grant, error) {
		token = token[strings.LastIndexByte(token, ' ')+1:] // after "Bearer"
		v, known := s.recall(token)
		if !known || !r.Now.Before(v.until) {
			var err error
			if v, err = s.verify(token, r.Now); err != nil {
				return Grant{}, err
			}
			s.remember(token, v)
		}
		path := r.path()
		if s.PathClaim != "none" && !slices.ContainsFunc(v.paths, func(claim string) bool { return claimCovers(claim, path) || claimCovers(claim, unescaped(path)) }) {
			return Grant{}, errOutOfScope
		}
		return Grant{subject: v.subject}, nil
	})
}

func (s *jwtScheme) recall(token string) (verifiedToken, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.verified.Get(token)
}

func (s *jwtScheme) remember(token string, v verifiedToken) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.verified.Add(strings.Clone(token), v)
}

// otherPurposes are the registered types of tokens that an issuer signs for something else than access (RFC 8725, 3.11).
var otherPurposes = []string{"logout+jwt", "secevent+jwt", "dpop+jwt", "oauth-authz-req+jwt", "token-introspection+jwt"}

// isUnderstood reports whether a header asks for no extension (RFC 7515, 4.1.11; RFC 7797), and names no other purpose.
func isUnderstood(header map[string]any) bool {
	_, critical := header["crit"]
	kind, _ := header["typ"].(string)
	kind, _, _ = strings.Cut(kind, ";") // a media type may have parameters
	kind = strings.TrimSpace(kind)
	return !critical && header["b64"] != false && !slices.Contains(otherPurposes, strings.TrimPrefix(strings.ToLower(kind), "application/"))
}

func (s *jwtScheme) verify(token string, now time.Time) (verifiedToken, error) {
	options := []jwt.ParserOption{
		jwt.WithValidMethods(s.Algorithms), jwt.WithExpirationRequired(), jwt.WithStrictDecoding(), jwt.WithIssuer(s.Issuer),
		jwt.WithTimeFunc(func() time.Time { return now }),
	}
	if s.Audience != "" {
		options = append(options, jwt.WithAudience(s.Audience))
	}
	claims := jwt.MapClaims{}
	var unavailable error
	_, err := jwt.ParseWithClaims(token, claims, func(t *jwt.Token) (any, error) {
		if !isUnderstood(t.Header) {
			return nil, errInvalid
		}
		var keys []jwt.VerificationKey
		if s.remote != nil {
			keys, unavailable = s.remote.keysFor(t, now)
		}
		return jwt.VerificationKeySet{Keys: slices.Concat(s.keys, keys)}, nil
	}, options...)
	if errors.Is(err, jwt.ErrTokenExpired) {
		return verifiedToken{}, errExpired
	} else if err != nil {
		return verifiedToken{}, cmp.Or(unavailable, errInvalid)
	}
	if start, _ := claims["nbf"].(float64); start >= float64(now.Unix()+1) { // the parser lets a huge one overflow
		return verifiedToken{}, errExpired
	}
	v := verifiedToken{until: now.Add(verifiedLifetime)}
	if expiry, _ := claims.GetExpirationTime(); expiry.Before(v.until) { // the parser has required it
		v.until = expiry.Time
	}
	v.subject, _ = claims["sub"].(string)
	list, isList := claims[s.PathClaim].([]any)
	if !isList {
		list = []any{claims[s.PathClaim]}
	}
	for _, item := range list {
		if path, ok := item.(string); ok {
			v.paths = append(v.paths, path)
		}
	}
	return v, nil
}
