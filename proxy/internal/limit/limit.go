// Package limit holds viewers to the rates and counts that rules give, in bounded memory.
package limit

import (
	"net/netip"
	"sync"
	"time"

	"mproxy/internal/lru"
	"mproxy/segments"
)

// maxAddresses bounds the addresses whose rates are followed, at about 150 bytes each. One that is forgotten starts afresh.
const maxAddresses = 100_000

// Key names one address under one rule.
type Key struct {
	rule    segments.ID
	address [16]byte
}

// KeyOf returns the key of an address. An IPv6 viewer can choose any address in its /64, so those count as one.
func KeyOf(rule string, address netip.Addr) Key {
	key := Key{segments.Hash(rule), address.As16()}
	if address.Is6() && !address.Is4In6() {
		clear(key.address[8:])
	}
	return key
}

// Table is safe for concurrent use. The zero Table is ready.
type Table struct {
	mu sync.Mutex
	// paidUntil is when each address's requests so far would have ended, had they come at the allowed rate.
	paidUntil *lru.Table[Key, time.Time]
	// open counts the requests under way. It has no more entries than there are requests.
	open map[Key]int
}

// Allow counts a request against a rate a second, of which burst may come at once. If it is refused, it returns how long to wait.
func (t *Table) Allow(key Key, rate float64, burst int, now time.Time) (wait time.Duration) {
	each := time.Duration(float64(time.Second) / rate)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.paidUntil == nil {
		t.paidUntil = lru.New[Key, time.Time](maxAddresses, nil)
	}
	until, _ := t.paidUntil.Get(key)
	debt := max(until.Sub(now), 0)
	if over := float64(debt) - float64(burst-1)*float64(each); over > 0 { // A large burst would overflow a Duration.
		return time.Duration(over)
	}
	t.paidUntil.Add(key, now.Add(debt+each))
	return 0
}

// Enter counts a request as under way, unless the most are already. If it reports true, Leave must follow.
func (t *Table) Enter(key Key, most int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open[key] >= most {
		return false
	}
	if t.open == nil {
		t.open = map[Key]int{}
	}
	t.open[key]++
	return true
}

// Leave ends what Enter began.
func (t *Table) Leave(key Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open[key]--; t.open[key] == 0 {
		delete(t.open, key)
	}
}
