package replay

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"

	"mproxy/internal/lab/accesslog"
	"mproxy/internal/lab/sim"
	"mproxy/segments"
)

const topTitles = 10

// Input says what was read, what was recognised, and what had to be guessed.
type Input struct {
	Logs    int      `json:"logs"`
	Formats []string `json:"formats"`
	Lines   int64    `json:"lines"`
	Used    int64    `json:"used"`
	// Skipped counts lines by reason, and FirstSkipped has the first one's FILE:LINE.
	Skipped      map[string]int64  `json:"skipped"`
	FirstSkipped map[string]string `json:"first_skipped"`
	Warnings     []string          `json:"warnings,omitempty"`
	// UnjudgedRules says what a replay leaves out of each rule.
	UnjudgedRules []string `json:"unjudged_rules,omitempty"`
	// Fields says which column was taken for what, in the first log of each format.
	Fields []accesslog.Taken `json:"fields"`
	// Patterns were learnt from how viewers move, and Tokens is set if their URLs seem to have some.
	Patterns []string `json:"learnt_segment_patterns,omitempty"`
	Tokens   *Tokens  `json:"tokens,omitempty"`

	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
	// Bytes were requested, and Footprint is the size of all that could be cached.
	Bytes     int64 `json:"bytes"`
	Footprint int64 `json:"footprint_bytes"`
	Objects   int   `json:"objects"`
	Titles    int   `json:"titles"`
	Files     int   `json:"files"`
	Viewers   int   `json:"viewers"`
	// SegmentShare is the share of Bytes that has a place in a file.
	SegmentShare float64 `json:"segment_byte_share"`
	TopTitles    []Title `json:"top_titles"`

	UnloggedRanges int64 `json:"unlogged_ranges"`
	Aborted        int64 `json:"aborted_downloads"`
	WithHeaders    int64 `json:"sizes_with_headers"`
	Locations      int   `json:"edge_locations"`
	Sampled        bool  `json:"sampled"`

	// Ceiling is the byte hit ratio of an endless cache that starts empty.
	Ceiling float64 `json:"ceiling"`
	// LoggedHitRatio is the byte hit ratio of the cache that wrote the log, if it says.
	LoggedHitRatio *float64 `json:"log_byte_hit_ratio,omitempty"`
}

// Title is one of the most requested.
type Title struct {
	Name  string `json:"name"`
	Bytes int64  `json:"bytes"`
}

func (in *Input) addFile(name string, s accesslog.Summary) {
	in.Logs, in.Lines, in.Used = in.Logs+1, in.Lines+s.Lines, in.Used+s.Used
	if s.Lines > 0 && !slices.Contains(in.Formats, s.Format) {
		in.Formats, in.Fields = append(in.Formats, s.Format), append(in.Fields, s.Taken...)
		for _, warning := range s.Warnings {
			in.Warnings = append(in.Warnings, name+": "+warning)
		}
	}
	for reason, skipped := range s.Skipped {
		in.Skipped[reason] += skipped.Count
		if in.FirstSkipped[reason] == "" {
			in.FirstSkipped[reason] = fmt.Sprint(name, ":", skipped.FirstLine)
		}
	}
	if s.Damage != "" {
		in.Warnings = append(in.Warnings, name+": "+s.Damage+"; the lines before that are used")
	}
}

// Skips describes the skipped lines, a reason at a time, the commonest first.
func (in *Input) Skips() []string {
	reasons := slices.SortedFunc(maps.Keys(in.Skipped), func(a, b string) int {
		return cmp.Or(cmp.Compare(in.Skipped[b], in.Skipped[a]), cmp.Compare(a, b))
	})
	for i, reason := range reasons {
		reasons[i] = fmt.Sprintf("%d %s (first at %s)", in.Skipped[reason], reason, in.FirstSkipped[reason])
		if reason == "too_long" {
			reasons[i] += ", over the limit of 1 MiB a line"
		}
	}
	return reasons
}

