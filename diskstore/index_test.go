package diskstore

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"mproxy/internal/testkit/fixture"
)

func TestTheIndexReadsOnlyWhatMatchesAndIsBuiltIfMissing(t *testing.T) {
	const entries = 1000
	dir, opts := t.TempDir(), Options{Gather: 1 << 20, Labels: func(meta []byte) []uint64 { return []uint64{uint64(len(meta))} }}
	s := fixture.Must(Open(dir, opts))
	for id := range uint64(entries) {
		s.Put(Summary{ID: id + 1, Key: fmt.Sprintf("/%d/%d", id%100, id), Size: 1, Title: 500 + id%50}, make([]byte, 1+id%10), strings.NewReader("x"), nil)
	}
	s.Remove(1)
	s.Update(2, func([]byte) []byte { return make([]byte, 5000) })
	fixture.Check(t, s.Sync(t.Context()))
	expect := func(isIndexed bool) {
		for want, q := range map[int]Query{9: {Prefix: "/0/"}, 99: {Labels: []uint64{2}}, 1: {Labels: []uint64{5000}}, 20: {Labels: []uint64{507}}} {
			read, found := 0, 0
			fixture.Check(t, s.Select(q, func() { read++ }, func(Summary, func() []byte) { found++ }))
			fixture.Equal(t, fmt.Sprint("found by ", q), found, want)
			fixture.Equal(t, fmt.Sprint("only those were read for ", q), read == want, isIndexed)
		}
	}
	reopen := func() {
		fixture.Check(t, s.Close())
		s = fixture.Must(Open(dir, opts))
	}
	expect(true)
	reopen()
	expect(true)

	s.indexed.Store(false) // This leaves the folder as a release without an index would.
	fixture.Check(t, s.db.DeleteRange([]byte{byKeyPrefix}, []byte{sealPrefix + 1}, pebble.Sync))
	expect(false)
	reopen()
	fixture.Eventually(t, "the index is built", s.indexed.Load)
	expect(true)
	fixture.Check(t, s.Close())
}
