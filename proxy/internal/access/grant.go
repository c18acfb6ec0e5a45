package access

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Grant passes a token from a manifest's query on to the URLs that the manifest lists, for players that drop
// queries. A token that covers a whole title is copied to each URL. For a token that covers a single URL, the
// proxy signs a token of its own, called a pass, for each URL listed.
type Grant struct {
	parameters string

	secret  string
	expires int64
	// holder is the address, cookie or header that the token was bound to, if any.
	holder string
}

// Carries reports whether there is anything to add to a manifest.
func (g *Grant) Carries() bool { return g.parameters != "" || g.secret != "" }

// IssuesPasses reports whether the grant gives access to URLs that the viewer's own token does not cover.
func (g *Grant) IssuesPasses() bool { return g.secret != "" }

// pathPattern is a decoded path. If fixedLength is not zero, it also matches every path that differs from it only
// in the numbers after the first fixedLength bytes.
type pathPattern struct {
	path        string
	fixedLength int
}

var digits = regexp.MustCompile(`\d+`)

// textToSign returns a text that is the same for all the paths that the pattern matches.
func (c pathPattern) textToSign() string {
	if c.fixedLength == 0 || c.fixedLength > len(c.path) {
		return c.path
	}
	return c.path[:c.fixedLength] + digits.ReplaceAllString(c.path[c.fixedLength:], "0")
}

var attributeEscaper = strings.NewReplacer(`"`, "%22", "<", "%3C", ">", "%3E", "'", "%27", "$", "%24")

// parametersFor returns the query parameters that admit this viewer to the paths that the patterns match.
func (g *Grant) parametersFor(patterns ...pathPattern) string {
	if g.secret == "" {
		return attributeEscaper.Replace(g.parameters)
	}
	passes := make([]string, min(len(patterns), maxPasses))
	for i := range passes {
		claim := strconv.FormatInt(g.expires, 10) + "." + strconv.Itoa(patterns[i].fixedLength)
		passes[i] = claim + "." + passSignature(g.secret, claim, patterns[i].textToSign(), g.holder)
	}
	return passParameter + "=" + strings.Join(passes, "~")
}

// A pass has the form EXPIRY.FIXEDLENGTH.SIGNATURE. A URL template gets one pass for each of its renditions, up to
// maxPasses, joined by "~".
const passParameter, maxPasses = "mproxy-pass", 64

// defaultPassLifetime is the lifetime of a pass that is issued for a token without an expiry.
const defaultPassLifetime = 24 * time.Hour

func passSignature(secret, claim, path, holder string) string {
	mac := hmac.New(sha256.New, []byte(passParameter+secret))
	mac.Write([]byte(claim + "\n" + holder + "\n" + path))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:16])
}

// passScheme checks passes. It holds the secrets of the schemes that issue them.
type passScheme struct {
	secrets []string
	link    *secureLink // or nil
}

func (passScheme) places() []place { return []place{{inQuery, passParameter}} }

func (s passScheme) check(r *Request) (Grant, error) {
	return firstToken(r, s.places(), func(all string) (grant Grant, err error) {
		for _, pass := range strings.SplitN(all, "~", maxPasses) {
			if grant, err = s.verify(r, pass); !errors.Is(err, errInvalid) {
				break
			}
		}
		return grant, err
	})
}

func (s passScheme) verify(r *Request, pass string) (Grant, error) {
	dot := max(strings.LastIndexByte(pass, '.'), 0)
	claim, signature := pass[:dot], pass[min(dot+1, len(pass)):]
	expiry, length, _ := strings.Cut(claim, ".")
	expires, _ := strconv.ParseInt(expiry, 10, 64) // the signature covers these
	fixed, _ := strconv.ParseUint(length, 10, 16)
	path := pathPattern{unescaped(r.path()), int(fixed)}.textToSign()
	holders := []string{"", r.Address.String()}
	if s.link != nil {
		holders = append(holders, s.link.holder.expand(r, ""))
	}
	for _, secret := range s.secrets {
		for _, holder := range holders {
			if !hmac.Equal([]byte(signature), []byte(passSignature(secret, claim, path, holder))) {
				continue
			} else if r.Now.Unix() > expires {
				return Grant{}, errExpired
			}
			return Grant{secret: secret, expires: expires, holder: holder}, nil
		}
	}
	return Grant{}, errInvalid
}
