package access

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"mproxy/segments"
)

// A pass has the form EXPIRY.SHAPE.SIGNATURE, with the subject in base64 before the signature if there is one. A URL
// template gets one pass for each of its renditions, up to maxPasses, joined by "~".
//
// SHAPE is 0 for a single URL. For a template, it is the lengths of the fixed parts around the segment's numbers,
// joined by "-". It starts with "q" if the URL has a query, which is then signed too. If that query has a variable
// that only the player can fill in, SHAPE ends in "_" and the names of the other parameters in base64, and only those are signed.
const passParameter, maxPasses = "mproxy-pass", 64

// maxPairs bounds the parameters of a URL whose query a pass covers.
const maxPairs = 256

// never is the expiry of a pass for a token that has none. An expiry that moved with the clock would give a live
// segment another URL at a later reload.
const never = 1<<63 - 1

func (g *Grant) passFor(target *url.URL) string {
	text, shape := target.Path, "0"
	_, query, _ := strings.Cut(withoutParameters(withoutReports("?"+target.RawQuery), passScheme{}.places()), "?")
	pairs, names := strings.Split(query, "&"), ""
	if hlsVariable.MatchString(query) {
		names = fixedNames(pairs)
		pairs = pairsNamed(pairs, names)
		query = strings.Join(pairs, "&")
	}
	if query != "" {
		text = withQuery(text, pairs)
	}
	parts := strings.Split(text, segments.AnyNumber)
	if len(parts) > 1 {
		lengths := make([]string, len(parts))
		for i, part := range parts {
			lengths[i] = strconv.Itoa(len(part))
		}
		shape = strings.Join(lengths, "-")
	}
	if query != "" {
		shape = "q" + shape
	}
	if names != "" {
		shape += "_" + base64.RawURLEncoding.EncodeToString([]byte(names))
	}
	claim := strconv.FormatInt(g.expires, 10) + "." + shape
	if g.subject != "" {
		claim += "." + base64.RawURLEncoding.EncodeToString([]byte(g.subject))
	}
	return claim + "." + passSignature(g.secret, claim, strings.Join(parts, ""), g.holder)
}

var hlsVariable = regexp.MustCompile(`\{\$[\w-]+\}`)

// nameOf returns a parameter's name in one spelling, which holds no "&".
func nameOf(pair string) string {
	name, _, _ := strings.Cut(pair, "=")
	return url.QueryEscape(strings.ToLower(unescaped(name)))
}

// fixedNames returns the names of the parameters in which no variable stands, joined by "&".
func fixedNames(pairs []string) string {
	done := map[string]bool{"": true}
	for _, pair := range pairs {
		if hlsVariable.MatchString(pair) {
			done[nameOf(pair)] = true
		}
	}
	var names []string
	for _, pair := range pairs {
		if name := nameOf(pair); !done[name] {
			names, done[name] = append(names, name), true
		}
	}
	return strings.Join(names, "&")
}

// pairsNamed returns the parameters that have one of some names, which are joined by "&".
func pairsNamed(pairs []string, names string) []string {
	wanted := map[string]bool{}
	for _, name := range strings.SplitN(names, "&", maxPairs) {
		wanted[name] = true
	}
	return slices.DeleteFunc(slices.Clone(pairs), func(pair string) bool { return !wanted[nameOf(pair)] })
}

var delimiterEscaper = strings.NewReplacer("%", "%25", "?", "%3F", "&", "%26", "=", "%3D", "+", " ")

// withQuery joins a decoded path and raw parameters in a spelling that stays the same if a player encodes them anew.
func withQuery(path string, pairs []string) string {
	text := strings.NewReplacer("%", "%25", "?", "%3F").Replace(path) + "?"
	for _, pair := range pairs {
		if name, value, _ := strings.Cut(pair, "="); pair != "" {
			text += "&" + delimiterEscaper.Replace(unescaped(name)) + "=" + delimiterEscaper.Replace(unescaped(value))
		}
	}
	return text
}

