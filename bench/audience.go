package main

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mproxy/internal/lab/audience"
	"mproxy/internal/testkit/rig"
	"mproxy/internal/units"
)

// films returns the requests of a synthetic audience, with segments shrunk by a
// factor, and the bytes of all that it asks for. The origin learns their sizes.
func (b *bench) films(opts audience.Options, shrink int64) (requests []audience.Request, footprint int64) {
	if opts.Seed = reportSeed; opts.Kind.Name == "" {
		opts.Kind = audience.Kinds[0]
	}
	b.origin.sizes.Clear()
	for r := range audience.Requests(opts) {
		if !strings.HasSuffix(r.Path, ".m3u8") {
			r.Size /= shrink
			b.origin.sizes.LoadOrStore(path.Dir(r.Path), int(r.Size))
		}
		if _, seen := b.origin.sizes.LoadOrStore(r.Path, int(r.Size)); !seen {
			footprint += r.Size
		}
		requests = append(requests, r)
	}
	return requests, footprint
}

// play sends requests through a server, speed times faster than their own pace if it
// keeps up. Each viewer's requests stay in order.
func (b *bench) play(s *server, requests []audience.Request, speed float64) error {
	var players errgroup.Group
	var queues [16]chan audience.Request
	for i := range queues {
		queues[i] = make(chan audience.Request, 4)
		players.Go(func() (err error) {
			for r := range queues[i] {
				if err == nil {
					err = b.fetch(s, r.Path, fmt.Sprint(r.Agent, " ", r.Address))
				}
			}
			return err
		})
	}
	start := time.Now()
	for _, r := range requests {
		time.Sleep(time.Duration(r.Time/speed*float64(time.Second)) - time.Since(start))
		if b.ctx.Err() != nil {
			break
		}
		queues[int(r.Address)%len(queues)] <- r
	}
	for _, queue := range queues {
		close(queue)
	}
	return players.Wait()
}

func realAudience(b *bench) error {
	const shrink, speed = 16, 300
	requests, footprint := b.films(audience.Options{Titles: 40, Rate: 45, Duration: 3 * time.Hour}, shrink)
	disk, memory, asked := footprint/20, footprint/400, int64(0)
	for _, r := range requests {
		asked += r.Size
	}
	fmt.Printf("%d requests for %s, of which %s is distinct; disk %s, memory %s\n",
		len(requests), units.Size(asked), units.Size(footprint), units.Size(disk), units.Size(memory))
	servers := append([]*server{b.mproxy("mproxy", "--disk-size", fmt.Sprint(disk), "--memory-size", fmt.Sprint(memory))}, b.peerServers(disk, memory, "file")...)
	if slices.Contains(b.peers, "nginx") {
		servers = append(servers, &server{name: "nginx min_uses 2", start: func(dir string) (*rig.Process, error) {
			return rig.NginxCache(dir, b.origin.address(), disk+memory, "proxy_cache_min_uses 2;")
		}})
	}
	table := newTable("server", "byte hit ratio", "MiB from origin", "MiB written", "CPU s")
	for _, s := range servers {
		err := b.with([]*server{s}, func() error {
			before, sent := s.Usage(), b.origin.bytes.Load()
			err := b.play(s, requests, speed)
			settle()
			after, sent := s.Usage(), b.origin.bytes.Load()-sent
			fmt.Fprintf(table, "%s\t%.3f\t%d\t%d\t%.1f\t\n", s.name, 1-float64(sent)/float64(asked), sent>>20, (after.Written-before.Written)>>20,
				(after.CPU - before.CPU).Seconds())
			return err
		})
		if err != nil {
			return err
		}
	}
	return table.Flush()
}
