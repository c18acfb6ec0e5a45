package lru

import "math"

// Sized is a Table that is bounded in bytes. It is not safe for concurrent use.
type Sized[K comparable, V any] struct {
	*Table[K, V]
	cost         func(K, V) int64
	bytes, limit int64
}

// NewSized returns an empty table. An entry's cost must not change while it is in the table.
func NewSized[K comparable, V any](limit int64, cost func(K, V) int64) *Sized[K, V] {
	t := &Sized[K, V]{cost: cost, limit: limit}
	t.Table = New(math.MaxInt, func(key K, value V) { t.bytes -= cost(key, value) })
	return t
}

// Add adds or replaces an entry, and drops the least recently used until the rest fit.
func (t *Sized[K, V]) Add(key K, value V) {
	t.Remove(key)
	t.Table.Add(key, value)
	t.bytes += t.cost(key, value)
	for t.bytes > t.limit {
		t.RemoveOldest()
	}
}

// Bytes returns the cost of all the entries.
func (t *Sized[K, V]) Bytes() int64 { return t.bytes }