// listedPairs returns the parameters that come before a target's pass, which are those that the manifest listed. It
// reports false if a later one repeats any of their names, since an origin might prefer that one.
func listedPairs(target string) ([]string, bool) {
	_, query, _ := strings.Cut(withoutReports(target), "?")
	pairs := strings.SplitN(query, "&", maxPairs+1)
	at := slices.IndexFunc(pairs, func(pair string) bool { return nameOf(pair) == passParameter })
	if at < 0 || len(pairs) > maxPairs {
		return nil, false
	}
	listed := map[string]bool{}
	for _, pair := range pairs[:at] {
		listed[nameOf(pair)] = true
	}
	return pairs[:at], !slices.ContainsFunc(pairs[at:], func(pair string) bool { return listed[nameOf(pair)] })
}

var digits = regexp.MustCompile(`\d+`)

// fixedParts returns a text without the numbers that a shape leaves free. It reports false if the text has another shape.
func fixedParts(text, shape string) (fixed string, ok bool) {
	const maxParts = 16
	var lengths []int
	for _, item := range strings.SplitN(shape, "-", maxParts) {
		length, err := strconv.ParseUint(item, 10, 16)
		if lengths = append(lengths, int(length)); err != nil || int(length) > len(text) {
			return "", false
		}
	}
	last := lengths[len(lengths)-1]
	switch {
	case shape == "0":
		return text, true
	case len(lengths) == 1: // an older node issued it, for any numbers after that many bytes
		return text[:last] + digits.ReplaceAllString(text[last:], "0"), true
	}
	text, end := text[:len(text)-last], text[len(text)-last:]
	for _, length := range lengths[:len(lengths)-1] {
		if length >= len(text) || text[length] < '0' || text[length] > '9' {
			return "", false
		}
		fixed, text = fixed+text[:length], strings.TrimLeft(text[length:], "0123456789")
	}
	return fixed + end, text == ""
}

func passSignature(secret, claim, text, holder string) string {
	mac := hmac.New(sha256.New, []byte(passParameter+secret))
	mac.Write([]byte(claim + "\n" + holder + "\n" + text))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:16])
}

// passScheme checks the passes of one scheme, and holds that scheme's secrets.
type passScheme struct {
	secrets []string
	link    *secureLink // or nil
}

func (passScheme) places() []place { return []place{{inQuery, passParameter}} }

func (s passScheme) check(r *Request) (Grant, error) {
	return firstToken(r, s.places(), func(all string) (grant Grant, err error) {
		path, whole := unescaped(withSoundEscapes(r.path())), ""
		pairs, ok := listedPairs(r.Target)
		if ok {
			whole = withQuery(path, pairs)
		} else {
			pairs = nil
		}
		for _, pass := range strings.SplitN(unescaped(all), "~", maxPasses) {
			if grant, err = s.verify(r, pass, path, whole, pairs); !errors.Is(err, errInvalid) {
				break
			}
		}
		return grant, err
	})
}

// verify checks one pass against a request's path or, if the pass covers a query, against the whole of its URL.
// pairs are the parameters of that, from which a pass that names some takes its own.
func (s passScheme) verify(r *Request, pass, text, whole string, pairs []string) (Grant, error) {
	dot := max(strings.LastIndexByte(pass, '.'), 0)
	claim, signature := pass[:dot], pass[min(dot+1, len(pass)):]
	expiry, rest, _ := strings.Cut(claim, ".")
	shape, encodedSubject, _ := strings.Cut(rest, ".")
	expires, _ := strconv.ParseInt(expiry, 10, 64) // the signature covers these
	subject, _ := base64.RawURLEncoding.DecodeString(encodedSubject)
	shape, coversQuery := strings.CutPrefix(shape, "q")
	shape, encodedNames, namesSome := strings.Cut(shape, "_")
	if namesSome {
		names, _ := base64.RawURLEncoding.DecodeString(encodedNames)
		text = withQuery(text, pairsNamed(pairs, string(names)))
	} else if coversQuery {
		text = whole
	}
	text, ok := fixedParts(text, shape)
	if !ok {
		return Grant{}, errInvalid
	}
	holders := []string{"", r.Address.String()}
	if s.link != nil {
		holders = append(holders, s.link.holder.expand(r, ""))
	}
	for _, secret := range s.secrets {
		for _, holder := range holders {
			if !hmac.Equal([]byte(signature), []byte(passSignature(secret, claim, text, holder))) {
				continue
			} else if r.Now.Unix() > expires {
				return Grant{}, errExpired
			}
			return Grant{secret: secret, expires: expires, holder: holder, subject: string(subject)}, nil
		}
	}
	return Grant{}, errInvalid
}
