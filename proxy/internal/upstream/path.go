package upstream

import (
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
