package upstream

import (
	"net/url"
	"regexp"
	"strings"

	"mproxy/internal/syntax"
)

// ResolveDots removes the "." and ".." segments of a target's path, plain or percent-encoded, as a browser does
// (RFC 3986, section 5.2.4). The target must start with a slash, and the result never climbs above that.
// Every other byte stays, so the forms that origins read in different ways are left for HasDotSegment to find.
func ResolveDots(target string) string {
	path := syntax.Path(target)
	var kept []string
	var endsInDots bool
	for segment := range strings.SplitSeq(path[1:], "/") {
		switch strings.ToLower(segment) {
		case ".", "%2e":
			endsInDots = true
		case "..", ".%2e", "%2e.", "%2e%2e":
			kept, endsInDots = kept[:max(len(kept)-1, 0)], true
		default:
			kept, endsInDots = append(kept, segment), false
		}
	}
	if endsInDots { // It names a folder.
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/") + target[len(path):]
}

// HasDotSegment reports whether a path could climb out of its folder at the origin,
// however that decodes it.
func HasDotSegment(target string) bool {
	path := syntax.Path(target)
	if !strings.Contains(path, "/.") && !strings.ContainsAny(path, `%\`) {
		return false
	}
	for segment := range strings.SplitSeq(pathDecoder.Replace(strings.ToLower(path)), "/") {
		if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

var pathDecoder = strings.NewReplacer("%2e", ".", "%2f", "/", "%5c", "/", "%3b", ";", `\`, "/")

// Normalise returns a target's path as the most lenient origin reads it: decoded, and without empty segments or ";" parameters.
func Normalise(target string) string {
	path := syntax.Path(target)
	if !strings.Contains(path, "//") && !strings.ContainsAny(path, `%\;`) {
		return path
	}
	path = escape.ReplaceAllStringFunc(path, func(code string) string {
		plain, _ := url.PathUnescape(code) // it is valid
		return plain
	})
	var b strings.Builder
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name, _, _ := strings.Cut(segment, ";"); name != "" {
			b.WriteString("/" + name)
		}
	}
	return b.String()
}

var escape = regexp.MustCompile(`%[[:xdigit:]]{2}`)
