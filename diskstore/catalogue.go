package diskstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// The catalogue has three kinds of key, besides those of the index. Integers are little-endian in values and
// big-endian in keys. docs/storage.md describes the format.
const (
	summaryPrefix = 'i' // + id: number, size, title, file, position, key
	recordPrefix  = 'o' // + id, for a body in a file: number, size, checksum, meta length, meta
	notePrefix    = 'n' // + the caller's key

	summaryHead = 5 * 8
	recordHead  = 2*8 + 2*4
)

var le = binary.LittleEndian

// record is what is needed to read an entry whose body is a file.
type record struct {
	number   uint64 // names the file
	size     int64
	checksum uint32
	meta     []byte
}

func entryKey(prefix byte, id uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), prefix), id)
}

func (r *record) encode() []byte {
	b := make([]byte, 0, recordHead+len(r.meta))
	b = le.AppendUint64(le.AppendUint64(b, r.number), uint64(r.size))
	b = le.AppendUint32(le.AppendUint32(b, r.checksum), uint32(len(r.meta)))
	return append(b, r.meta...)
}

// get returns a copy of a value, which is at least a head long.
func (c *contents) get(from pebble.Reader, prefix byte, id uint64, head int) ([]byte, error) {
	value, closer, err := from.Get(entryKey(prefix, id))
	switch {
	case errors.Is(err, pebble.ErrNotFound):
		return nil, ErrNotFound
	case err != nil:
		return nil, c.checked(err)
	case len(value) < head:
		return nil, errors.Join(errShort, closer.Close())
	}
	value = bytes.Clone(value)
	return value, closer.Close()
}

var errShort = fmt.Errorf("%w: short record", ErrDamaged)

func (c *contents) getRecord(from pebble.Reader, id uint64) (record, error) {
	b, err := c.get(from, recordPrefix, id, recordHead)
	if err != nil {
		return record{}, err
	}
	end := recordHead + int(le.Uint32(b[20:]))
	if end > len(b) {
		return record{}, errShort
	}
	return record{le.Uint64(b), int64(le.Uint64(b[8:])), le.Uint32(b[16:]), b[recordHead:end:end]}, nil
}

func (c *contents) getSummary(from pebble.Reader, id uint64) (sum Summary, number uint64, err error) {
	b, err := c.get(from, summaryPrefix, id, summaryHead)
	if err == nil {
		sum, number = decodeSummary(id, b)
		sum.Key = string(b[summaryHead:])
	}
	return sum, number, err
}

// decodeSummary reads all but the key.
func decodeSummary(id uint64, b []byte) (sum Summary, number uint64) {
	return Summary{ID: id, Size: int64(le.Uint64(b[8:])), Title: le.Uint64(b[16:]), File: le.Uint64(b[24:]), Position: int64(le.Uint64(b[32:]))}, le.Uint64(b)
}

func encodeSummary(s *Summary, number uint64) []byte {
	b := make([]byte, 0, summaryHead+len(s.Key))
	for _, n := range [...]uint64{number, uint64(s.Size), s.Title, s.File, uint64(s.Position)} {
		b = le.AppendUint64(b, n)
	}
	return append(b, s.Key...)
}

func (c *contents) scanSummaries(visit func(sum Summary, number uint64, key []byte)) error {
	return c.scan(summaryPrefix, func(id, b []byte) {
		if len(id) == 8 && len(b) >= summaryHead {
			sum, number := decodeSummary(binary.BigEndian.Uint64(id), b)
			visit(sum, number, b[summaryHead:])
		}
	})
}

func (c *contents) scan(prefix byte, visit func(key, value []byte)) error {
	it, err := c.db.NewIter(&pebble.IterOptions{LowerBound: []byte{prefix}, UpperBound: []byte{prefix + 1}})
	if err != nil {
		return c.checked(err)
	}
	for it.First(); it.Valid(); it.Next() {
		visit(it.Key()[1:], it.Value())
	}
	return c.checked(it.Close())
}
