package socket

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy/internal/diskread"
)

// pair returns both ends of a connection whose buffers are small, so that sends must wait.
func pair(t *testing.T, timeout time.Duration) (*Conn, net.Conn) {
	ln := fixture.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer ln.Close()
	far, near := fixture.Must(net.Dial("tcp", ln.Addr().String())), fixture.Must(ln.Accept())
	fixture.Check(t, near.(*net.TCPConn).SetWriteBuffer(64<<10))
	t.Cleanup(func() { _, _ = far.Close(), near.Close() })
	return New(near, timeout), far
}

func TestEverythingArrivesInOrder(t *testing.T) {
	content, path := fixture.Body("content", 3<<20), filepath.Join(t.TempDir(), "body")
	fixture.Check(t, os.WriteFile(path, content, 0o600))
	file := fixture.Must(os.Open(path))
	defer file.Close()
	c, far := pair(t, time.Minute)
	received := make(chan []byte)
	go func() { received <- fixture.Must(io.ReadAll(far)) }()

	fixture.Check(t, c.Send([]byte("head"), content, []byte("tail")))
	fixture.Equal(t, "written", fixture.Must(c.Write(content)), len(content))
	want := slices.Concat([]byte("head"), content, []byte("tail"), content)
	for _, disk := range []*diskread.Gate{diskread.NewGate(nil), nil} {
		fixture.Equal(t, "sent", fixture.Must(c.SendFile([]byte("file"), Section{file, 7, 2 << 20, disk, nil})), 2<<20)
		sent, err := c.SendFile(nil, Section{file, int64(len(content)) - 5, 10, disk, nil})
		if sent != 5 || !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("past the file's end: %d bytes, %v", sent, err)
		}
		want = slices.Concat(want, []byte("file"), content[7:][:2<<20], content[len(content)-5:])
	}
	fixture.Check(t, c.Close())
	fixture.Equal(t, "the same bytes", bytes.Equal(<-received, want), true)
}

func TestAStalledPeerTimesASendOut(t *testing.T) {
	c, _ := pair(t, 20*time.Millisecond)
	if n, err := c.Write(make([]byte, 32<<20)); !errors.Is(err, os.ErrDeadlineExceeded) || n == 0 || n == 32<<20 {
		t.Errorf("%d bytes, %v", n, err)
	}
}

func TestOnlyTheLatestReadDeadlineCounts(t *testing.T) {
	c, far := pair(t, 0)
	buffer := make([]byte, 1)
	c.ReadBy(time.Now().Add(time.Millisecond))
	if _, err := c.Read(buffer); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("with nothing sent: %v", err)
	}
	for _, later := range []time.Time{time.Now().Add(time.Minute), {}} {
		c.ReadBy(later)
		fixture.Must(far.Write([]byte("x")))
		fixture.Equal(t, "bytes read", fixture.Must(c.Read(buffer)), 1)
	}
	fixture.Check(t, far.Close())
	if _, err := c.Read(buffer); !errors.Is(err, io.EOF) {
		t.Errorf("after the close: %v", err)
	}
}
