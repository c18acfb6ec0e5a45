// Command bench measures mproxy beside nginx, Varnish and Traffic Server, on loopback.
//
//	go run ./bench [-rounds 5] [-seconds 5] [-peers nginx,varnish] [WORK...]
//
// docs/benchmarks.md describes the works and holds the current figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"mproxy/internal/testkit/rig"
)

// work is one benchmark.
type work struct {
	name, about string
	run         func(*bench) error
}

var works = []work{
	{"large-hits", "2 MiB hits, 200 objects, 64 connections", largeHits},
	{"small-hits", "1 KiB hits, 200 objects, 64 connections", smallHits},
	{"playlists", "hits on 20 live playlists, 64 connections", livePlaylists},
	{"tls", "2 MiB and 1 KiB hits over TLS, in HTTP/2 and HTTP/1.1, 32 connections", tlsHits},
	{"tls-viewers", "5,000 slow viewers over TLS", tlsViewers},
	{"tokens", "2 MiB hits with each kind of token, beside hits with none", signedHits},
	{"disk-hits", "2 MiB hits that miss the page cache", diskHits},
	{"mixed", "playlists, audio, video and a few misses, with the access log on", mixedLoad},
	{"misses", "2 MiB misses that are stored, 30 a second", storedMisses},
	{"audience", "a synthetic audience of films through each real cache", realAudience},
	{"guesses", "what it costs to test guesses against an origin that gives no lifetimes or validators", costOfGuesses},
	{"viewers", "5,000 viewers, paced and slow", manyViewers},
	{"objects", "hits among 100,000 stored objects, and among as many as -objects", manyObjects},
	{"limits", "peak memory beside its ceiling, under loads that grow the tables", keepToLimits},
	{"soak", "memory under ever new titles, viewers and live streams; run only if named", soak},
	{"prefetch", "the wait that prefetch saves, and the bytes that it wastes", prefetch},
	{"overload", "a cold start under a crowd, at an origin that slows and then fails", overloadedOrigin},
	{"cold-start", "a cold start at a healthy origin, beside the binary that -older names", healthyOrigin},
	{"logs", "compare beside mawk, and forecast beside lru", logSpeed},
	{"chunks", "delay added to each chunk of a low-latency segment", chunkDelay},
	{"policies", "forecast against every other policy, through compare", comparePolicies},
	{"audiences", "forecast on a streaming service, and on other logs", compareOnOthers},
}

// bench is what the works share.
type bench struct {
	ctx                      context.Context
	dir, binary              string
	rounds, seconds, objects int
	peers                    []string
	// scale multiplies the loads of the limits work, and soakFor is the length of the soak.
	scale   float64
	soakFor time.Duration
	// load, if set, is how the names of the loads to run start.
	load string
	// views is a table of real views, and chart a file for the policies' chart. Both may be empty.
	views, chart string
	traces       []string
	// older, if set, is the binary of an earlier release.
	older  string
	origin *origin
}

func main() {
	var b bench
	flag.IntVar(&b.rounds, "rounds", 5, "rounds, of which the median is reported")
	flag.IntVar(&b.seconds, "seconds", 5, "length of one run of wrk")
	flag.IntVar(&b.objects, "objects", 1_000_000, "the larger count for the objects work; each takes 5 kB of disk")
	flag.Float64Var(&b.scale, "scale", 1, "factor on the size of each load of the limits work")
	flag.StringVar(&b.load, "load", "", "run only the loads of the limits work whose names start so")
	flag.DurationVar(&b.soakFor, "soak", 20*time.Minute, "length of the soak work")
	peers := flag.String("peers", "nginx,varnish,trafficserver", "peers to run")
	flag.StringVar(&b.views, "views", "", "real views for the policies work, as mproxy generate takes them")
	flag.StringVar(&b.chart, "chart", "", "SVG file for the policies work to draw")
	flag.StringVar(&b.older, "older", "", "an earlier mproxy binary, for the cold-start work")
	flag.Func("trace", "a log for the audiences work; repeatable", func(path string) error {
		b.traces = append(b.traces, path)
		return nil
	})
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: go run ./bench [flags] [WORK...]")
		flag.PrintDefaults()
		for _, w := range works {
			fmt.Fprintf(os.Stderr, "  %-12s %s\n", w.name, w.about)
		}
	}
	flag.Parse()
	b.peers = strings.Split(*peers, ",")
	for _, name := range flag.Args() {
		if !slices.ContainsFunc(works, func(w work) bool { return w.name == name }) {
			flag.Usage()
			os.Exit(2)
		}
	}
	if err := b.run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(names []string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	b.ctx = ctx
	if b.dir, err = os.MkdirTemp("", "mproxy-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	if b.binary, err = rig.Build(b.dir); err != nil {
		return err
	}
	b.origin = startOrigin()
	defer b.origin.Close()
	for _, w := range works {
		if len(names) == 0 && w.name != "soak" || slices.Contains(names, w.name) {
			fmt.Printf("\n%s: %s\n", w.name, w.about)
			if err := w.run(b); err != nil {
				return fmt.Errorf("%s: %w", w.name, err)
			}
		}
	}
	return nil
}
