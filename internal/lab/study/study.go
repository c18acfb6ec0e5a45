// Package study compares policies and sizes a cache on a trace, and reports the results.
package study

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/lab/replay"
	"mproxy/internal/lab/report"
	"mproxy/internal/lab/sim"
	"mproxy/internal/policies"
	"mproxy/internal/syntax"
	"mproxy/internal/units"
)

const (
	// periods is the number of points in a chart over time.
	periods = 48
	// Unless it is given, memory is a twentieth of the disk, up to a modest server's.
	memoryShare, mostMemory = 20, 4 << 30
)

// Study is a trace, and what all caches replayed on it share.
type Study struct {
	Trace *replay.Trace
	// Base has the tuning, the write budget and the nodes.
	Base sim.Setup
	// Disks, if above one, is the number of equal drives that share each size and bandwidth.
	Disks int
	// Memory is each cache's, or negative to follow its disk.
	Memory int64
	// Overhead charges the disk for bookkeeping, as serve does.
	Overhead bool
	WarmUp   time.Duration
	// OriginPrice is the cost of a GB from the origin, or zero.
	OriginPrice float64
	// ServeFlags are the settings in use that serve needs too.
	ServeFlags []string
	Progress   sim.Progress
}

// cache is one configuration.
type cache struct {
	policy    string
	disk      int64
	bandwidth float64
}

func (s *Study) run(ctx context.Context, c cache) (sim.Result, error) {
	setup := s.Base
	cfg := &setup.Config
	setup.Policy, cfg.DiskSize, cfg.Bandwidth, cfg.MemorySize = c.policy, c.disk, c.bandwidth, s.Memory
	cfg.EdgeFloor = admission.StandardEdgeFloor
	if s.Memory < 0 {
		cfg.MemorySize = 0
		if policies.HasMemory(c.policy) {
			cfg.MemorySize = min(roundUp(c.disk/memoryShare), mostMemory)
		}
	}
	for i := 0; i < s.Disks && s.Disks > 1; i++ {
		n := float64(s.Disks)
		cfg.Volumes = append(cfg.Volumes, admission.Volume{Size: c.disk / int64(s.Disks), Bandwidth: c.bandwidth / n, WriteBandwidth: cfg.WriteBandwidth / n})
	}
	if s.Overhead {
		setup.DiskOverhead = diskstore.Overhead(c.disk)
		cfg.Cost = func(level admission.Level, size int64) int64 {
			if level == admission.Disk {
				return diskstore.Cost(size)
			}
			return size
		}
	}
	return s.Trace.Replay(ctx, setup, s.Trace.Window(s.WarmUp.Seconds(), periods))
}

// roundUp returns the next size that is a whole number, of two or three digits, of a binary unit.
func roundUp(bytes int64) int64 {
	unit := int64(1)
	for bytes >= 32*1024*unit {
		unit *= 1024
	}
	for _, coarser := range []int64{512, 128, 32, 8} {
		if bytes >= 32*coarser*unit {
			unit *= coarser
			break
		}
	}
	return (bytes + unit - 1) / unit * unit
}

// command returns the serve command for a result.
func (s *Study) command(r *sim.Result) string {
	words := []string{
		"mproxy serve --origin URL --policy", strings.ReplaceAll(r.Policy, " ", ""),
		"--disk-size", units.SizeFlag(r.DiskBytes), "--memory-size", units.SizeFlag(r.MemoryBytes),
	}
	if r.Bandwidth > 0 {
		words = append(words, "--disk-bandwidth", units.RateFlag(r.Bandwidth))
	}
	if r.WriteBandwidth > 0 {
		words = append(words, "--disk-write-bandwidth", units.RateFlag(r.WriteBandwidth))
	}
	words = append(words, s.ServeFlags...)
	for _, pattern := range s.Trace.Input.Patterns {
		words = append(words, "--segment-pattern", syntax.Quote(pattern))
	}
	return strings.Join(words, " ")
}

func count[N int | int64](n N) string { return humanize.Comma(int64(n)) }

func countOf(n int, noun string) string { return count(n) + " " + english.PluralWord(n, noun, "") }

// inputSection says what was read, recognised and guessed.
func (s *Study) inputSection() report.Section {
	in := &s.Trace.Input
	var lines []string
	say := func(when bool, format string, args ...any) {
		if when {
			lines = append(lines, fmt.Sprintf(format, args...))
		}
	}
	say(true, "Used %s of %s lines in %s (%s), covering %s from %s.", count(in.Used), count(in.Lines), english.Plural(in.Logs, "log", ""),
		strings.Join(in.Formats, "; "), units.Duration(time.Duration(in.Seconds*float64(time.Second))), in.Start.Format("2006-01-02 15:04 MST"))
	for _, t := range in.Fields {
		say(true, "Took %s from %q, at first %q.", t.Field, t.Column, t.Value)
	}
	for _, skip := range in.Skips() {
		say(true, "Skipped %s.", skip)
	}
	say(true, "Recognised %s, %s and %s; %.1f%% of the bytes are segments.",
		countOf(in.Titles, "title"), countOf(in.Files, "file"), countOf(in.Viewers, "viewer"), 100*in.SegmentShare)
	for _, pattern := range in.Patterns {
		say(true, "Learnt from the order of requests: --segment-pattern %s", syntax.Quote(pattern))
	}
	say(in.SegmentShare < 0.5, "If this is video with unusual URLs, describe them with --segment-pattern.")
	say(true, "Viewers asked for %s of %s, which take %s.", units.Size(in.Bytes), countOf(in.Objects, "object"), units.Size(in.Footprint))
	say(in.UnloggedRanges > 0, "Guessed %s ranges that were not logged: each follows its client's last, or is a whole segment.", count(in.UnloggedRanges))
	say(in.Aborted > 0, "Took %s short replies for aborted downloads: an object's size is the largest logged.", count(in.Aborted))
	say(in.WithHeaders > 0, "The sizes on %s lines include headers.", count(in.WithHeaders))
	say(in.Locations > 1, "The lines come from %d edge locations and are replayed as one cache; filter them to size one site.", in.Locations)
	say(in.Sampled, "The log is sampled, so real hit ratios would be higher.")
	say(true, "First requests set a ceiling of %.3f on the byte hit ratio, from a cold start.", in.Ceiling)
	say(in.Tokens == nil && in.Ceiling < 0.05 && in.Used > 1000, "If URLs carry a token for each viewer, leave it out with --ignore-query or --ignore-path.")
	if in.LoggedHitRatio != nil {
		say(true, "The log's own cache had a byte hit ratio of %.3f.", *in.LoggedHitRatio)
	}
	say(s.WarmUp > 0, "The first %s warm each cache and are not counted.", units.Duration(s.WarmUp))
	say(s.Disks > 1, "Each size and bandwidth is shared evenly by %d disks; give serve a --disk for each.", s.Disks)
	say(s.Base.Nodes > 1, "Each result is for %d nodes, each of the size shown.", s.Base.Nodes)
	say(s.Base.Nodes > 1 && s.Base.Fleet, "They are a fleet, in which a miss hops to the node that has its title.")
	return report.Section{Heading: "Input", Text: lines}
}
