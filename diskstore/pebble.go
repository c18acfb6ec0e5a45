package diskstore

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"golang.org/x/time/rate"
)

// inventory is the bodies that the catalogue names at the start.
type inventory struct {
	files []uint64 // sorted
	slots []uint32
	hints map[uint32]uint32
}

// openCatalogue opens Pebble. A corrupt catalogue is replaced by an empty one: the origin has it all.
func (s *Store) openCatalogue() (live inventory, err error) {
	path, rebuild := filepath.Join(s.dir, catalogueName), filepath.Join(s.dir, rebuildName)
	_, missing := os.Stat(rebuild)
	if live, err = s.tryCatalogue(path); err == nil && missing == nil {
		err = errors.Join(pebble.ErrCorruption, s.db.Close())
	}
	if pebble.IsCorruptionError(err) || errors.Is(err, pebble.ErrCorruption) {
		s.opts.Logger.Warn("the cache's catalogue is corrupt; starting with an empty cache", "dir", s.dir, "error", err)
		if err = errors.Join(os.RemoveAll(path), os.RemoveAll(rebuild)); err == nil {
			live, err = s.tryCatalogue(path)
		}
	}
	switch {
	case err == nil:
		return live, nil
	case errors.Is(err, syscall.EAGAIN), strings.Contains(err.Error(), "lock held by current process"):
		return live, fmt.Errorf("cache folder %s is in use by another mproxy; give each its own", s.dir)
	}
	return live, fmt.Errorf("cache folder %s: %w", s.dir, err)
}

func (s *Store) tryCatalogue(path string) (live inventory, err error) {
	if s.db, err = pebble.Open(path, s.pebbleOptions()); err != nil {
		return live, err
	}
	live.hints = map[uint32]uint32{}
	err = s.scanSummaries(func(sum Summary, number uint64, _ []byte) {
		if slot, ok := slotOf(number); ok {
			live.slots, live.hints[uint32(sum.ID)] = append(live.slots, slot), slot
		} else {
			live.files = append(live.files, number)
		}
	})
	if err == nil {
		err = s.scan(notePrefix, func(_, _ []byte) {})
	}
	if err != nil {
		_ = s.db.Close() // the scan's error is the cause
	}
	slices.Sort(live.files)
	return live, err
}

func (s *Store) pebbleOptions() *pebble.Options {
	log := &pebbleLogger{log: s.opts.Logger, sometimes: rate.Sometimes{Interval: time.Minute}}
	opts := &pebble.Options{
		FS:     s.fs,
		Logger: log,
		// Pinned, so that upgrading Pebble cannot change the format unnoticed.
		FormatMajorVersion:    pebble.FormatTableFormatV6,
		CacheSize:             16 << 20,
		MemTableSize:          uint64(min(max(s.opts.Size/256, 256<<10), 8<<20)),
		L0CompactionThreshold: 2,
		MaxOpenFiles:          256,
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) {
				log.Errorf("%v", err)
				time.Sleep(retryInterval) // Pebble would try again at once
			},
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				log.Errorf("%s is corrupt, and the cache will be emptied at the next start", info.Path)
				_ = os.WriteFile(filepath.Join(s.dir, rebuildName), nil, 0o600) // or it is found again later
			},
		},
	}
	opts.Levels[0] = pebble.LevelOptions{
		FilterPolicy: bloom.FilterPolicy(10),
		Compression:  func() *sstable.CompressionProfile { return sstable.NoCompression },
	}
	return opts
}

// pebbleLogger passes Pebble's errors on, at most once a minute.
type pebbleLogger struct {
	log       *slog.Logger
	sometimes rate.Sometimes
}

func (*pebbleLogger) Infof(string, ...any) {}

func (l *pebbleLogger) Errorf(format string, args ...any) {
	l.sometimes.Do(func() { l.log.Error("cache catalogue", "error", fmt.Sprintf(format, args...)) })
}

// Fatalf reports a broken invariant. Failed writes do not reach it: see patientFS.
func (*pebbleLogger) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
