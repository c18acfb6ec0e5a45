package descriptors

import (
	"context"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"
)

// Share keeps a kind of connection to a number of descriptors.
type Share chan struct{}

// Origins is the share of all the process's connections to origins.
var Origins = make(Share, max(Limit()/4, 1))

// Dial calls dial once the share has room. If it has none within a second, the error is one that IsShortage knows.
func (s Share) Dial(ctx context.Context, dial func() (net.Conn, error)) (net.Conn, error) {
	select {
	case s <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(time.Second):
		return nil, fmt.Errorf("the share of %d connections is in use: %w", cap(s), syscall.EMFILE)
	}
	giveBack := sync.OnceFunc(func() { <-s })
	c, err := dial()
	if err != nil {
		giveBack()
		return nil, err
	}
	return &counted{c, giveBack}, nil
}

type counted struct {
	net.Conn
	giveBack func()
}

func (c *counted) Close() error {
	defer c.giveBack()
	return c.Conn.Close()
}
