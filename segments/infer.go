package segments

import (
	"strconv"
	"strings"
)

// guess is what a URL's path alone says of an object.
type guess struct {
	kind     Kind
	file     ID // zero if the path holds no position
	position int64
	// from and to bound the position's digits in the path.
	from, to int
	// title is set by a Pattern or a known layout; otherwise titleOf derives it.
	title string
	// rest is the URL without its position, where that is more than one number of the name.
	rest string
}

// infer recognises the layouts that common packagers write. The file is the
// path with its position taken out.
func infer(path string) guess {
	start := strings.LastIndexByte(path, '/') + 1
	name := path[start:]
	stem, extension := name, ""
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		stem, extension = name[:dot], strings.ToLower(name[dot+1:])
	}
	switch extension {
	case "m3u8", "m3u", "mpd", "f4m", "bootstrap", "abst", "ismc":
		return guess{kind: Playlist}
	case "key", "lic", "license", "licence":
		return guess{kind: Key}
	case "ts", "m4s", "m2ts", "aac", "ac3", "ec3", "cmfv", "cmfa", "cmft", "cmaf", "fmp4",
		"mp4v", "mp4a", "m4f", "dash", "chk", "vtt", "webvtt":
	case "mp4", "m4v", "m4a", "webm", "mp3", "mov", "mkv":
		// These also name whole films, where a number tells films apart.
		if !isInit(stem) && !looksSegmented(path[:start], stem) {
			return guess{kind: Media}
		}
	default:
		return inferUnusual(path, start)
	}
	if isInit(stem) {
		return guess{kind: Init}
	}
	if g, ok := inferVendor(path, start, stem); ok {
		return g
	}
	from, to := positionIn(stem)
	if inHash(stem, from, to) {
		return guess{kind: Media}
	}
	if extension == "dash" && from > 0 && stem[from-1] == '=' {
		return guess{kind: Init} // Unified Streaming: name-video=400000.dash
	}
	return numbered(path, start+from, start+to)
}

// inferUnusual handles names with no telling extension: the Smooth Streaming
// style, such as Fragments(video=20000000), and licence endpoints.
func inferUnusual(path string, start int) guess {
	switch name := strings.ToLower(path[start:]); {
	case strings.HasPrefix(name, "manifest("), name == "manifest" && strings.Contains(strings.ToLower(path[:start]), ".ism"):
		return guess{kind: Playlist}
	case name == "license", name == "licence":
		return guess{kind: Key}
	case strings.Contains(name, "seg") && strings.HasSuffix(strings.TrimRight(name, "0123456789"), "-frag"): // HDS
		return numbered(path, len(strings.TrimRight(path, "0123456789")), len(path))
	case strings.HasPrefix(name, "fragments("):
		from := start + strings.IndexByte(path[start:], '=') + 1
		return numbered(path, from, from+countDigits(path[from:]))
	}
	return guess{}
}

func numbered(path string, from, to int) guess {
	if from == to {
		return guess{kind: Media}
	}
	position, ok := parsePosition(path[from:to])
	if !ok {
		return guess{kind: Media}
	}
	return guess{kind: Media, file: Hash(path[:from]).With(Hash(path[to:])), position: position, from: from, to: to}
}

// parsePosition is strconv.ParseInt, and quick for the few digits that a position usually has.
func parsePosition(text string) (n int64, ok bool) {
	const surelyFits = 18
	for i := range len(text) {
		if !isDigit(text[i]) || i == surelyFits {
			n, err := strconv.ParseInt(text, 10, 64)
			return n, err == nil && n >= 0
		}
		n = n*10 + int64(text[i]-'0')
	}
	return n, true
}

// positionIn finds the last number in a name that does not describe the
// rendition, as those in "720p" and nginx-vod's "seg-12-f1-v1-a1" do.
func positionIn(stem string) (from, to int) {
	for end := len(stem); end > 0; end-- {
		if !isDigit(stem[end-1]) {
			continue
		}
		start := end
		for start > 0 && isDigit(stem[start-1]) {
			start--
		}
		hasUnit := end < len(stem) && isLetter(stem[end])
		isTrack := start >= 3 && stem[start-2] == '-' && isDigit(stem[start-3]) &&
			strings.IndexByte("vafx", stem[start-1]) >= 0
		if !hasUnit && !isTrack {
			return start, end
		}
		end = start + 1
	}
	return 0, 0
}

// inHash reports whether some digits are only a part of a long hexadecimal word.
func inHash(stem string, from, to int) bool {
	const shortestHash = 12
	isHex := func(c byte) bool { return isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'f' }
	start, end := from, to
	for start > 0 && isHex(stem[start-1]) {
		start--
	}
	for end < len(stem) && isHex(stem[end]) {
		end++
	}
	return end-start >= shortestHash && strings.ContainsAny(strings.TrimLeft(stem[start:end], "abcdefABCDEF"), "abcdefABCDEF")
}

func isInit(stem string) bool {
	if strings.IndexByte(stem, 'i') < 0 { // as in most names of segments
		return false
	}
	for _, spelling := range [...]string{"init", "Init"} {
		if i := strings.Index(stem, spelling); i >= 0 && (i == 0 || !isLetter(stem[i-1]) || spelling == "Init") {
			rest := stem[i+len(spelling):]
			if rest == "" || !isLetter(rest[0]) || strings.HasPrefix(rest, "iali") {
				return true
			}
		}
	}
	return false
}

// looksSegmented reports whether a numbered .mp4 is a segment rather than a film.
func looksSegmented(dir, stem string) bool {
	lower := strings.TrimSuffix(strings.ToLower(stem), "-fragmented") // as PeerTube calls whole files
	for _, mark := range [...]string{"seg", "chunk", "frag", "index_", "sequence"} {
		if strings.Contains(lower, mark) {
			return true
		}
	}
	// MediaConvert pads its numbers to nine digits.
	if name := strings.TrimRight(stem, "0123456789"); len(stem)-len(name) >= 7 && strings.HasPrefix(stem[len(name):], "000") {
		return true
	}
	dir = strings.TrimSuffix(dir, "/")
	parent := strings.ToLower(dir[strings.LastIndexByte(dir, '/')+1:])
	return strings.ContainsAny(parent, "0123456789") && countDigits(parent) < len(parent) &&
		renditionFolder.MatchString(parent)
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

func countDigits(s string) int {
	n := 0
	for n < len(s) && isDigit(s[n]) {
		n++
	}
	return n
}
