package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"mproxy/internal/service/admin"
	"mproxy/internal/testkit/fixture"
)

// Each tier fetches from the one before it as soon as it is purged, and the shields are the slowest to be reached.
func TestAPurgeClearsEveryTierInAnyOrder(t *testing.T) {
	var mu sync.Mutex
	copies := []string{"new", "old", "old", "old"}
	var nodes []string
	for tier := 1; tier < len(copies); tier++ {
		node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			time.Sleep(time.Duration(len(copies)-tier) * 20 * time.Millisecond)
			mu.Lock()
			defer mu.Unlock()
			copies[tier] = copies[tier-1]
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprint(w, `{"purged": 1}`)
		}))
		t.Cleanup(node.Close)
		nodes = append(nodes, node.Listener.Addr().String())
	}
	_, errs := purgeInRounds(t.Context(), nodes, "", admin.PurgeRequest{Prefix: "/"})
	fixture.Equal(t, "errors and copies", fmt.Sprint(errs, copies), "[<nil> <nil> <nil>] [new new new new]")
}
