package wire

import (
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

type pipeEnd struct{ net.Conn }

func (pipeEnd) CloseWrite() error { return nil }

func TestATunnelIsClosedOnlyWhenBothDirectionsAreSilent(t *testing.T) {
	far, origin := net.Pipe()
	s := NewServer(Options{Timeout: time.Minute, MaxConnections: 1, Logger: slog.Default(), Handle: func(r *Request, _ Writer) {
		r.Upgrade.Tunnel(nil, pipeEnd{far})
	}})
	s.tunnelIdleLimit = 400 * time.Millisecond
	defer s.Shutdown(t.Context(), func() {})
	ln := fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = s.Serve(ln) }()
	viewer := fixture.Must(net.Dial("tcp", ln.Addr().String()))
	defer viewer.Close()
	fixture.Check(t, viewer.SetDeadline(time.Now().Add(10*time.Second)))
	fixture.Must(io.WriteString(viewer, "GET / HTTP/1.1\r\nHost: h\r\n"+upgradeFields+"\r\n"))
	const pings = 12
	for range pings {
		fixture.Must(io.WriteString(origin, "ping"))
		time.Sleep(50 * time.Millisecond)
	}
	fixture.Equal(t, "pings", strings.Count(string(fixture.Must(io.ReadAll(viewer))), "ping"), pings)
	_, err := origin.Read(make([]byte, 1))
	fixture.Equal(t, "the origin's end", err, io.EOF)
}
