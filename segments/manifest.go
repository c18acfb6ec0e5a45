package segments

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"mproxy/internal/syntax"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Limits on one manifest. Parse refuses a manifest that exceeds any of them.
const (
	// MaxManifestSize bounds a manifest's bytes.
	MaxManifestSize = 16 << 20
	// maxListed bounds the segments listed, after templates are expanded. A day
	// of 2 s segments in ten renditions has 432,000.
	maxListed = 500_000
	// maxListedBytes bounds the total length of their URLs.
	maxListedBytes = 64 << 20
	maxURLLength   = 16 << 10
	maxXMLDepth    = 64
)

// Manifest is an HLS playlist, a DASH MPD, or a manifest of Smooth Streaming or HDS. All its URLs are absolute.
type Manifest struct {
	// Live is set if the manifest may still change.
	Live bool
	// Reusable is set for a finished playlist that is not marked VOD, and so may be that
	// of a stream that will start again. Slid is set if it has lost its first segments.
	Reusable, Slid bool
	// TellsTime is set if it holds the time at which it was written, for players to set their clocks by.
	TellsTime bool
	// Refresh is a playlist's target duration or an MPD's minimum update period. In the other
	// formats it is how long a fragment lasts.
	Refresh time.Duration
	// Epoch changes when a live MPD's timeline starts anew.
	Epoch string
	// Variants are the playlists that a multivariant playlist names.
	Variants []Variant
	// Renditions has one entry for a media playlist, and one for each
	// representation in each period of an MPD.
	Renditions []Rendition
	// Keys are the URLs of decryption keys and licence servers.
	Keys []string
	// Clocks are the URLs from which players get the time.
	Clocks []string
	// Sides are the URLs of other files that steer a playback and may change at any time: content steering,
	// session data, lists of interstitials, an MPD's next location, its patches and its remote elements.
	Sides []string
}

// Variant is a media playlist named by a multivariant playlist.
type Variant struct {
	URL       string
	Bandwidth int // bits a second, or zero
	Track     Track
}

// Rendition is one encoding of a title.
type Rendition struct {
	Name      string // the period's and representation's ids; empty for HLS
	Bandwidth int    // bits a second, or zero
	Track     Track
	Init      []Segment
	Segments  []Segment
	// Parts are low-latency partial segments, hinted ones included.
	Parts []Segment
	// Bootstrap is the URL of the file that lists an HDS rendition's segments, if the manifest does not. See ReadBootstrap.
	Bootstrap string

	// fragments is how the URLs of an HDS rendition's segments start.
	fragments string
	// sentWhole is set if players find segments without the manifest, and the origin refuses those that are not whole.
	sentWhole bool
	// byTime is set if its segments are known by their media times, and byClock if
	// players work out which are there from the time of day.
	byTime, byClock bool
}

// Segment is a resource, or a byte range of one, that a manifest lists.
type Segment struct {
	URL string
	// Offset and Length give the byte range. A Length of zero means to the end.
	Offset, Length int64
	Sequence       int64
	Duration       time.Duration

	date          time.Time // at which it starts, if the manifest says
	mediaTime     time.Duration
	discontinuous bool
}

// Parse reads a manifest, or an HDS bootstrap, that was fetched from the absolute
// URL base. The time now selects the segments that a live MPD offers.
func Parse(base string, body []byte, now time.Time) (*Manifest, error) {
	return ParseWithin(base, body, now, 0)
}

// ErrOverBudget means that a manifest lists more than ParseWithin was allowed to.
var ErrOverBudget = errors.New("manifest lists more than its budget")

// ParseWithin is Parse with a budget of some URLs of ordinary length, unless that is zero.
func ParseWithin(base string, body []byte, now time.Time, urls int) (*Manifest, error) {
	if len(body) > MaxManifestSize {
		return nil, fmt.Errorf("manifest is larger than the limit of %d MiB", MaxManifestSize>>20)
	}
	res, err := newResolver(base)
	if err != nil {
		return nil, err
	}
	if urls > 0 {
		res.used.most = min(urls, maxListed)
	}
	m, err := parse(res, body, now)
	if res.used.overBudget() {
		return nil, ErrOverBudget
	}
	return m, err
}

