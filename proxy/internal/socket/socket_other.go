//go:build !linux

package socket

import (
	"errors"
	"net"
	"time"
)

// Conn is Linux's fast path.
type Conn struct{ net.Conn }

// New returns nil: there is no fast path here.
func New(net.Conn, time.Duration) *Conn { return nil }

// ReadBy is never called.
func (*Conn) ReadBy(time.Time) {}

// ClearReadDeadline is never called.
func (*Conn) ClearReadDeadline() error { return errors.ErrUnsupported }

// ReadWithoutWaiting is never called.
func (*Conn) ReadWithoutWaiting(bool) {}

// Send is never called.
func (*Conn) Send(_, _, _ []byte) error { return errors.ErrUnsupported }

// SendFile is never called.
func (*Conn) SendFile([]byte, Section) (int64, error) { return 0, errors.ErrUnsupported }

// LimitUnsent is never called.
func (*Conn) LimitUnsent(int) {}