func (in *Input) nothingUsable() error {
	const expected = "expected an access log with GET requests that have status 200 or 206 and a size"
	if in.Lines == 0 {
		return errors.New("the input has no lines; " + expected)
	}
	return fmt.Errorf("no line is usable; %s, but skipped %s", expected, strings.Join(in.Skips(), ", "))
}

func (p *placer) summarize() {
	in := &p.Input
	for id := range p.blocks {
		o := p.objects.at(uint32(id >> 32))
		size := blockSize(o.size, int64(uint32(id)))
		in.Footprint, p.unavoidable = in.Footprint+size, p.unavoidable+size
	}
	titles := map[segments.ID]Title{}
	for _, f := range p.files {
		if f.place.File != 0 {
			in.Files++
			titles[f.place.Title] = Title{f.place.TitleName, titles[f.place.Title].Bytes + f.bytes}
		}
	}
	in.TopTitles = slices.SortedFunc(maps.Values(titles), func(a, b Title) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name)) })
	in.TopTitles = slices.Clone(in.TopTitles[:min(len(titles), topTitles)])
	for i := range in.TopTitles {
		in.TopTitles[i].Name = accesslog.Display(in.TopTitles[i].Name)
	}
	in.Start, in.Objects, in.Titles, in.Viewers = time.Unix(0, p.start).UTC(), int(p.objects.count), len(titles), int(p.viewers)
	in.SegmentShare = float64(p.segmentBytes) / float64(in.Bytes)
	in.Ceiling = sim.Period{Requested: in.Bytes, Origin: p.unavoidable}.ByteHitRatio()
	if in.Tokens != nil {
		in.Tokens.Ceiling = sim.Period{Requested: in.Bytes, Origin: max(p.unavoidable-in.Tokens.saved, 0)}.ByteHitRatio()
	}
	if p.loggedBytes > 0 {
		ratio := float64(p.loggedHits) / float64(p.loggedBytes)
		in.LoggedHitRatio = &ratio
	}
}

// checkSense refuses a result that no real traffic would give, and warns of one that is doubtful.
func (p *placer) checkSense() error {
	// A quarter of a second of thin audio takes smallestSegment bytes, and two seconds of thin video smallSegment.
	const enoughLines, smallestSegment, smallSegment = 20, 2000, 16_000
	in := &p.Input
	var taken []string
	for _, t := range in.Fields {
		taken = append(taken, fmt.Sprintf("%s from %q", t.Field, t.Column))
	}
	mend := "; it took " + strings.Join(taken, ", ") + ". Name the right columns with --fields url=KEY,size=KEY or --log-format"
	mostlySegments := p.audiovisual.requests >= enoughLines && 2*p.audiovisual.bytes > in.Bytes
	meanSegment := p.audiovisual.bytes / max(p.audiovisual.requests, 1)
	switch {
	case in.Used < enoughLines:
	case in.Objects <= 2 && (2*p.shrunk > in.Used || 4*in.Aborted > 3*in.Used):
		return fmt.Errorf("%d requests of all sizes for %s make no sense%s", in.Used, english.Plural(in.Objects, "object", ""), mend)
	case mostlySegments && meanSegment < smallestSegment:
		return fmt.Errorf("segments of %d bytes on average make no sense%s", meanSegment, mend)
	case mostlySegments && meanSegment < smallSegment:
		in.Warnings = append(in.Warnings, fmt.Sprintf("segments of %d bytes on average are too small for video%s", meanSegment, mend))
	case 2*p.shrunk > in.Used:
		in.Warnings = append(in.Warnings, "most replies are under half the size of others for the same URL"+mend)
	case 2*in.Used < in.Lines:
		in.Warnings = append(in.Warnings, fmt.Sprintf("only %d of %d lines are successful GETs with a body", in.Used, in.Lines))
	}
	return nil
}
