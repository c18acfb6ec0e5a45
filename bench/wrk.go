package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"mproxy/internal/units"
)

// sample is one run of wrk against one server.
type sample struct {
	cpu, rate, p99 float64 // microseconds a request, requests a second, milliseconds
	memory         float64
	missed         float64 // the share of requests that reached the origin
}

// wrk runs 64 connections against a server. The Lua expression path gives each request's path.
func (b *bench) wrk(s *server, path string) (sample, error) {
	script := filepath.Join(b.dir, "wrk.lua")
	if err := os.WriteFile(script, []byte(`n = 0
function request() n = n + 1; return wrk.format("GET", `+path+`) end
function done(s, latency)
  local e = s.errors
  print("RESULT", s.requests, s.duration, latency:percentile(99), e.connect + e.read + e.write + e.status)
end`), 0o600); err != nil {
		return sample{}, err
	}
	before, asked := s.Usage(), b.origin.requests.Load()
	out, err := exec.CommandContext(b.ctx, "wrk", "-t1", "-c64", "--timeout", "20s", "-d", strconv.Itoa(b.seconds), "-s", script, s.URL()).CombinedOutput()
	if err != nil {
		return sample{}, fmt.Errorf("wrk: %w\n%s", err, out)
	}
	after := s.Usage()
	var requests, micros, p99, failures float64
	_, result, _ := strings.Cut(string(out), "RESULT")
	if _, err := fmt.Sscan(result, &requests, &micros, &p99, &failures); err != nil || failures > 0 || requests == 0 {
		return sample{}, fmt.Errorf("%s failed under wrk:\n%s%s", s.name, out, s.Output())
	}
	return sample{
		cpu: float64((after.CPU - before.CPU).Microseconds()) / requests, rate: requests / micros * 1e6, p99: p99 / 1000,
		memory: float64(after.Memory), missed: float64(b.origin.requests.Load()-asked) / requests,
	}, nil
}

// inTurn measures each server once a round, and prints the medians. Each ratio is
// the median of the rounds' ratios to the reference, so that drift cancels out.
func (b *bench) inTurn(servers []*server, reference string, measure func(*server) (sample, error)) error {
	samples := make([][]sample, len(servers))
	for range b.rounds {
		for i, s := range servers {
			one, err := measure(s)
			if err != nil {
				return err
			}
			samples[i] = append(samples[i], one)
		}
	}
	base := max(slices.IndexFunc(servers, func(s *server) bool { return s.name == reference }), 0)
	table := newTable("server", "CPU µs/request", "CPU ÷ "+servers[base].name, "requests/s", "p99 ms", "memory", "from origin")
	for i, s := range servers {
		of := func(field func(round int, s sample) float64) float64 {
			var values []float64
			for round, one := range samples[i] {
				values = append(values, field(round, one))
			}
			return median(values)
		}
		fmt.Fprintf(table, "%s\t%.1f\t%.2f\t%.0f\t%.1f\t%s\t%.1f%%\t\n", s.name,
			of(func(_ int, s sample) float64 { return s.cpu }),
			of(func(round int, s sample) float64 { return s.cpu / samples[base][round].cpu }),
			of(func(_ int, s sample) float64 { return s.rate }),
			of(func(_ int, s sample) float64 { return s.p99 }),
			units.Size(int64(of(func(_ int, s sample) float64 { return s.memory }))),
			100*of(func(_ int, s sample) float64 { return s.missed }))
	}
	return table.Flush()
}

func newTable(columns ...string) *tabwriter.Writer {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, strings.Join(columns, "\t")+"\t")
	return table
}

// median leaves values sorted.
func median(values []float64) float64 {
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}
