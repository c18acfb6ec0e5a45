package fleet

import (
	"fmt"
	"hash/crc32"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"mproxy/diskstore"
)

// diskPatience bounds the wait for a disk that hangs. A position that is old or lost is safe: purges are then applied again.
const diskPatience = time.Second

// savedPosition is how far a node has got in the purges. Last is the id of the last one, if that is known.
type savedPosition struct {
	Stream, Last string
	Applied      uint64
}

const positionFormat = "%q %d %q"

// line returns the position and its checksum, always at one length so that it can be written in place.
func (p savedPosition) line() string {
	text := fmt.Sprintf(positionFormat, p.Stream, p.Applied, p.Last)
	return fmt.Sprintf("%-118s %08x\n", text, crc32.ChecksumIEEE([]byte(text)))
}

// readPosition returns the position in a cache folder, or zero if it has no sound one.
func readPosition(folder string) savedPosition {
	read := make(chan savedPosition, 1)
	go func() {
		var p savedPosition
		if folder != "" {
			text, _ := os.ReadFile(filepath.Join(folder, diskstore.FleetName)) // The checksum finds any failure.
			if _, err := fmt.Sscanf(string(text), positionFormat, &p.Stream, &p.Applied, &p.Last); err != nil || !strings.HasPrefix(string(text), p.line()) {
				p = savedPosition{}
			}
		}
		read <- p
	}()
	select {
	case p := <-read:
		return p
	case <-time.After(diskPatience):
		return savedPosition{}
	}
}

// saver writes positions, one at a time.
type saver struct {
	folder string
	log    *slog.Logger
	// idle has a value while no write is under way.
	idle    chan struct{}
	failing bool
}

func newSaver(folder string, log *slog.Logger) *saver {
	s := &saver{folder: folder, log: log, idle: make(chan struct{}, 1)}
	s.idle <- struct{}{}
	return s
}

// save returns once a position is durable, or the disk has failed or is slow.
func (s *saver) save(p savedPosition) {
	if s.folder == "" || len(s.idle) == 0 {
		return
	}
	<-s.idle
	done := make(chan struct{})
	go func() {
		err := diskstore.WriteFleetFile(s.folder, []byte(p.line()))
		if err != nil && !s.failing {
			s.log.Warn("cannot record the position in the fleet's purges, so the next start has more to catch up with", "error", err)
		}
		s.failing = err != nil
		s.idle <- struct{}{}
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(diskPatience):
	}
}
