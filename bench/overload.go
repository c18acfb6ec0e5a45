package main

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/internal/testkit/rig"
)

const (
	// The weak origin works on originWorkers requests at full speed, and refuses any past originRoom. A segment takes segmentWork.
	originWorkers, originRoom, segmentWork = 20, 100, 100 * time.Millisecond
	originCapacity                         = originWorkers * float64(time.Second) / float64(segmentWork)
	// The players need 85% of that capacity to keep playing, and more while they fill their buffers.
	playerCount, segmentLength, fullBuffer = 340, 2 * time.Second, 30 * time.Second
	arrivalTime, playingTime               = 2 * time.Second, 25 * time.Second
)

// weakOrigin shares its workers among its requests. Past their number it also loses efficiency, as
// a disk that seeks does: four times as many requests get half as much done. A playlist costs a tenth of a segment.
func weakOrigin(files http.Handler) http.HandlerFunc {
	var inside atomic.Int32
	return func(w http.ResponseWriter, r *http.Request) {
		defer inside.Add(-1)
		if inside.Add(1) > originRoom {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		left := float64(segmentWork)
		if strings.HasSuffix(r.URL.Path, ".m3u8") {
			left /= 10
		}
		for left > 0 {
			speed, start := math.Pow(max(float64(inside.Load())/originWorkers, 1), -1.5), time.Now()
			time.Sleep(min(time.Duration(left/speed)+1, 25*time.Millisecond))
			left -= speed * float64(time.Since(start))
		}
		files.ServeHTTP(w, r)
	}
}

// players are viewers of a title each, so that every request is a miss.
type players struct {
	segments, failures, gaveUp, stalled atomic.Int64
}

// load asks for a URL as hls.js does: it waits for 10 s, and tries again after 1 s, doubling up to 8.
func (p *players) load(b *bench, url string, viewer, retries int) bool {
	for try := 0; ; try++ {
		ctx, cancel := context.WithTimeout(b.ctx, 10*time.Second)
		err := (&bench{ctx: ctx}).get(url, fmt.Sprint("viewer ", viewer), discard)
		if cancel(); err == nil || b.ctx.Err() != nil {
			return err == nil
		}
		if p.failures.Add(1); try == retries {
			p.gaveUp.Add(1)
			return false
		}
		pause(b.ctx, time.Second<<min(try, 3))
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// watch plays a title until the end of the run. The wait for the first segment counts as a stall.
func (p *players) watch(b *bench, s *server, viewer int, end time.Time) {
	title, runsDry := fmt.Sprintf("%s/20000/film-%d/", s.URL(), viewer), time.Now()
	playing := p.load(b, title+"index.m3u8", viewer, 2)
	for n := 0; playing && p.load(b, fmt.Sprintf("%sseg-%d.m4s", title, n), viewer, 6); n++ {
		late := max(time.Since(runsDry), 0)
		p.segments.Add(1)
		p.stalled.Add(int64(late))
		runsDry = runsDry.Add(late + segmentLength)
		pause(b.ctx, time.Until(runsDry)-fullBuffer)
	}
	p.stalled.Add(int64(max(end.Sub(runsDry), 0)))
}

func (p *players) run(b *bench, s *server) {
	var all sync.WaitGroup
	end := time.Now().Add(playingTime)
	ctx, cancel := context.WithDeadline(b.ctx, end)
	defer cancel()
	for viewer := range playerCount {
		all.Go(func() {
			pause(ctx, arrivalTime*time.Duration(viewer)/playerCount)
			p.watch(&bench{ctx: ctx}, s, viewer, end)
		})
	}
	all.Wait()
}

// overloadedOrigin plays one round, with an origin of its own for each cache.
func overloadedOrigin(b *bench) error {
	table := newTable("server", "segments/s", "of capacity", "stall s/viewer", "failed requests", "gave up")
	for _, name := range []string{"mproxy", "nginx"} {
		if name != "mproxy" && !slices.Contains(b.peers, name) {
			continue
		}
		var p players
		weak := httptest.NewServer(weakOrigin(b.origin))
		s := &server{name: name, start: func(dir string) (*rig.Process, error) {
			if name == "nginx" {
				return rig.NginxCache(dir, weak.Listener.Addr().String(), roomyDisk, "")
			}
			return rig.Mproxy(b.binary, dir, weak.URL)
		}}
		err := b.with([]*server{s}, func() error {
			p.run(b, s)
			return b.ctx.Err()
		})
		if weak.Close(); err != nil {
			return err
		}
		rate := float64(p.segments.Load()) / playingTime.Seconds()
		fmt.Fprintf(table, "%s\t%.0f\t%.1f%%\t%.2f\t%d\t%d\t\n", name, rate, 100*rate/originCapacity,
			time.Duration(p.stalled.Load()).Seconds()/playerCount, p.failures.Load(), p.gaveUp.Load())
	}
	return table.Flush()
}

// healthyOrigin times a crowd that comes all at once, at an origin that takes 200 ms whatever its load.
func healthyOrigin(b *bench) error {
	const each = 8
	b.origin.delay.Store(int64(200 * time.Millisecond))
	defer b.origin.delay.Store(0)
	servers := []*server{b.mproxy("mproxy")}
	if b.older != "" {
		servers = append(servers, &server{name: "older", start: func(dir string) (*rig.Process, error) { return rig.Mproxy(b.older, dir, b.origin.URL) }})
	}
	seconds, crowds := make([][]float64, len(servers)), make([]players, len(servers))
	for range b.rounds {
		for i, s := range servers {
			err := b.with([]*server{s}, func() error {
				var all sync.WaitGroup
				start := time.Now()
				for viewer := range playerCount {
					all.Go(func() {
						for n := range each {
							crowds[i].load(b, fmt.Sprintf("%s/20000/film-%d/seg-%d.m4s", s.URL(), viewer, n), viewer, 0)
						}
					})
				}
				all.Wait()
				seconds[i] = append(seconds[i], time.Since(start).Seconds())
				return b.ctx.Err()
			})
			if err != nil {
				return err
			}
		}
	}
	table := newTable("server", "seconds", "failed requests", "each round")
	for i, s := range servers {
		fmt.Fprintf(table, "%s\t%.2f\t%d\t%.2f\t\n", s.name, median(seconds[i]), crowds[i].failures.Load(), seconds[i])
	}
	return table.Flush()
}
