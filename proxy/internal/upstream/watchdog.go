package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"mproxy/internal/descriptors"
	"mproxy/proxy/internal/overload"
	"mproxy/proxy/internal/wire"
)

// watchdog cancels a request when the origin keeps it waiting too long. Only time
// spent waiting for the origin counts, so a long transfer or a slow viewer is safe.
type watchdog struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timer    *time.Timer
	timeout  time.Duration
	answered atomic.Bool
	// viewerErr is set if the request's own body failed, which net/http reports in many ways.
	viewerErr atomic.Pointer[error]
}

// classifyError returns the viewer's error if the request's body failed, and wraps every kind of timeout in
// ErrTimeout.
func (w *watchdog) classifyError(err error) error {
	var netErr net.Error
	if viewerErr := w.viewerErr.Load(); viewerErr != nil {
		return *viewerErr
	} else if errors.Is(context.Cause(w.ctx), ErrTimeout) {
		return ErrTimeout
	} else if errors.As(err, &netErr) && netErr.Timeout() {
		return fmt.Errorf("%w: %w", ErrTimeout, err)
	}
	return err
}

// upload is a request's body. The timeout is paused during each read from the viewer, and restarts after it.
type upload struct {
	body io.Reader
	w    *watchdog
}

func (u *upload) Read(p []byte) (int, error) {
	if !u.w.answered.Load() {
		u.w.timer.Stop()
	}
	n, err := u.body.Read(p)
	if errors.Is(err, wire.ErrViewer) {
		u.w.viewerErr.Store(&err)
	}
	if !u.w.answered.Load() {
		u.w.timer.Reset(u.w.timeout)
	}
	return n, err
}

// download is a response's body.
type download struct {
	body    io.ReadCloser
	w       *watchdog
	windows *Windows
	window  int64
	closed  sync.Once
}

func (d *download) Read(p []byte) (int, error) {
	d.w.timer.Reset(d.w.timeout)
	n, err := d.body.Read(p)
	d.w.timer.Stop()
	if err != nil && !errors.Is(err, io.EOF) {
		err = d.w.classifyError(err)
	}
	return n, err
}

func (d *download) Close() error {
	defer d.w.cancel(nil)
	d.closed.Do(func() { d.windows.add(-d.window) })
	return d.body.Close()
}

// isNoFaultOfTheOrigin reports whether a request ended because of its viewer, or for want of descriptors.
// A hang-up after a fifth of the timeout counts against the server. Otherwise a server that stalls
// would never be left while players give up before the timeout.
func (c *client) isNoFaultOfTheOrigin(ctx context.Context, r *Request, err error, waited time.Duration) bool {
	return errors.Is(err, wire.ErrViewer) || errors.Is(err, overload.ErrBusy) || descriptors.IsShortage(err) || err != nil && ctx.Err() != nil && (r.Held || waited < c.origin.Timeout/5)
}
