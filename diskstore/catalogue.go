package diskstore

import (
	"bytes"
	"encoding/binary"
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

// The catalogue has three kinds of key. Integers are little-endian in values and
// big-endian in keys. docs/storage.md describes the format.
const (
	summaryPrefix = 'i' // + id: number, size, title, file, position, key
	recordPrefix  = 'o' // + id: number, size, checksum, meta length, meta, small body
	notePrefix    = 'n' // + the caller's key

	summaryHead = 5 * 8
	recordHead  = 2*8 + 2*4

	// maxInline is the largest body kept in the catalogue. Compactions write such
	// bodies again many times over, so anything that fills a block gets a file.
	maxInline = 4 << 10
	// rebuildName is a file that asks the next start to discard a corrupt catalogue.
	rebuildName = "REBUILD"
)

var le = binary.LittleEndian

// record is what is needed to read an entry.
type record struct {
	number   uint64 // names the body's file; zero if the body is in data
	size     int64
	checksum uint32
	meta     []byte
	data     []byte
}

func entryKey(prefix byte, id uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), prefix), id)
}

func (r *record) encode() []byte {
	b := make([]byte, 0, recordHead+len(r.meta)+len(r.data))
	b = le.AppendUint64(le.AppendUint64(b, r.number), uint64(r.size))
	b = le.AppendUint32(le.AppendUint32(b, r.checksum), uint32(len(r.meta)))
	return append(append(b, r.meta...), r.data...)
}

func getRecord(from pebble.Reader, id uint64) (record, error) {
	value, closer, err := from.Get(entryKey(recordPrefix, id))
	switch {
	case errors.Is(err, pebble.ErrNotFound):
		return record{}, ErrNotFound
	case pebble.IsCorruptionError(err):
		return record{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	case err != nil:
		return record{}, err
	}
	b := bytes.Clone(value)
	if err := closer.Close(); err != nil {
		return record{}, err
	}
	if len(b) < recordHead || len(b)-recordHead < int(le.Uint32(b[20:])) {
		return record{}, fmt.Errorf("%w: short record", ErrDamaged)
	}
	end := recordHead + int(le.Uint32(b[20:]))
	return record{le.Uint64(b), int64(le.Uint64(b[8:])), le.Uint32(b[16:]), b[recordHead:end:end], b[end:]}, nil
}

func encodeSummary(s *Summary, number uint64) []byte {
	b := make([]byte, 0, summaryHead+len(s.Key))
	for _, n := range [...]uint64{number, uint64(s.Size), s.Title, s.File, uint64(s.Position)} {
		b = le.AppendUint64(b, n)
	}
	return append(b, s.Key...)
}

func (s *Store) scanSummaries(visit func(sum Summary, number uint64, key []byte)) error {
	return s.scan(summaryPrefix, func(id, b []byte) {
		if len(id) == 8 && len(b) >= summaryHead {
			visit(Summary{
				ID: binary.BigEndian.Uint64(id), Size: int64(le.Uint64(b[8:])),
				Title: le.Uint64(b[16:]), File: le.Uint64(b[24:]), Position: int64(le.Uint64(b[32:])),
			}, le.Uint64(b), b[summaryHead:])
		}
	})
}

func (s *Store) scan(prefix byte, visit func(key, value []byte)) error {
	return s.reading(func() error {
		it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: []byte{prefix}, UpperBound: []byte{prefix + 1}})
		if err != nil {
			return err
		}
		for it.First(); it.Valid(); it.Next() {
			visit(it.Key()[1:], it.Value())
		}
		return it.Close()
	})
}

// openCatalogue opens Pebble and returns the sorted numbers of the bodies that it
// names. A corrupt catalogue is replaced by an empty one: the origin has it all.
func (s *Store) openCatalogue() (live []uint64, err error) {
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
		return nil, fmt.Errorf("cache folder %s is in use by another mproxy; give each its own", s.dir)
	}
	return nil, fmt.Errorf("cache folder %s: %w", s.dir, err)
}

func (s *Store) tryCatalogue(path string) (live []uint64, err error) {
	if s.db, err = pebble.Open(path, s.pebbleOptions()); err != nil {
		return nil, err
	}
	err = s.scanSummaries(func(_ Summary, number uint64, _ []byte) {
		if number != 0 {
			live = append(live, number)
		}
	})
	if err == nil {
		err = s.scan(notePrefix, func(_, _ []byte) {})
	}
	if err != nil {
		_ = s.db.Close() // the scan's error is the cause
		return nil, err
	}
	slices.Sort(live)
	return live, nil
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
