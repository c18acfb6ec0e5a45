package descriptors

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

func TestConnectionsKeepToTheirShare(t *testing.T) {
	share := make(Share, 1)
	pipe := func() (net.Conn, error) {
		c, _ := net.Pipe()
		return c, nil
	}
	_, err := share.Dial(t.Context(), func() (net.Conn, error) { return nil, io.EOF })
	fixture.Equal(t, "a failed dial's error is kept", errors.Is(err, io.EOF), true)
	first := fixture.Must(share.Dial(t.Context(), pipe))
	time.AfterFunc(10*time.Millisecond, func() { _, _ = first.Close(), first.Close() })
	second := fixture.Must(share.Dial(t.Context(), pipe))
	defer second.Close()
	_, err = share.Dial(t.Context(), pipe)
	fixture.Equal(t, "one too many is a shortage", IsShortage(err), true)
}