func parse(res resolver, body []byte, now time.Time) (*Manifest, error) {
	if start := (sniffer{data: body}); start.binary() == Playlist {
		return parseBootstrap(body)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), body)
	if err != nil {
		return nil, fmt.Errorf("manifest has a broken encoding: %w", err)
	}
	text = bytes.TrimSpace(text)
	switch {
	case bytes.HasPrefix(text, []byte("#")) && bytes.Contains(text, []byte("#EXT")):
		return parseHLS(res, string(text))
	case bytes.HasPrefix(text, []byte("<")):
		switch start := (sniffer{data: text}); start.xmlRoot() {
		case "SmoothStreamingMedia":
			return parseSmooth(res, text)
		case "manifest":
			if bytes.Contains(text, []byte(f4mNamespace)) || bytes.Contains(text, []byte("<media")) {
				return parseHDS(res, text)
			}
		}
		return parseDASH(res, text, now)
	}
	return nil, errors.New("not a manifest: expected #EXTM3U, <MPD>, <SmoothStreamingMedia> or <manifest> at the start")
}

// addSide records a side file. One with a bad URL does not keep the rest from playing.
func (m *Manifest) addSide(res resolver, reference string) {
	if reference = strings.TrimSpace(reference); reference == "" {
		return
	}
	if url, err := res.resolve(reference); err == nil && (strings.HasPrefix(url, "http") || strings.HasPrefix(url, res.base.Scheme+":")) {
		m.Sides = append(m.Sides, url)
	}
}

// resolver makes a manifest's references absolute, and holds it to the limits.
type resolver struct {
	base *url.URL
	dir  string // base up to its last slash
	used *usage
}

// usage counts a manifest's URLs and their bytes. most is its budget of URLs.
type usage struct{ count, bytes, most int }

func (u *usage) overBudget() bool {
	return u.most < maxListed && (u.count > u.most || u.bytes > u.most*(maxListedBytes/maxListed))
}

func newResolver(base string) (resolver, error) {
	return resolver{used: &usage{most: maxListed}}.rebase(base)
}

// rebase returns a resolver for references relative to an absolute URL.
func (r resolver) rebase(base string) (resolver, error) {
	u, err := url.Parse(base)
	if err != nil {
		return r, fmt.Errorf("base URL: %w", errors.Unwrap(err))
	}
	path := syntax.Path(base)
	if u.Path == "" {
		path += "/"
	}
	r.base, r.dir = u, path[:strings.LastIndexByte(path, '/')+1]
	return r, nil
}

func (r resolver) resolve(ref string) (string, error) {
	resolved := r.dir + ref
	if ref == "" || strings.ContainsAny(ref[:1], "/.?") || strings.ContainsAny(ref, ":# ") ||
		strings.Contains(ref, "/.") || strings.ContainsFunc(ref, func(c rune) bool { return c > '~' }) {
		u, err := r.base.Parse(ref)
		if err != nil {
			return "", fmt.Errorf("bad URL: %w", errors.Unwrap(err))
		}
		u.Fragment = ""
		resolved = u.String()
	}
	if err := r.used.add(resolved); err != nil {
		return "", err
	}
	return resolved, nil
}

// add counts a URL against the limits.
func (u *usage) add(url string) error {
	u.count++
	u.bytes += len(url)
	switch {
	case len(url) > maxURLLength:
		return errLongURL
	case u.overBudget():
		return ErrOverBudget
	case u.count > maxListed:
		return errTooManySegments
	case u.bytes > maxListedBytes:
		return fmt.Errorf("manifest's URLs exceed the limit of %d MiB", maxListedBytes>>20)
	}
	return nil
}

var errLongURL = fmt.Errorf("a URL is longer than the limit of %d bytes", maxURLLength)

var errTooManySegments = fmt.Errorf("manifest lists more than the limit of %d segments", maxListed)

// seconds converts a count of seconds, holding it to a range that cannot overflow.
func seconds(s float64) time.Duration {
	const century = 100 * 365 * 24 * 3600
	if !(s > 0) {
		return 0
	}
	return time.Duration(min(s, century) * float64(time.Second))
}
