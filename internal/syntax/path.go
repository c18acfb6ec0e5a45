package syntax

import (
	"encoding/hex"
	"strings"
)

// DecodedPath returns a target's path with its percent escapes decoded. A percent sign that starts none stays.
func DecodedPath(target string) string {
	path := Path(target)
	if !strings.Contains(path, "%") {
		return path
	}
	decoded := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		if path[i] == '%' && i+2 < len(path) {
			if plain, err := hex.DecodeString(path[i+1 : i+3]); err == nil {
				decoded, i = append(decoded, plain...), i+2
				continue
			}
		}
		decoded = append(decoded, path[i])
	}
	return string(decoded)
}

// NormalPath returns a target's path as the most lenient origin reads it: decoded, and without empty segments or ";" parameters.
func NormalPath(target string) string {
	path := DecodedPath(target)
	if !strings.Contains(path, "//") && strings.IndexByte(path, '\\') < 0 && strings.IndexByte(path, ';') < 0 {
		return path
	}
	var normal, last string
	var b strings.Builder
	for segment := range strings.SplitSeq(strings.ReplaceAll(path, `\`, "/"), "/") {
		if last, _, _ = strings.Cut(segment, ";"); last != "" {
			b.WriteString("/" + last)
		}
	}
	if normal = b.String(); last == "" { // It names a folder.
		normal += "/"
	}
	return normal
}
