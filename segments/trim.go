package segments

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// ownTags apply to one segment only. Others, such as a key or a map, also apply to those that follow.
var ownTags = []string{"#EXTINF", "#EXT-X-PROGRAM-DATE-TIME", "#EXT-X-GAP", "#EXT-X-PART", "#EXT-X-DISCONTINUITY"}

// TrimPlaylist returns an HLS media playlist as it will be once the segments before a sequence number have slid out.
// It returns the text as it is if no segment would be left, or if this kind of playlist cannot lose its start.
func TrimPlaylist(text []byte, first int64) []byte {
	var kept, rest []byte
	var sequence, discontinuities, dropped int64
	for line := range bytes.Lines(text) {
		tag, value, _ := strings.Cut(strings.TrimSpace(string(line)), ":")
		isURI := tag != "" && !strings.HasPrefix(strings.TrimPrefix(tag, "\ufeff"), "#")
		number, _ := strconv.ParseInt(value, 10, 64) // Most tags have none.
		switch {
		case tag == "#EXT-X-PLAYLIST-TYPE", tag == "#EXT-X-BYTERANGE", tag == "#EXT-X-SKIP":
			return text
		case tag == "#EXT-X-MEDIA-SEQUENCE":
			sequence = number
		case tag == "#EXT-X-DISCONTINUITY-SEQUENCE":
			discontinuities += number
		case dropped > 0 && sequence+dropped >= first:
			rest = append(rest, line...)
		case isURI && sequence >= first:
			return text
		case isURI:
			dropped++
		case tag == "#EXT-X-DISCONTINUITY":
			discontinuities++
		case !slices.Contains(ownTags, tag):
			kept = append(kept, line...)
		}
	}
	header, tags, _ := bytes.Cut(kept, []byte("\n"))
	if !bytes.Contains(header, []byte("#EXTM3U")) || !bytes.Contains(rest, []byte("#EXTINF")) {
		return text
	}
	return fmt.Appendf(nil, "%s\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXT-X-DISCONTINUITY-SEQUENCE:%d\n%s%s", header, first, discontinuities, tags, rest)
}
