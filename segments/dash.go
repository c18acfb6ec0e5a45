package segments

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// liveWindow is how many of the newest segments are listed for a live template
// that has no timeline. Older ones are still recognised by their names.
const liveWindow = 1000

// span is the part of a period whose segments are listed, in seconds from its start.
type span struct {
	from, to float64
	live     bool
	start    time.Time // of a live period, by the clock
}

func parseDASH(res resolver, text []byte, now time.Time) (*Manifest, error) {
	doc := &mpd{}
	links, err := decodeXML("MPD", text, doc)
	if err != nil {
		return nil, err
	}
	m := &Manifest{Live: doc.Type == "dynamic", Epoch: doc.AvailabilityStart}
	refresh, _ := parseISODuration(doc.MinimumUpdatePeriod)
	m.Refresh = seconds(refresh)
	m.addClocks(res, doc.Clocks)
	for _, reference := range slices.Concat(doc.Locations, doc.Patches, doc.Steering, doc.ServiceSteering, links) {
		m.addSide(res, reference)
	}
	if res, err = res.within(doc.BaseURLs); err != nil {
		return nil, err
	}
	for i, s := range doc.spans(now) {
		p := &doc.Periods[i]
		for j := range p.Sets {
			set := &p.Sets[j]
			m.addLicences(&set.level)
			for k := range set.Representations {
				rep := &set.Representations[k]
				r, err := expand(res, s, rep, &p.level, &set.level, &rep.level)
				if err != nil {
					return nil, fmt.Errorf("MPD representation %.40q: %w", rep.ID, err)
				}
				r.Name = cmp.Or(p.ID, strconv.Itoa(i)) + "/" + rep.ID
				m.Renditions = append(m.Renditions, r)
				m.addLicences(&rep.level)
			}
		}
	}
	return m, nil
}

func (m *Manifest) addClocks(res resolver, clocks []clock) {
	for _, c := range clocks {
		m.TellsTime = m.TellsTime || m.Live && strings.Contains(c.Scheme, ":direct:")
		if !strings.Contains(c.Scheme, ":http-") {
			continue
		}
		for reference := range strings.FieldsSeq(c.Value) {
			if url, err := res.resolve(reference); err == nil {
				m.Clocks = append(m.Clocks, url)
			}
		}
	}
}

func (m *Manifest) addLicences(l *level) {
	for _, url := range append(l.Licences, l.LowLicences...) {
		m.Keys = append(m.Keys, strings.TrimSpace(url))
	}
}

// spans works out each period's length (ISO/IEC 23009-1, 5.3.2.1) and, for a
// live MPD, which part of it is available now.
func (doc *mpd) spans(now time.Time) []span {
	total, hasTotal := parseISODuration(doc.Duration)
	depth, hasDepth := parseISODuration(doc.TimeShiftDepth)
	elapsed := now.Sub(parseDateTime(doc.AvailabilityStart)).Seconds()
	spans := make([]span, len(doc.Periods))
	start := 0.0
	for i, p := range doc.Periods {
		if stated, ok := parseISODuration(p.Start); ok {
			start = stated
		}
		length, known := parseISODuration(p.Duration)
		if !known && i+1 < len(doc.Periods) {
			length, known = parseISODuration(doc.Periods[i+1].Start)
			length -= start
		}
		if !known && hasTotal {
			length, known = total-start, true
			if length <= 0 { // some count the total from the first period
				length = total
			}
		}
		s := span{to: max(length, 0), live: doc.Type == "dynamic", start: parseDateTime(doc.AvailabilityStart).Add(seconds(start))}
		if s.live && (!known || elapsed-start < length) {
			s.to = max(elapsed-start, 0)
		}
		if s.live && hasDepth {
			s.from = max(elapsed-start-depth, 0)
		}
		spans[i] = s
		start += max(length, 0)
	}
	return spans
}

// within applies an element's BaseURL. Further ones are alternatives to the first.
func (r resolver) within(baseURLs []string) (resolver, error) {
	if len(baseURLs) == 0 {
		return r, nil
	}
	base, err := r.resolve(strings.TrimSpace(baseURLs[0]))
	if err != nil {
		return r, err
	}
	return r.rebase(base)
}

// expand lists a representation's segments. The levels run from outer to inner.
func expand(res resolver, s span, rep *representation, levels ...*level) (r Rendition, err error) {
	var info segmentInfo
	r.Bandwidth = rep.Bandwidth
	for _, l := range levels {
		if res, err = res.within(l.BaseURLs); err != nil {
			return r, err
		}
		info.overlay(l.Base)
		info.overlay(l.List)
		info.overlay(l.Template)
		switch kind := l.ContentType + l.MimeType; {
		case strings.HasPrefix(kind, "audio"):
			r.Track = Audio
		case strings.HasPrefix(kind, "text"), strings.HasPrefix(kind, "application"), strings.HasPrefix(kind, "image"):
			r.Track = Text
		}
	}
	if info.Timescale <= 0 {
		info.Timescale = 1
	}
	if info.InitTemplate != "" {
		info.Init = &initialization{Source: fillTemplate(info.InitTemplate, rep, 0, 0)}
	}
	if info.Init != nil {
		init, err := res.ranged(info.Init.Source, info.Init.Range)
		if err != nil {
			return r, err
		}
		r.Init = []Segment{init}
	}
	r.byTime = len(info.Timeline) > 0
	r.byClock = s.live && info.Media != "" && (!r.byTime || info.Timeline[len(info.Timeline)-1].Repeat < 0)
	r.Segments, err = info.segments(res, s, rep)
	return r, err
}

