package decide

import (
	"bytes"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file reads what a request says of who sent it, beyond its key.

// Pseudo-fields stand in an object's Vary for things that are not header fields. They are stored, so they must not change.
const (
	// An origin may copy a parameter that the key ignores into a manifest. If it has, the
	// manifest is only for those values; if not, it is for any request with the same names.
	varyIgnoredValues = ":values"
	varyIgnoredNames  = ":names"
	// varyCredentials stands for all that an origin may admit a viewer by.
	varyCredentials = ":credentials"
)

// values returns the lines of a field or a pseudo-field.
func (w *Want) values(name string) []string {
	switch name {
	case varyIgnoredValues:
		return []string{w.Ignored}
	case varyCredentials:
		return []string{w.credentials(), w.referrer()}
	case varyIgnoredNames:
		var names []string
		for param := range strings.SplitSeq(w.Ignored, "&") {
			name, _, _ := strings.Cut(param, "=")
			names = append(names, name)
		}
		return names
	}
	return w.Header.Values(name)
}

// IsCredential reports whether a request field, by its canonical name, may be what an origin admits by.
func IsCredential(name string) bool {
	if name == "Cookie" {
		return true
	}
	name = strings.ToLower(name)
	return slices.ContainsFunc([]string{"auth", "token", "key", "secret", "signature", "jwt", "credential", "password"}, func(mark string) bool {
		return strings.Contains(name, mark)
	})
}

// credentials returns the values of the fields that may be credentials, or nothing.
func (w *Want) credentials() string {
	var all []byte
	for name, value := range w.Header.All() {
		if IsCredential(string(name)) {
			all = append(append(all, value...), ';')
		}
	}
	return string(all)
}

// referrer returns the host of the page that the request came from, or nothing.
func (w *Want) referrer() string {
	host, _ := segments.SplitURL(w.Header.Get("Referer"))
	return host
}

// Identified reports whether the origin's answer may depend on something of this viewer's that is not in the key.
func (w *Want) Identified() bool { return w.Ignored != "" || w.credentials() != "" }

// A cookie's value may name a viewer if it has shortestIdentifier bytes. With unmistakable bytes, it counts even inside a longer word.
const shortestIdentifier, unmistakable = 6, 8

// parameter finds a query in a manifest. One may have been derived from a token.
var parameter = regexp.MustCompile(`\?[\w.-]+=`)

// tokens returns the values of the ignored parameters.
func (w *Want) tokens() []string {
	var values []string
	for param := range strings.SplitSeq(w.Ignored, "&") {
		if _, value, _ := strings.Cut(param, "="); value != "" {
			values = append(values, value)
		}
	}
	return values
}

// identifiers returns the values of the viewer's cookies and CMCD session, by which it can be known.
func (w *Want) identifiers() []string {
	var values []string
	for cookie := range strings.SplitSeq(w.credentials(), ";") {
		value := cookie[strings.IndexByte(strings.TrimRight(cookie, "="), '=')+1:]
		value = strings.Trim(value[strings.LastIndexByte(value, ' ')+1:], `"`)
		if len(value) >= shortestIdentifier {
			values = append(values, value)
		}
	}
	if w.CMCD.Session != "" {
		values = append(values, w.CMCD.Session, url.QueryEscape(`"`+w.CMCD.Session+`"`))
	}
	if w.CMCDQuery != "" {
		values = append(values, "CMCD=", "CMCD%3D")
	}
	return values
}

// Depends returns what a manifest's body shows of its dependence on who asked. If
// ignoring is set, some parameters are left out of keys.
func (w *Want) Depends(body []byte, ignoring bool) *Manifest {
	switch {
	case embeds(body, w.identifiers()):
		return &Manifest{Unshared: object.Personal}
	case embeds(body, w.tokens()), w.Ignored != "" && parameter.Match(body):
		return &Manifest{Vary: []string{varyIgnoredValues}}
	case ignoring:
		return &Manifest{Vary: []string{varyIgnoredNames}}
	}
	return &Manifest{}
}

// pseudoFields returns those among the names that an object varies on.
func pseudoFields(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name[0] != ':' })
}

// secrets returns all the values that no other viewer may be shown.
func (w *Want) secrets() []string { return append(w.tokens(), w.identifiers()...) }

// embeds reports whether text holds any of some values, as a word of its own, in any of the
// ways that it might be encoded.
func embeds(text []byte, values []string) bool {
	for _, raw := range values {
		decoded, _ := url.QueryUnescape(raw) // empty if malformed
		forms := []string{raw, decoded, url.QueryEscape(decoded), url.PathEscape(decoded), url.QueryEscape(raw), strings.ReplaceAll(decoded, "&", "&amp;")}
		for _, form := range slices.Compact(forms) {
			if form != "" && hasWord(text, []byte(form)) {
				return true
			}
		}
	}
	return false
}

func hasWord(text, word []byte) bool {
	isWordByte := func(i int) bool {
		return i >= 0 && i < len(text) && ('0' <= text[i] && text[i] <= '9' || 'a' <= text[i]|0x20 && text[i]|0x20 <= 'z')
	}
	for at := 0; ; at++ {
		i := bytes.Index(text[at:], word)
		if i < 0 {
			return false
		}
		at += i
		if len(word) >= unmistakable || !isWordByte(at-1) && !isWordByte(at+len(word)) {
			return true
		}
	}
}
