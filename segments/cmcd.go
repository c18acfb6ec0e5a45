package segments

import (
	"net/url"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/syntax"
)

const (
	maxSessionLength = 64 // CTA-5004 allows no longer sid
	maxNextObjects   = 8
)

// CMCD is what mproxy uses of a player's Common Media Client Data (CTA-5004).
type CMCD struct {
	// Session is the playback's sid.
	Session string
	// Next lists the relative URLs that the player expects to ask for next.
	Next []string
	// Deadline is how soon the player will run out of media, by its dl or else its bl. It is zero if it does not say.
	Deadline time.Duration
}

// ParseCMCD reads CMCD version 1 or 2. The headers argument holds the values of
// the CMCD headers joined by commas; if it is empty, the still encoded value of
// the CMCD query parameter is used. Unknown keys and malformed values are
// ignored, and so is everything in a later version.
func ParseCMCD(headers, query string) CMCD {
	if headers == "" {
		if query == "" {
			return CMCD{}
		}
		headers, _ = url.PathUnescape(query) // a malformed value yields no keys
	}
	var c CMCD
	var next string
	version := 1
	for rest := headers; rest != ""; {
		var pair string
		pair, rest = syntax.CutUnquoted(rest, ',')
		switch key, value, _ := strings.Cut(strings.TrimSpace(pair), "="); key {
		case "sid":
			if sid, ok := unquote(value); ok && len(sid) <= maxSessionLength {
				c.Session = sid
			}
		case "dl", "bl":
			// Version 2 gives a list, with a buffer for each track.
			digits := strings.TrimPrefix(value, "(")
			if ms, err := strconv.ParseInt(digits[:countDigits(digits)], 10, 32); err == nil && (key == "dl" || c.Deadline == 0) {
				c.Deadline = max(time.Duration(ms), 1) * time.Millisecond
			}
		case "nor":
			next = value
		case "v":
			if v, err := strconv.Atoi(value); err == nil {
				version = v
			}
		}
	}
	if version > 2 {
		return CMCD{}
	}
	c.Next = nextObjects(next, version)
	return c
}

// nextObjects reads nor: one URL-encoded string in version 1, a list in version 2.
func nextObjects(value string, version int) []string {
	list, isList := strings.CutPrefix(value, "(")
	if isList {
		list, _ = syntax.CutUnquoted(list, ')')
	}
	var paths []string
	for list != "" && len(paths) < maxNextObjects {
		var item string
		item, list = syntax.CutUnquoted(list, ' ')
		item, _ = syntax.CutUnquoted(item, ';')
		path, ok := unquote(item)
		if ok && version < 2 && !isList {
			path, _ = url.PathUnescape(path)
		}
		if path != "" {
			paths = append(paths, path)
		}
	}
	return paths
}

func unquote(s string) (string, bool) {
	if !strings.HasPrefix(s, `"`) {
		return "", false
	}
	text, err := strconv.Unquote(s)
	return text, err == nil
}
