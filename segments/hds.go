package segments

import (
	"cmp"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// f4m mirrors the elements of an HDS manifest that locate fragments.
type f4m struct {
	XMLName    xml.Name       `xml:"manifest"`
	StreamType string         `xml:"streamType"`
	BaseURLs   []string       `xml:"baseURL"`
	Bootstraps []f4mBootstrap `xml:"bootstrapInfo"`
	Media      []f4mMedia     `xml:"media"`
	Alternates []f4mMedia     `xml:"adaptiveSet>media"`
}

// f4mBootstrap holds a bootstrap in base64, or gives its URL.
type f4mBootstrap struct {
	ID   string `xml:"id,attr"`
	URL  string `xml:"url,attr"`
	Data string `xml:",chardata"`
}

// f4mMedia gives the start of its fragments' URLs or, in a set-level manifest, the URL of another manifest.
type f4mMedia struct {
	URL       string `xml:"url,attr"`
	Manifest  string `xml:"href,attr"`
	Type      string `xml:"type,attr"`
	Kilobits  string `xml:"bitrate,attr"`
	Bootstrap string `xml:"bootstrapInfoId,attr"`
}

func parseHDS(res resolver, text []byte) (*Manifest, error) {
	var doc f4m
	_, err := decodeXML("HDS manifest", text, &doc)
	if err != nil {
		return nil, err
	}
	if len(doc.BaseURLs) > 0 && strings.TrimSpace(doc.BaseURLs[0]) != "" { // It names a folder, with or without a slash.
		if res, err = res.within([]string{strings.TrimRight(doc.BaseURLs[0], "/"+whiteSpace) + "/"}); err != nil {
			return nil, err
		}
	}
	m := &Manifest{Live: strings.EqualFold(strings.TrimSpace(doc.StreamType), "live")}
	sources := map[string]*bootstrapSource{}
	for _, b := range doc.Bootstraps {
		source, err := b.read(res)
		if err != nil {
			return nil, fmt.Errorf("HDS bootstrap %.40q: %w", b.ID, err)
		}
		sources[b.ID], sources[""] = source, cmp.Or(sources[""], source)
	}
	for i, media := range append(doc.Media, doc.Alternates...) {
		if err := m.addMedia(res, media, sources[media.Bootstrap]); err != nil {
			return nil, fmt.Errorf("HDS media %d: %w", i+1, err)
		}
	}
	m.Refresh = shortestSegments(m.Renditions)
	return m, nil
}

// bootstrapSource is a bootstrap, or the URL of one.
type bootstrapSource struct {
	inline *bootstrap
	url    string
}

func (b f4mBootstrap) read(res resolver) (source *bootstrapSource, err error) {
	source = &bootstrapSource{}
	if b.URL != "" {
		source.url, err = res.resolve(b.URL)
		return source, err
	}
	box, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(b.Data), ""))
	if err == nil && len(box) > 0 {
		source.inline, err = decodeBootstrap(box)
	}
	return source, err
}

func (m *Manifest) addMedia(res resolver, media f4mMedia, source *bootstrapSource) error {
	url, err := res.resolve(cmp.Or(media.Manifest, media.URL))
	if err != nil {
		return err
	}
	kilobits, _ := strconv.ParseFloat(media.Kilobits, 64) // It may be missing.
	bandwidth, track := 0, trackOfType(media.Type)
	if kilobits > 0 {
		bandwidth = int(min(kilobits*1000, math.MaxInt32))
	}
	if media.Manifest != "" {
		m.Variants = append(m.Variants, Variant{URL: url, Bandwidth: bandwidth, Track: track})
		return nil
	}
	name, _, _ := strings.Cut(media.URL, "?")
	r := Rendition{Name: "0/" + name, Bandwidth: bandwidth, Track: track, fragments: url, sentWhole: true}
	switch {
	case source == nil:
	case source.inline != nil:
		m.Live = m.Live || source.inline.live
		r.Segments, err = source.inline.segments(url, res.used)
	default:
		r.Bootstrap = source.url
	}
	m.Renditions = append(m.Renditions, r)
	return err
}

// ReadBootstrap lists an HDS rendition's segments, given the body found at its Bootstrap URL.
// It reports whether the stream is live.
func (r *Rendition) ReadBootstrap(body []byte) (live bool, err error) {
	b, err := decodeBootstrap(body)
	if err != nil {
		return false, fmt.Errorf("HDS bootstrap: %w", err)
	}
	r.Segments, err = b.segments(r.fragments, &usage{most: maxListed})
	return b.live, err
}

// parseBootstrap reads a bootstrap by itself. It does not say what its fragments are called, so it has no renditions.
func parseBootstrap(body []byte) (*Manifest, error) {
	b, err := decodeBootstrap(body)
	if err != nil {
		return nil, fmt.Errorf("HDS bootstrap: %w", err)
	}
	m := &Manifest{Live: b.live}
	for _, run := range b.fragmentRuns[max(len(b.fragmentRuns)-recentSegments, 0):] {
		m.Refresh = max(m.Refresh, seconds(run.length))
	}
	return m, nil
}
