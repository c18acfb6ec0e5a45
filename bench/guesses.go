package main

import (
	"fmt"
	"io"
	"regexp"
	"strconv"
	"time"

	"mproxy/internal/lab/audience"
)

// costOfGuesses plays each audience through three proxies, a request at a time. One has an origin that leaves it
// to guess. The other two have one that gives lifetimes, and so show how far chance moves the hit ratio.
func costOfGuesses(b *bench) error {
	const shrink, speed = 32, 300
	table := newTable("audience", "origin", "byte hit ratio", "second opinions", "audits", "refutations", "share of origin bytes in tests")
	for _, kind := range audience.Kinds {
		// A view of a clip is about a twentieth as long as any other, so there are that many more of them.
		rate := map[bool]float64{true: 900, false: 45}[kind.Name == "clips"]
		requests, footprint := b.films(audience.Options{Kind: kind, Titles: 40, Rate: rate, Duration: time.Hour}, shrink)
		sizes := []string{"--disk-size", fmt.Sprint(footprint / 5), "--memory-size", fmt.Sprint(footprint / 100)}
		servers := []*server{
			b.mproxy("gives lifetimes", sizes...), b.mproxy("gives lifetimes, again", sizes...),
			b.mproxy("says nothing", append(sizes, "--origin-header", "X-Say-Nothing: 1")...),
		}
		err := b.with(servers, func() error {
			var asked float64
			start := time.Now()
			for _, r := range requests {
				time.Sleep(time.Duration(r.Time/speed*float64(time.Second)) - time.Since(start))
				asked += float64(r.Size)
				for _, s := range servers {
					if err := b.fetch(s, r.Path, fmt.Sprint(r.Agent, " ", r.Address)); err != nil {
						return err
					}
				}
			}
			for _, s := range servers {
				count, err := b.metrics(s)
				if err != nil {
					return err
				}
				sent := count["mproxy_origin_bytes_total"]
				fmt.Fprintf(table, "%s\t%s\t%.4f\t%.0f\t%.0f\t%.0f\t%.2f%%\t\n", kind.Name, s.name, 1-sent/asked, count["mproxy_second_opinions_total"],
					count["mproxy_audits_total"], count["mproxy_refutations_total"], 100*count["mproxy_audit_bytes_total"]/sent)
			}
			return nil
		})
		if err != nil {
			return err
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
