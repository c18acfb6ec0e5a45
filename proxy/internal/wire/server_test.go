package wire

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"mproxy/internal/testkit/fixture"
)

// The test plays net/http, whose goroutine for a stream may first run when the connection is long closed.
func TestALateStreamIsResetAndNotHandled(t *testing.T) {
	handled := 0
	s := NewServer(Options{Logger: slog.Default(), Handle: func(*Request, Writer) { handled++ }})
	startStream := func() (panicked any) {
		defer func() { panicked = recover() }()
		ctx := context.WithValue(t.Context(), connKey{}, http2Conn{conn: &conn{server: s}})
		s.serveHTTP2(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
		return nil
	}
	fixture.Equal(t, "before Shutdown", startStream(), nil)
	s.Shutdown(t.Context(), func() {
		fixture.Equal[any](t, "just before Shutdown waits", startStream(), http.ErrAbortHandler)
	})
	fixture.Equal[any](t, "after Shutdown", startStream(), http.ErrAbortHandler)
	fixture.Equal(t, "requests handled", handled, 1)
}
