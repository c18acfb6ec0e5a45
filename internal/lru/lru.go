// Package lru makes the bounded tables that are sized by constants.
package lru

import "github.com/hashicorp/golang-lru/v2/simplelru"

// Table drops its least recently used entry when it is full. It is not safe for concurrent use.
type Table[K comparable, V any] = simplelru.LRU[K, V]

// New returns an empty table, and panics if size is below one. If onEvict is set, it
// hears of every entry that leaves.
func New[K comparable, V any](size int, onEvict func(K, V)) *Table[K, V] {
	table, err := simplelru.NewLRU(size, onEvict)
	if err != nil {
		panic(err)
	}
	return table
}
