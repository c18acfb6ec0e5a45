package store

import (
	"encoding/binary"

	"mproxy/segments"
)

// A disk's index has each entry's key but not its header. So an entry that is charged for its key and header
// has a note of that charge, under extraKeyPrefix and its ID.
const extraKeyPrefix = "x"

// noteExtra records an entry's charge on its disk, or removes the record if bytes is zero.
func (v *volume) noteExtra(id segments.ID, bytes int64) {
	var value []byte
	if bytes > 0 {
		value = binary.LittleEndian.AppendUint32(nil, uint32(bytes))
	}
	v.store.SetNote(string(binary.BigEndian.AppendUint64([]byte(extraKeyPrefix), uint64(id))), value)
}

// extras holds those notes while a disk's index is read.
type extras map[segments.ID]uint32

// load takes in a note, and reports whether it was one of these.
func (x extras) load(key string, value []byte) bool {
	if len(key) != 1+8 || key[:1] != extraKeyPrefix || len(value) < 4 {
		return false
	}
	x[segments.ID(binary.BigEndian.Uint64([]byte(key[1:])))] = binary.LittleEndian.Uint32(value)
	return true
}

// take returns an entry's charge. One without a note is charged for its key.
func (x extras) take(id segments.ID, key string) int64 {
	bytes := max(int64(x[id]), int64(len(key)))
	delete(x, id)
	return bytes
}
