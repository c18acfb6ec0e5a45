package warm

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestARefusedRequestIsSentAgain(t *testing.T) {
	var asked atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Status", "mproxy; hit")
		w.WriteHeader([]int{503, 429, 200}[asked.Add(1)-1])
	}))
	defer server.Close()
	fixture.Must(AsViewer(t.Context(), Item{URL: server.URL + "/s1.ts"}))
	fixture.Equal(t, "requests", asked.Load(), 3)
}
