package segments

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"strconv"
	"strings"
)

// The types in this file mirror the elements of a Smooth Streaming manifest (MS-SSTR, 2.2.2) that locate fragments.

type smoothManifest struct {
	XMLName   xml.Name       `xml:"SmoothStreamingMedia"`
	IsLive    string         `xml:"IsLive,attr"`
	Timescale float64        `xml:"TimeScale,attr"`
	Duration  int64          `xml:"Duration,attr"`
	Streams   []smoothStream `xml:"StreamIndex"`
}

type smoothStream struct {
	Type      string        `xml:"Type,attr"`
	Name      string        `xml:"Name,attr"`
	URL       string        `xml:"Url,attr"`
	Timescale float64       `xml:"TimeScale,attr"`
	Levels    []smoothLevel `xml:"QualityLevel"`
	// Unlike an MPD's, a chunk's repeat count includes the chunk itself.
	Chunks []timelineEntry `xml:"c"`
}

type smoothLevel struct {
	Bitrate    int `xml:"Bitrate,attr"`
	Attributes []struct {
		Name  string `xml:"Name,attr"`
		Value string `xml:"Value,attr"`
	} `xml:"CustomAttributes>Attribute"`
}

func parseSmooth(res resolver, text []byte) (*Manifest, error) {
	const defaultTimescale = 10_000_000
	var doc smoothManifest
	if _, err := decodeXML("Smooth Streaming manifest", text, &doc); err != nil {
		return nil, err
	}
	m := &Manifest{Live: strings.EqualFold(doc.IsLive, "true")}
	scale := cmp.Or(max(doc.Timescale, 0), defaultTimescale)
	for _, stream := range doc.Streams {
		if stream.URL == "" { // Its content is in the manifest.
			continue
		}
		stream.Timescale = cmp.Or(max(stream.Timescale, 0), scale)
		renditions, err := stream.expand(res, int64(float64(doc.Duration)*stream.Timescale/scale))
		if err != nil {
			return nil, fmt.Errorf("stream %.40q of a Smooth Streaming manifest: %w", cmp.Or(stream.Name, stream.Type), err)
		}
		m.Renditions = append(m.Renditions, renditions...)
	}
	m.Refresh = shortestSegments(m.Renditions)
	return m, nil
}

// expand lists the fragments of each quality level of a stream whose length is given in its timescale.
func (s *smoothStream) expand(res resolver, length int64) (renditions []Rendition, err error) {
	ticks, err := s.timeline(length).timelineTicks(span{}, maxListed-res.used.count)
	if err != nil {
		return nil, err
	}
	if len(s.URL) > maxURLLength {
		return nil, errLongURL
	}
	for _, level := range s.Levels {
		var attributes []string
		for _, a := range level.Attributes {
			attributes = append(attributes, a.Name+"="+a.Value)
		}
		bitrate := strconv.Itoa(level.Bitrate)
		template := strings.Replace(s.URL, "{CustomAttributes}", strings.Join(attributes, ","), 1)
		template = strings.Replace(strings.Replace(template, "{bitrate}", bitrate, 1), "{Bitrate}", bitrate, 1)
		before, after, _ := strings.Cut(strings.Replace(template, "{start_time}", "{start time}", 1), "{start time}")
		r := Rendition{
			Name: "0/" + cmp.Or(s.Name, s.Type) + "=" + bitrate, Bandwidth: level.Bitrate, Track: trackOfType(s.Type),
			byTime: true, sentWhole: true,
		}
		for _, t := range ticks {
			url, err := res.resolve(before + strconv.FormatInt(t.time, 10) + after)
			if err != nil {
				return nil, err
			}
			r.Segments = append(r.Segments, Segment{
				URL: url, Sequence: t.index, Duration: seconds(t.length / s.Timescale), mediaTime: seconds(float64(t.time) / s.Timescale),
			})
		}
		renditions = append(renditions, r)
	}
	return renditions, nil
}

// timeline restates the chunks as an MPD would. A chunk with no duration lasts until the next one, or the end.
func (s *smoothStream) timeline(length int64) *segmentInfo {
	info, at := &segmentInfo{}, int64(0)
	for i, c := range s.Chunks {
		if c.Time != nil {
			at = *c.Time
		}
		switch {
		case c.Duration > 0:
		case i+1 < len(s.Chunks) && s.Chunks[i+1].Time != nil:
			c.Duration = max(*s.Chunks[i+1].Time-at, 1)
		case i > 0 && length <= at:
			c.Duration = info.Timeline[i-1].Duration
		default:
			c.Duration = max(length-at, 1)
		}
		c.Repeat = max(c.Repeat, 1) - 1
		info.Timeline, at = append(info.Timeline, c), at+c.Duration*(c.Repeat+1)
	}
	return info
}

func trackOfType(name string) Track {
	switch strings.ToLower(name) {
	case "audio":
		return Audio
	case "text", "data":
		return Text
	}
	return Video
}
