package main

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	chunksEach, chunkSize, chunkInterval = 50, 20_000, 20 * time.Millisecond
	chunkViewers                         = 4
)

// sendChunks writes a segment as an encoder would, each chunk starting with its time.
func sendChunks(w http.ResponseWriter) {
	w.Header().Set("Cache-Control", "max-age=60")
	chunk := make([]byte, chunkSize)
	for range chunksEach {
		time.Sleep(chunkInterval)
		binary.BigEndian.PutUint64(chunk, uint64(time.Now().UnixNano()))
		if _, err := w.Write(chunk); err != nil || http.NewResponseController(w).Flush() != nil {
			return
		}
	}
}

// chunkDelays returns the microseconds from the origin's writing each chunk to each viewer's having all of it.
func chunkDelays(url string) ([]float64, error) {
	var viewers errgroup.Group
	delays := make([][]float64, chunkViewers)
	for v := range delays {
		viewers.Go(func() error {
			resp, err := client.Get(url)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			chunk := make([]byte, chunkSize)
			for n := range chunksEach {
				if _, err := io.ReadFull(resp.Body, chunk); err != nil {
					return err
				}
				if n > 0 { // the first also waits for the connection
					delays[v] = append(delays[v], float64(time.Now().UnixNano()-int64(binary.BigEndian.Uint64(chunk)))/1e3)
				}
			}
			return nil
		})
	}
	err := viewers.Wait()
	return slices.Concat(delays...), err
}

func chunkDelay(b *bench) error {
	servers := append([]*server{b.mproxy("mproxy")}, b.peerServers(roomyDisk, roomyMemory, "malloc")...)
	return b.with(servers, func() error {
		names, urls := []string{"no cache"}, []string{b.origin.URL}
		for _, s := range servers {
			names, urls = append(names, s.name), append(urls, s.URL())
		}
		delays := make([][]float64, len(urls))
		for round := range b.rounds {
			for i, url := range urls {
				more, err := chunkDelays(fmt.Sprintf("%s/chunked/seg-%d.m4s", url, round))
				if err != nil {
					return fmt.Errorf("%s: %w", names[i], err)
				}
				delays[i] = append(delays[i], more...)
			}
		}
		table := newTable("server", "median µs", "added µs", "p99 µs")
		for i, d := range delays {
			fmt.Fprintf(table, "%s\t%.0f\t%.0f\t%.0f\t\n", names[i], median(d), median(d)-median(delays[0]), d[len(d)*99/100])
		}
		return table.Flush()
	})
}
