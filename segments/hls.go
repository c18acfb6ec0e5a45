package segments

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/grafov/m3u8"
)

// hlsParser reads a playlist line by line. grafov/m3u8 decodes the variants and
// the attribute lists. Media playlists are walked here, because that library
// restarts implied byte offsets at zero and knows no parts, skips or variables.
type hlsParser struct {
	res       resolver
	manifest  Manifest
	rendition Rendition
	variables map[string]string

	variantLines []string
	wantVariant  bool // the next URI names a playlist

	next        Segment // gathers the tags before the next URI
	nextImplied bool    // its byte range gave no offset
	nextIsGap   bool
	end         int64 // where the previous segment's byte range ended
	ended, vod  bool
}

func parseHLS(res resolver, text string) (*Manifest, error) {
	p := hlsParser{res: res, variables: map[string]string{}}
	p.rendition.Segments = slices.Grow(p.rendition.Segments, min(strings.Count(text, "#EXTINF"), res.used.most))
	number := 0
	for line := range strings.Lines(text) {
		number++
		if err := p.line(strings.TrimSpace(line)); err != nil {
			return nil, fmt.Errorf("playlist line %d: %w", number, err)
		}
	}
	if len(p.variantLines) > 0 || len(p.manifest.Variants) > 0 {
		if err := p.decodeVariants(); err != nil {
			return nil, err
		}
		return &p.manifest, nil
	}
	p.manifest.Live, p.manifest.Reusable = !p.ended && !p.vod, p.ended && !p.vod
	p.manifest.Slid = len(p.rendition.Segments) > 0 && p.rendition.Segments[0].Sequence > 1
	p.manifest.Renditions = []Rendition{p.rendition}
	return &p.manifest, nil
}

func (p *hlsParser) line(line string) error {
	if line == "" {
		return nil
	}
	line, err := p.substitute(line)
	switch {
	case err != nil:
		return err
	case strings.HasPrefix(line, "#"):
		return p.tag(line)
	case p.wantVariant:
		p.variantLines, p.wantVariant = append(p.variantLines, line), false
		return nil
	}
	return p.segment(line)
}

func (p *hlsParser) tag(line string) (err error) {
	switch name, value, _ := strings.Cut(line, ":"); name {
	case "#EXTINF":
		length, _, _ := strings.Cut(value, ",")
		s, _ := strconv.ParseFloat(strings.TrimSpace(length), 64) // players accept a missing duration
		p.next.Duration = seconds(s)
	case "#EXT-X-BYTERANGE":
		p.next.Offset, p.next.Length, p.nextImplied, err = parseByteRange(value)
	case "#EXT-X-GAP":
		p.nextIsGap = true
	case "#EXT-X-TARGETDURATION":
		s, _ := strconv.ParseFloat(strings.TrimSpace(value), 64)
		p.manifest.Refresh = seconds(s)
	case "#EXT-X-MEDIA-SEQUENCE":
		p.next.Sequence, err = parseCount("media sequence", value)
	case "#EXT-X-SKIP":
		var skipped int64
		skipped, err = parseCount("SKIPPED-SEGMENTS", m3u8.DecodeAttributeList(value)["SKIPPED-SEGMENTS"])
		p.next.Sequence, p.next.date = p.next.Sequence+skipped, time.Time{}
	case "#EXT-X-ENDLIST":
		p.ended = true
	case "#EXT-X-PLAYLIST-TYPE":
		p.vod = strings.TrimSpace(value) == "VOD"
	case "#EXT-X-DISCONTINUITY":
		p.next.discontinuous = true
	case "#EXT-X-PROGRAM-DATE-TIME":
		p.next.date = parseProgramDate(value)
	case "#EXT-X-DEFINE":
		p.define(m3u8.DecodeAttributeList(value))
	case "#EXT-X-STREAM-INF", "#EXT-X-I-FRAME-STREAM-INF":
		p.variantLines, p.wantVariant = append(p.variantLines, line), name == "#EXT-X-STREAM-INF"
	case "#EXT-X-CONTENT-STEERING", "#EXT-X-SESSION-DATA", "#EXT-X-DATERANGE":
		attrs := m3u8.DecodeAttributeList(value)
		for _, attribute := range [...]string{"SERVER-URI", "URI", "X-ASSET-LIST", "X-URI"} {
			p.manifest.addSide(p.res, attrs[attribute])
		}
	case "#EXT-X-MEDIA", "#EXT-X-KEY", "#EXT-X-SESSION-KEY", "#EXT-X-MAP", "#EXT-X-PART", "#EXT-X-PRELOAD-HINT":
		err = p.reference(name, m3u8.DecodeAttributeList(value))
	}
	return err
}

