package main

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"mproxy/internal/units"
)

// The objects have 1 KiB each, and make titles of a thousand.
const objectPath, objectsEach = "/1024/film-%d/seg-%d.ts", 1000

// fill asks once for each of count objects.
func (b *bench) fill(s *server, count int) error {
	var group errgroup.Group
	group.SetLimit(32)
	for title := range count / objectsEach {
		group.Go(func() (err error) {
			for n := 0; n < objectsEach && err == nil; n++ {
				err = b.fetch(s, fmt.Sprintf(objectPath, title, n), fmt.Sprint("viewer ", title))
			}
			return err
		})
	}
	return group.Wait()
}

// restart stops a server, and returns the time from its next start to its first reply.
func (b *bench) restart(s *server) (took time.Duration, err error) {
	s.Stop()
	start, asked := time.Now(), b.origin.requests.Load()
	if s.Process, err = s.start(s.dir); err != nil {
		return 0, err
	}
	if err = b.fetch(s, fmt.Sprintf(objectPath, 0, 0), "viewer"); err == nil && b.origin.requests.Load() > asked {
		err = fmt.Errorf("the first request after a restart was a miss")
	}
	return time.Since(start), err
}

func manyObjects(b *bench) error {
	const few, many = 100_000, 1_000_000
	counts, servers := []int{few, many}, []*server{b.mproxy("100,000 objects"), b.mproxy("1,000,000 objects")}
	return b.with(servers, func() error {
		var memory [2]int64
		for i, s := range servers {
			if err := b.fill(s, counts[i]); err != nil {
				return err
			}
			settle()
			took, err := b.restart(s)
			if err != nil {
				return err
			}
			settle()
			status, err := b.status(s)
			if err != nil {
				return err
			}
			memory[i] = s.Usage().Memory
			fmt.Printf("%d objects stored: first hit %.1f s after start, %s of memory\n", status.Disk.Segments, took.Seconds(), units.Size(memory[i]))
		}
		fmt.Printf("%d bytes of memory for each further object\n", (memory[1]-memory[0])/(many-few))
		return b.inTurn(servers, servers[0].name, func(s *server) (sample, error) {
			titles := counts[slices.Index(servers, s)] / objectsEach
			return b.wrk(s, fmt.Sprintf("string.format(%q, math.random(0, %d), math.random(0, %d))", objectPath, titles-1, objectsEach-1))
		})
	})
}
