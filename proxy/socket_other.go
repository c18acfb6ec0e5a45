//go:build !linux

package proxy

import (
	"errors"
	"net"
	"os"
	"time"
)

// socket is Linux's fast path. Elsewhere, conn copies bodies through a buffer.
type socket struct{}

func newSocket(net.Conn, time.Duration) *socket { return nil }

func (*socket) readBy(time.Time) {}

func (*socket) read([]byte) (int, error) { return 0, errors.ErrUnsupported }

func (*socket) write(_, _, _ []byte) error { return errors.ErrUnsupported }

func (*socket) sendFile([]byte, *os.File, int64, int64) (int64, error) {
	return 0, errors.ErrUnsupported
}
