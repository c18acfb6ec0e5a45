package main

import (
	"fmt"
	"io"
	"regexp"
	"strconv"
	"time"

	"mproxy/internal/lab/audience"
)

// costOfGuesses plays each audience twice: from an origin that gives lifetimes, and from one that leaves mproxy to guess.
func costOfGuesses(b *bench) error {
	const shrink, speed = 16, 200
	defer b.origin.silent.Store(false)
	table := newTable("audience", "origin", "byte hit ratio", "second opinions", "audits", "refutations", "share of origin bytes in tests")
	for _, kind := range audience.Kinds {
		requests, footprint := b.films(audience.Options{Kind: kind, Titles: 40, Rate: 45, Duration: time.Hour}, shrink)
		var asked int64
		for _, r := range requests {
			asked += r.Size
		}
		for _, origin := range []string{"gives lifetimes", "says nothing"} {
			b.origin.silent.Store(origin == "says nothing")
			s := b.mproxy("mproxy", "--disk-size", fmt.Sprint(footprint/5), "--memory-size", fmt.Sprint(footprint/100))
			err := b.with([]*server{s}, func() error {
				before := b.origin.bytes.Load()
				if err := b.play(s, requests, speed); err != nil {
					return err
				}
				sent := float64(b.origin.bytes.Load() - before)
				count, err := b.metrics(s)
				tested := count["mproxy_audit_bytes_total"]
				fmt.Fprintf(table, "%s\t%s\t%.4f\t%.0f\t%.0f\t%.0f\t%.2f%%\t\n", kind.Name, origin, 1-sent/float64(asked),
					count["mproxy_second_opinions_total"], count["mproxy_audits_total"], count["mproxy_refutations_total"], 100*tested/sent)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return table.Flush()
}

var metricLine = regexp.MustCompile(`(?m)^(\w+) (\S+)$`)

// metrics returns a server's metrics that have no labels.
func (b *bench) metrics(s *server) (map[string]float64, error) {
	values := map[string]float64{}
	return values, b.get("http://"+s.Admin+"/metrics", "bench", func(body io.Reader) error {
		text, err := io.ReadAll(body)
		for _, line := range metricLine.FindAllStringSubmatch(string(text), -1) {
			values[line[1]], _ = strconv.ParseFloat(line[2], 64) // Prometheus writes only numbers there.
		}
		return err
	})
}
