package wire

import (
	"context"
	"errors"
	"io"
	"os"
	"time"
)

const (
	// watchDelay is how long a watch waits before it takes a goroutine. A quick miss is over by then.
	watchDelay = 25 * time.Millisecond
	// resetCheckInterval is how often a watch looks for a reset, once it can no longer wait in a read.
	resetCheckInterval = 25 * time.Millisecond
	// shortestRead is how long a connection without the fast path is given to yield what has already arrived.
	shortestRead = time.Millisecond
	// maxReadAhead bounds the pipelined bytes that a watch keeps. Beyond them it notices only a reset.
	maxReadAhead = maxRequestHeader
)

// watch notices that an HTTP/1 viewer has hung up while its handler waits.
//
// It reads from the connection, and leaves any pipelined bytes in conn.unread for fasthttp. A read that
// fails is a hang-up. The end of the input (FIN, or TLS's close_notify) may not be one, since
// some clients close their sending side after the request and still want the reply:
//
//   - If the input ends before the header is sent, the watch probes by sending statusPrefix early.
//     A viewer who has gone answers with a reset, and one who has only half-closed does not.
//   - If the input ends after the header is sent, there is nothing to probe with, and it counts as a hang-up.
//
// The handler's goroutine calls start and stop. Between the two, only the watch's goroutine
// may read from the connection, or use inputEnded and buffer.
type watch struct {
	conn   *conn
	ctx    context.Context
	cancel context.CancelFunc

	timer *time.Timer
	// stopping asks the watch's goroutine to return, and stopped says that it has.
	stopping, stopped chan struct{}

	inputEnded bool
	buffer     [256]byte
}

func (c *conn) Context() context.Context {
	if !c.onlyReads {
		return c.server.ended
	}
	if c.watch == nil {
		c.watch = &watch{conn: c}
		c.watch.ctx, c.watch.cancel = context.WithCancel(c.server.ended)
		if c.header == headerSent {
			c.watch.startAfterHeader()
		} else {
			c.watch.start(c.watch.runBeforeHeader)
		}
	}
	return c.watch.ctx
}

// endWatch gives the connection back to fasthttp, which sets a new read deadline for each request.
func (c *conn) endWatch() {
	if c.watch != nil {
		c.watch.stop()
		c.watch.cancel()
		c.watch = nil
	}
}

// start calls run on a goroutine of its own after watchDelay.
func (w *watch) start(run func()) {
	w.conn.clearReadDeadline()
	w.stopping, w.stopped = make(chan struct{}), make(chan struct{})
	w.timer = time.AfterFunc(watchDelay, func() {
		defer close(w.stopped)
		run()
	})
}

// stop returns once the watch no longer uses the connection.
func (w *watch) stop() {
	if w.timer.Stop() {
		return
	}
	close(w.stopping)
	_ = w.conn.tcp.SetReadDeadline(time.Unix(1, 0)) // If this fails, the read has failed too.
	<-w.stopped
	w.conn.clearReadDeadline()
}

func (w *watch) runBeforeHeader() {
	if w.readAhead(); w.inputEnded {
		w.conn.probe()
	}
	w.awaitReset()
}

// startAfterHeader first reads what has already arrived. Otherwise a half-close that
// came with the request would be found later, and taken for a hang-up.
func (w *watch) startAfterHeader() {
	if c := w.conn; c.socket != nil {
		c.clearReadDeadline()
		c.socket.ReadWithoutWaiting(true)
		w.readAhead()
		c.socket.ReadWithoutWaiting(false)
	} else {
		_ = c.tcp.SetReadDeadline(time.Now().Add(shortestRead)) // If this fails, the read fails too.
		w.readAhead()
	}
	w.start(w.runAfterHeader)
}

func (w *watch) runAfterHeader() {
	halfClosed := w.inputEnded
	if w.readAhead(); w.inputEnded && !halfClosed {
		w.cancel()
	}
	w.awaitReset()
}

// readAhead reads until the input ends, a read fails or times out, or maxReadAhead bytes are kept.
func (w *watch) readAhead() {
	for c := w.conn; !w.inputEnded && len(c.unread) < maxReadAhead; {
		n, err := c.receive(w.buffer[:])
		c.unread = append(c.unread, w.buffer[:n]...)
		switch {
		case errors.Is(err, io.EOF):
			w.inputEnded = true
		case errors.Is(err, os.ErrDeadlineExceeded):
			return
		case err != nil:
			w.cancel()
			return
		}
	}
}

// awaitReset ends the context if the viewer resets the connection before the watch is stopped.
// A read would only repeat that the input has ended. An empty write sends nothing, but fails after a reset.
func (w *watch) awaitReset() {
	for {
		select {
		case <-w.stopping:
			return
		case <-w.ctx.Done():
			return
		case <-time.After(resetCheckInterval):
		}
		// An earlier write may have left its deadline behind, which says nothing about the viewer.
		if _, err := w.conn.tcp.Write(nil); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			w.cancel()
		}
	}
}

// probe sends the start of the next status line early. beginSending leaves it out later.
func (c *conn) probe() {
	c.sending.Lock()
	defer c.sending.Unlock()
	if c.sending.prefixSent {
		return
	}
	c.sending.prefixSent = true
	var out io.Writer = c.Conn
	if c.socket == nil {
		_ = c.SetWriteDeadline(time.Now().Add(c.timeout)) // If this fails, the write fails too.
	} else if c.gather == nil {
		out = c.socket
	}
	if _, err := io.WriteString(out, statusPrefix); err != nil {
		_ = c.tcp.Close() // Only a part may have gone, so no reply can follow.
	}
}

// clearReadDeadline ignores errors, since the next read reports a broken connection.
func (c *conn) clearReadDeadline() {
	if c.socket != nil {
		_ = c.socket.ClearReadDeadline()
	} else {
		_ = c.tcp.SetReadDeadline(time.Time{})
	}
}
