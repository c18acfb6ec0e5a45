package segments

import (
	"bytes"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// SniffSize is the most bytes that Sniff looks at.
const SniffSize = 1024

// Sniff judges a body by its first bytes. It returns Playlist for a manifest of HLS, DASH, Smooth Streaming or HDS,
// Media for audio, video or subtitles, and Other for anything else. If sure is false, more bytes could change the
// answer, and kind is the answer for a body that ends here. It is always sure of SniffSize bytes.
func Sniff(start []byte) (kind Kind, sure bool) {
	s := sniffer{data: start[:min(len(start), SniffSize)]}
	if kind = s.binary(); kind == Other {
		kind = s.text()
	}
	return kind, !s.short || len(start) >= SniffSize
}

// sniffer looks at the start of a body, and notes whether it ever needed more than there is.
type sniffer struct {
	data  []byte
	short bool
}

// reaches reports whether there are n bytes.
func (s *sniffer) reaches(n int) bool {
	s.short = s.short || len(s.data) < n
	return len(s.data) >= n
}

// has reports whether one of the marks stands at an offset.
func (s *sniffer) has(offset int, marks ...string) bool {
	rest := s.data[min(offset, len(s.data)):]
	return slices.ContainsFunc(marks, func(mark string) bool {
		n := min(len(rest), len(mark))
		return string(rest[:n]) == mark[:n] && s.reaches(offset+len(mark))
	})
}

// skipPast drops everything up to the end of a mark, and reports whether there was one.
func (s *sniffer) skipPast(mark string) (found bool) {
	_, s.data, found = bytes.Cut(s.data, []byte(mark))
	s.short = s.short || !found
	return found
}

func (s *sniffer) binary() Kind {
	const packet, sync = 188, "\x47" // of MPEG-TS
	switch {
	case s.has(0, "\x00") && s.has(4, "abst"):
		return Playlist
	case s.has(4, "ftyp") && s.has(8, "avif", "avis", "heic", "heix", "mif1", "msf1"): // These are pictures.
		return Other
	case s.reaches(1) && s.data[0] < ' ' && s.has(4, "ftyp", "styp", "moov", "moof", "mdat", "sidx", "emsg", "prft", "afra", "free", "skip", "wide", "uuid"),
		s.has(0, "ID3\x02", "ID3\x03", "ID3\x04", "\x1a\x45\xdf\xa3", "FLV\x01", "OggS\x00"),
		s.has(0, sync) && s.has(packet, sync) && (!s.reaches(2*packet+1) || s.has(2*packet, sync)),
		s.isAudioFrame():
		return Media
	}
	return Other
}

// isAudioFrame recognises the header of an ADTS frame, or of one of MPEG audio layer II or III.
func (s *sniffer) isAudioFrame() bool {
	if !s.has(0, "\xff") || !s.reaches(3) {
		return false
	}
	second, third := s.data[1], s.data[2]
	if second&0xf6 == 0xf0 {
		return third>>2&0xf < 13 // the sampling rate
	}
	version, layer := second>>3&3, second>>1&3
	return second >= 0xe0 && version != 1 && (layer == 1 || layer == 2) && third>>4 != 0xf && third>>2&3 != 3
}

func (s *sniffer) text() Kind {
	if s.has(0, "\xef\xbb\xbf", "\xff\xfe", "\xfe\xff") {
		s.data, _, _ = transform.Bytes(unicode.BOMOverride(transform.Nop), s.data) // What cannot be decoded matches nothing.
		s.data = bytes.TrimRight(s.data, "\ufffd")                                 // The last character may be cut in two.
	}
	s.data = bytes.TrimLeft(s.data, whiteSpace)
	switch {
	case s.has(0, "#EXTM3U"):
		return s.m3u()
	case s.has(0, "WEBVTT"):
		return Media
	}
	switch s.xmlRoot() {
	case "MPD", "SmoothStreamingMedia":
		return Playlist
	case "manifest": // Much else has this name.
		if s.skipPast(f4mNamespace) {
			return Playlist
		}
	case "tt":
		return Media
	}
	return Other
}

const (
	whiteSpace   = " \t\r\n"
	f4mNamespace = "ns.adobe.com/f4m"
)

// m3u tells an HLS playlist from a plain list of songs or channels, which has entries but no tag of HLS.
func (s *sniffer) m3u() Kind {
	if bytes.Contains(s.data, []byte("#EXT-X-")) {
		return Playlist
	}
	s.short = true
	for line := range bytes.Lines(s.data) {
		if line = bytes.TrimSpace(line); len(line) > 0 && line[0] != '#' {
			return Other
		}
	}
	return Playlist
}

// xmlRoot returns the name of a document's first element without its prefix, or nothing.
func (s *sniffer) xmlRoot() string {
	for s.has(0, "<") {
		switch {
		case s.has(1, "!--"):
			s.skipPast("-->")
		case s.has(1, "?", "!"):
			s.skipPast(">")
		default:
			end := bytes.IndexAny(s.data, whiteSpace+"/>")
			if end < 0 {
				s.short = true
				return ""
			}
			name := string(s.data[1:end])
			return name[strings.IndexByte(name, ':')+1:]
		}
		s.data = bytes.TrimLeft(s.data, whiteSpace)
	}
	return ""
}
