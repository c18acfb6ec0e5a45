package lru

import (
	"slices"
	"testing"
)

func TestSizedKeepsToItsBytes(t *testing.T) {
	table := NewSized(10, func(_ string, cost int64) int64 { return cost })
	table.Add("a", 4)
	table.Add("b", 4)
	table.Add("a", 5)
	table.Add("c", 3)
	if keys := table.Keys(); !slices.Equal(keys, []string{"a", "c"}) || table.Bytes() != 8 {
		t.Errorf("it holds %v in %d bytes", keys, table.Bytes())
	}
	if table.Add("huge", 11); table.Bytes() != 0 {
		t.Errorf("it holds %d bytes", table.Bytes())
	}
}
