package segments

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/html/charset"
)

// The types in this file mirror the elements of ISO/IEC 23009-1 that locate segments.

type mpd struct {
	XMLName             xml.Name `xml:"MPD"`
	Type                string   `xml:"type,attr"`
	AvailabilityStart   string   `xml:"availabilityStartTime,attr"`
	Duration            string   `xml:"mediaPresentationDuration,attr"`
	MinimumUpdatePeriod string   `xml:"minimumUpdatePeriod,attr"`
	TimeShiftDepth      string   `xml:"timeShiftBufferDepth,attr"`
	BaseURLs            []string `xml:"BaseURL"`
	Periods             []period `xml:"Period"`
	Clocks              []clock  `xml:"UTCTiming"`
	Locations           []string `xml:"Location"`
	Patches             []string `xml:"PatchLocation"`
	Steering            []string `xml:"ContentSteering"`
	ServiceSteering     []string `xml:"ServiceDescription>ContentSteering"`
}

type clock struct {
	Scheme string `xml:"schemeIdUri,attr"`
	Value  string `xml:"value,attr"`
}

// level holds what a period, an adaptation set and a representation can each
// state, the inner overriding the outer.
type level struct {
	ID          string       `xml:"id,attr"`
	MimeType    string       `xml:"mimeType,attr"`
	ContentType string       `xml:"contentType,attr"`
	BaseURLs    []string     `xml:"BaseURL"`
	Base        *segmentInfo `xml:"SegmentBase"`
	List        *segmentInfo `xml:"SegmentList"`
	Template    *segmentInfo `xml:"SegmentTemplate"`
	Licences    []string     `xml:"ContentProtection>Laurl"`
	LowLicences []string     `xml:"ContentProtection>laurl"`
}

type period struct {
	level
	Start    string          `xml:"start,attr"`
	Duration string          `xml:"duration,attr"`
	Sets     []adaptationSet `xml:"AdaptationSet"`
}

type adaptationSet struct {
	level
	Representations []representation `xml:"Representation"`
}

type representation struct {
	level
	Bandwidth int `xml:"bandwidth,attr"`
}

type segmentInfo struct {
	Timescale    float64         `xml:"timescale,attr"`
	Duration     float64         `xml:"duration,attr"`
	TimeOffset   int64           `xml:"presentationTimeOffset,attr"`
	StartNumber  *int64          `xml:"startNumber,attr"`
	EndNumber    *int64          `xml:"endNumber,attr"`
	Media        string          `xml:"media,attr"`
	InitTemplate string          `xml:"initialization,attr"`
	Init         *initialization `xml:"Initialization"`
	Timeline     []timelineEntry `xml:"SegmentTimeline>S"`
	URLs         []segmentURL    `xml:"SegmentURL"`
}

type initialization struct {
	Source string `xml:"sourceURL,attr"`
	Range  string `xml:"range,attr"`
}

type timelineEntry struct {
	Time     *int64 `xml:"t,attr"`
	Duration int64  `xml:"d,attr"`
	Repeat   int64  `xml:"r,attr"`
}

type segmentURL struct {
	Media string `xml:"media,attr"`
	Range string `xml:"mediaRange,attr"`
}

// overlay replaces what s says with whatever inner states.
func (s *segmentInfo) overlay(inner *segmentInfo) {
	if inner == nil {
		return
	}
	s.Timescale = cmp.Or(inner.Timescale, s.Timescale)
	s.Duration = cmp.Or(inner.Duration, s.Duration)
	s.TimeOffset = cmp.Or(inner.TimeOffset, s.TimeOffset)
	s.StartNumber = cmp.Or(inner.StartNumber, s.StartNumber)
	s.EndNumber = cmp.Or(inner.EndNumber, s.EndNumber)
	s.Media = cmp.Or(inner.Media, s.Media)
	s.InitTemplate = cmp.Or(inner.InitTemplate, s.InitTemplate)
	s.Init = cmp.Or(inner.Init, s.Init)
	if len(inner.Timeline) > 0 {
		s.Timeline = inner.Timeline
	}
	if len(inner.URLs) > 0 {
		s.URLs = inner.URLs
	}
}

// decodeXML reads a document into doc, and returns the targets of its XLinks. An error calls the document what.
func decodeXML(what string, text []byte, doc any) (links []string, err error) {
	source := xml.NewDecoder(bytes.NewReader(text))
	source.CharsetReader = func(label string, input io.Reader) (io.Reader, error) {
		if strings.HasPrefix(strings.ToLower(label), "utf-16") {
			return input, nil // Parse has decoded it by its byte-order mark
		}
		return charset.NewReaderLabel(label, input)
	}
	tokens := &depthLimiter{source: source}
	if err := xml.NewTokenDecoder(tokens).Decode(doc); err != nil {
		line, _ := source.InputPos()
		return nil, fmt.Errorf("%s line %d: %w", what, line, err)
	}
	return tokens.links, nil
}

// depthLimiter passes XML tokens on until they nest too deeply or grow too many. It notes the XLinks among them.
type depthLimiter struct {
	source          *xml.Decoder
	depth, elements int
	links           []string
}

func (d *depthLimiter) Token() (xml.Token, error) {
	token, err := d.source.RawToken()
	switch token := token.(type) {
	case xml.StartElement:
		for _, attr := range token.Attr {
			if attr.Name.Local == "href" && attr.Name.Space != "" && len(d.links) < maxListed {
				d.links = append(d.links, attr.Value)
			}
		}
		d.depth++
		if d.depth > maxXMLDepth {
			return nil, fmt.Errorf("elements nest deeper than the limit of %d", maxXMLDepth)
		}
		d.elements++
		if d.elements > maxListed {
			return nil, fmt.Errorf("more than the limit of %d elements", maxListed)
		}
	case xml.EndElement:
		d.depth--
	}
	return token, err
}

var isoDuration = regexp.MustCompile(
	`^P(?:([\d.]+)Y)?(?:([\d.]+)M)?(?:([\d.]+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?$`)

// parseISODuration returns the seconds in an xs:duration, and whether it was one.
func parseISODuration(s string) (float64, bool) {
	m := isoDuration.FindStringSubmatch(strings.TrimSpace(s))
	if m == nil {
		return 0, false
	}
	total := 0.0
	for i, unit := range [...]float64{365 * 86400, 30 * 86400, 86400, 3600, 60, 1} {
		n, _ := strconv.ParseFloat(m[i+1], 64) // an absent part counts as zero
		total += n * unit
	}
	return total, true
}

// parseDateTime reads an xs:dateTime, taking UTC if it has no zone.
func parseDateTime(s string) time.Time {
	for _, layout := range [...]string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, strings.TrimSpace(s)); err == nil {
			return t
		}
	}
	return time.Unix(0, 0)
}
