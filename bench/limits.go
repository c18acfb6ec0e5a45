package main

import (
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"mproxy/admission"
	"mproxy/proxy"
)

const smallMemory, smallDisk = 32 << 20, 64 << 20

// growth is a load in which each request is new to some table.
type growth struct {
	name string
	// It makes count requests over some connections. Zero connections means one for each request.
	count, connections int
	// target has one verb, for the request's number.
	target string
}

var growths = []growth{
	{"titles", 189_000, 8, "/1000/title-%d/seg-1.ts"},
	{"404s", 60_000, 8, "/missing/title-%d/seg-1.ts"},
	{"playlist of 1 MB", 100, 0, "/day/index.m3u8?token=%032d"},
	{"URLs of 16 KB", 13_000, 8, "/1000/film/seg-1.ts?n=%d&token=" + strings.Repeat("t", 16_000)},
	{"headers of 30 KB", 5_000, 8, "/5000/padded/seg-%d.ts"},
	{"variants", 30_000, 8, "/1000/varied/seg-1.ts#%d"},
	{"live streams", 20_000, 8, "/1000/channel-%d/live.m3u8"},
}

func (b *bench) smallMproxy() *server {
	return b.mproxy("mproxy", "--memory-size", fmt.Sprint(smallMemory), "--disk-size", fmt.Sprint(smallDisk))
}

func smallCeiling(connections int) int64 {
	opts := proxy.Options{Origins: make([]proxy.Origin, 1), Cache: admission.Config{MemorySize: smallMemory, DiskSize: smallDisk}}
	return proxy.MemoryCeiling(opts).With(connections)
}

// ask makes a request as viewer n, and accepts a 404 where one is due.
func (b *bench) ask(s *server, target string, n int) error {
	err := b.fetch(s, fmt.Sprintf(target, n), fmt.Sprint("viewer ", n))
	if err != nil && strings.HasPrefix(target, "/missing/") && strings.HasSuffix(err.Error(), http.StatusText(http.StatusNotFound)) {
		return nil
	}
	return err
}

// folderSize returns the disk space that a server's cache takes.
func folderSize(s *server) (bytes int64) {
	_ = filepath.WalkDir(filepath.Join(s.dir, "cache"), func(path string, _ fs.DirEntry, _ error) error {
		var stat syscall.Stat_t
		if syscall.Lstat(path, &stat) == nil { // files come and go meanwhile
			bytes += stat.Blocks * 512
		}
		return nil
	})
	return bytes
}

// peaks runs work, and returns the most memory and disk space that a server was seen to take.
func peaks(s *server, work func() error) (memory, folder int64, err error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for i, ended := 0, false; !ended; i++ {
		select {
		case err = <-done:
			ended = true
		case <-time.After(100 * time.Millisecond):
		}
		if memory = max(memory, s.Usage().Memory); i%10 == 0 || ended {
			folder = max(folder, folderSize(s))
		}
	}
	return memory, folder, err
}

func keepToLimits(b *bench) error {
	fmt.Printf("%-18s %9s %9s %12s %11s %7s\n", "load", "requests", "peak MiB", "ceiling MiB", "folder MiB", "CPU µs")
	for _, g := range growths {
		if !strings.HasPrefix(g.name, b.load) {
			continue
		}
		for _, times := range []float64{1, 10} {
			if err := b.grow(g, max(int(float64(g.count)*times*b.scale), 1)); err != nil {
				return fmt.Errorf("%s: %w", g.name, err)
			}
		}
	}
	return nil
}

func (b *bench) grow(g growth, count int) error {
	s, connections := b.smallMproxy(), g.connections
	if connections == 0 {
		connections = count
	}
	return b.with([]*server{s}, func() error {
		before := s.Usage().CPU
		memory, folder, err := peaks(s, func() error {
			var group errgroup.Group
			var next atomic.Int64
			for range connections {
				group.Go(func() (err error) {
					for n := int(next.Add(1)); n <= count && err == nil; n = int(next.Add(1)) {
						err = b.ask(s, g.target, n)
					}
					return err
				})
			}
			return group.Wait()
		})
		if err != nil {
			return err
		}
		cpu := (s.Usage().CPU - before) / time.Duration(count)
		fmt.Printf("%-18s %9d %9d %12d %11.1f %7d\n", g.name, count, memory>>20, smallCeiling(connections)>>20, float64(folder)/(1<<20), cpu.Microseconds())
		return nil
	})
}

// soak starts some titles and live streams each second, each with a viewer of its own.
func soak(b *bench) error {
	const eachSecond, periods, flatWithin = 50, 10, 1.05
	targets := []string{"/20000/title-%d/seg-1.ts", "/20000/title-%d/seg-2.ts", "/1000/channel-%d/live.m3u8", "/1000/channel-%d/seg-100029.m4s"}
	s := b.smallMproxy()
	return b.with([]*server{s}, func() error {
		pace := time.NewTicker(time.Second / eachSecond)
		defer pace.Stop()
		var n int
		var most []int64
		for range periods {
			memory, folder, err := peaks(s, func() (err error) {
				for end := time.Now().Add(b.soakFor / periods); err == nil && (<-pace.C).Before(end); n++ {
					for i := 0; i < len(targets) && err == nil; i++ {
						err = b.ask(s, targets[i], n)
					}
				}
				return err
			})
			if err != nil {
				return err
			}
			most = append(most, memory)
			fmt.Printf("%7d titles and as many live streams: peak %d MiB, folder %.1f MiB\n", n, memory>>20, float64(folder)/(1<<20))
		}
		ratio := float64(slices.Max(most[periods/2:])) / float64(most[periods/2-1])
		fmt.Printf("the second half's peak is %.2f times the one before it; flat: %t\n", ratio, ratio <= flatWithin)
		return nil
	})
}