func (info *segmentInfo) segments(res resolver, s span, rep *representation) ([]Segment, error) {
	if info.Media == "" && len(info.URLs) == 0 { // SegmentBase: one resource, read in ranges
		whole, err := res.ranged("", "")
		whole.Duration = seconds(s.to)
		return []Segment{whole}, err
	}
	if len(info.URLs) > 0 {
		s = span{to: float64(len(info.URLs)) * info.Duration / info.Timescale}
	}
	ticks, err := info.ticks(s, maxListed-res.used.count)
	if err != nil {
		return nil, err
	}
	count := len(ticks)
	if len(info.URLs) > 0 {
		count = len(info.URLs)
	}
	first := int64(1)
	if info.StartNumber != nil {
		first = *info.StartNumber
	}
	list := make([]Segment, 0, count)
	for i := range count {
		t := tick{index: int64(i)}
		if i < len(ticks) {
			t = ticks[i]
		}
		if info.EndNumber != nil && first+t.index > *info.EndNumber {
			break
		}
		var seg Segment
		if len(info.URLs) > 0 {
			seg, err = res.ranged(info.URLs[i].Media, info.URLs[i].Range)
		} else {
			seg, err = res.ranged(fillTemplate(info.Media, rep, first+t.index, t.time), "")
		}
		if err != nil {
			return nil, err
		}
		seg.Sequence, seg.Duration = first+t.index, seconds(t.length/info.Timescale)
		seg.mediaTime = seconds(float64(t.time) / info.Timescale)
		if s.live {
			seg.date = s.start.Add(seconds(float64(t.time-info.TimeOffset) / info.Timescale))
		}
		list = append(list, seg)
	}
	return list, nil
}

// tick is one segment's place on the media timeline, in units of the timescale.
type tick struct {
	index, time int64
	length      float64
}

// ticks lists the segments within a span, refusing to list more than room.
func (info *segmentInfo) ticks(s span, room int) ([]tick, error) {
	if len(info.Timeline) > 0 {
		return info.timelineTicks(s, room)
	}
	if info.Duration <= 0 {
		return []tick{{time: info.TimeOffset, length: s.to * info.Timescale}}, nil
	}
	each := info.Duration / info.Timescale
	const rounding = 1e-6
	from, to := math.Floor(s.from/each), math.Ceil(s.to/each-rounding)
	if s.live {
		from = max(from, to-liveWindow)
	}
	if !(to-from <= float64(room)) || to > 1<<53 {
		return nil, errTooManySegments
	}
	var ticks []tick
	for i := from; i < to; i++ {
		ticks = append(ticks, tick{int64(i), info.TimeOffset + int64(i*info.Duration), info.Duration})
	}
	return ticks, nil
}

func (info *segmentInfo) timelineTicks(s span, room int) ([]tick, error) {
	var ticks []tick
	var index, at int64
	for i, e := range info.Timeline {
		if e.Time != nil {
			at = *e.Time
		}
		if e.Duration <= 0 {
			return nil, errors.New("a timeline entry has no duration")
		}
		count := float64(e.Repeat) + 1
		if e.Repeat < 0 { // repeat until the next entry, or the end of the period
			end := float64(info.TimeOffset) + s.to*info.Timescale
			open := i+1 == len(info.Timeline) || info.Timeline[i+1].Time == nil
			if !open {
				end = float64(*info.Timeline[i+1].Time)
			}
			count = max(math.Ceil((end-float64(at))/float64(e.Duration)), 0)
			if old := count - liveWindow; open && s.live && old > 0 && old < 1<<53 {
				index, at, count = index+int64(old), at+int64(old)*e.Duration, liveWindow
			}
		}
		if !(count <= float64(room-len(ticks))) {
			return nil, errTooManySegments
		}
		for range int(count) {
			ticks = append(ticks, tick{index, at, float64(e.Duration)})
			index, at = index+1, at+e.Duration
		}
	}
	return ticks, nil
}

// ranged resolves a reference with an optional "first-last" byte range.
func (r resolver) ranged(ref, byteRange string) (s Segment, err error) {
	if s.URL, err = r.resolve(strings.TrimSpace(ref)); err != nil || byteRange == "" {
		return s, err
	}
	first, last, _ := strings.Cut(byteRange, "-")
	if s.Offset, err = parseCount("range start", first); err != nil || last == "" {
		return s, err
	}
	end, err := parseCount("range end", last)
	s.Length = max(end-s.Offset+1, 0)
	return s, err
}

// fillTemplate substitutes identifiers such as $Number%05d$ (ISO/IEC 23009-1, 5.3.9.4.4).
func fillTemplate(template string, rep *representation, number, at int64) string {
	const maxWidth = 32
	var out strings.Builder
	for out.Len() <= maxURLLength {
		before, rest, opened := strings.Cut(template, "$")
		field, after, closed := strings.Cut(rest, "$")
		if !opened || !closed {
			break
		}
		name, format, _ := strings.Cut(field, "%")
		value := "$" + field + "$"
		switch name {
		case "":
			value = "$"
		case "RepresentationID":
			value = rep.ID
		case "Number":
			value = strconv.FormatInt(number, 10)
		case "Time":
			value = strconv.FormatInt(at, 10)
		case "Bandwidth":
			value = strconv.Itoa(rep.Bandwidth)
		}
		out.WriteString(before)
		if width, _ := strconv.Atoi(strings.TrimSuffix(format, "d")); len(value) < width && width <= maxWidth {
			out.WriteString(strings.Repeat("0", width-len(value)))
		}
		out.WriteString(value)
		template = after
	}
	return out.String() + template
}