// reference records a tag that names a resource in its URI attribute.
func (p *hlsParser) reference(tag string, attrs map[string]string) error {
	isKey := strings.HasSuffix(tag, "-KEY") || attrs["TYPE"] == "KEY"
	if attrs["URI"] == "" || strings.HasPrefix(attrs["URI"], "data:") || attrs["GAP"] == "YES" {
		return nil
	}
	url, err := p.res.resolve(attrs["URI"])
	switch {
	case isKey && err != nil && p.res.used.count <= maxListed:
		return nil // key systems have URI schemes of their own
	case err != nil:
		return err
	case isKey:
		p.manifest.Keys = append(p.manifest.Keys, url)
		return nil
	case tag == "#EXT-X-MEDIA":
		track := map[string]Track{"AUDIO": Audio, "SUBTITLES": Text}[attrs["TYPE"]]
		p.manifest.Variants = append(p.manifest.Variants, Variant{URL: url, Track: track})
		return nil
	}
	list := &p.rendition.Parts
	if tag == "#EXT-X-MAP" || attrs["TYPE"] == "MAP" {
		list = &p.rendition.Init
	}
	s := Segment{URL: url, Sequence: p.next.Sequence, discontinuous: p.next.discontinuous}
	length, _ := strconv.ParseFloat(attrs["DURATION"], 64)
	s.Duration = seconds(length)
	s.Offset, _ = strconv.ParseInt(attrs["BYTERANGE-START"], 10, 64)
	s.Length, _ = strconv.ParseInt(attrs["BYTERANGE-LENGTH"], 10, 64)
	if value, ok := attrs["BYTERANGE"]; ok {
		var implied bool
		if s.Offset, s.Length, implied, err = parseByteRange(value); err != nil {
			return err
		}
		if n := len(*list); implied && tag == "#EXT-X-PART" && n > 0 && (*list)[n-1].URL == url {
			s.Offset = (*list)[n-1].Offset + (*list)[n-1].Length
		}
	}
	*list = append(*list, s)
	return nil
}

func (p *hlsParser) segment(uri string) (err error) {
	s := p.next
	if s.URL, err = p.res.resolve(uri); err != nil {
		return err
	}
	if p.nextImplied {
		s.Offset = p.end
	}
	if s.Length > 0 {
		p.end = s.Offset + s.Length
	}
	if !p.nextIsGap {
		p.rendition.Segments = append(p.rendition.Segments, s)
	}
	p.next, p.nextImplied, p.nextIsGap = Segment{Sequence: s.Sequence + 1}, false, false
	if !s.date.IsZero() {
		p.next.date = s.date.Add(s.Duration)
	}
	return nil
}

// define records a variable. An imported one is left unexpanded, because only
// the player knows which multivariant playlist it came through.
func (p *hlsParser) define(attrs map[string]string) {
	if name := attrs["QUERYPARAM"]; name != "" {
		if query := p.res.base.Query(); query.Has(name) {
			p.variables[name] = query.Get(name)
		}
	} else if name := attrs["NAME"]; name != "" {
		p.variables[name] = attrs["VALUE"]
	}
}

func (p *hlsParser) substitute(line string) (string, error) {
	if len(p.variables) == 0 || !strings.Contains(line, "{$") {
		return line, nil
	}
	var out strings.Builder
	for {
		before, rest, opened := strings.Cut(line, "{$")
		name, after, closed := strings.Cut(rest, "}")
		if !opened || !closed {
			return out.String() + line, nil
		}
		value, known := p.variables[name]
		if !known {
			value = "{$" + name + "}"
		}
		out.WriteString(before + value)
		p.res.used.bytes += len(value)
		line = after
		if out.Len() > maxURLLength || p.res.used.bytes > maxListedBytes {
			return "", errors.New("variables expand past the limit on URL length")
		}
	}
}

func (p *hlsParser) decodeVariants() (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("malformed multivariant playlist: %v", r)
		}
	}()
	master := m3u8.NewMasterPlaylist()
	text := "#EXTM3U\n" + strings.Join(p.variantLines, "\n") + "\n"
	if err := master.DecodeFrom(strings.NewReader(text), false); err != nil {
		return fmt.Errorf("malformed multivariant playlist: %w", err)
	}
	for _, v := range master.Variants {
		if v.URI == "" {
			continue
		}
		url, err := p.res.resolve(v.URI)
		if err != nil {
			return err
		}
		p.manifest.Variants = append(p.manifest.Variants, Variant{URL: url, Bandwidth: int(v.Bandwidth)})
	}
	return nil
}

// parseByteRange reads "length[@offset]".
func parseByteRange(value string) (offset, length int64, implied bool, err error) {
	n, o, _ := strings.Cut(value, "@")
	hasOffset := o != ""
	if length, err = parseCount("byte range length", n); err == nil && hasOffset {
		offset, err = parseCount("byte range offset", o)
	}
	return offset, length, !hasOffset, err
}

func parseCount(what, value string) (int64, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(value), 10, 62)
	if err != nil {
		return 0, fmt.Errorf("%s %.40q is not a whole number", what, value)
	}
	return int64(n), nil
}

// parseProgramDate returns zero for a date that it cannot read. ffmpeg writes the zone without a colon.
func parseProgramDate(value string) time.Time {
	for _, layout := range [...]string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, strings.TrimSpace(value)); err == nil {
			return t
		}
	}
	return time.Time{}
}
