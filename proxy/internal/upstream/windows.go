package upstream

import (
	"net/http"
	"sync/atomic"
)

// streamWindow is how far an HTTP/2 origin may send ahead of what has been read.
const streamWindow = 1 << 20

// Windows counts the memory that HTTP/2 responses may fill while their viewers pause. Past
// Limit, requests use HTTP/1.1, whose unread bytes wait in the kernel.
type Windows struct {
	Limit int64
	// Charge is called with each change in the total.
	Charge func(bytes int64)
	total  atomic.Int64
}

func (w *Windows) exhausted() bool { return w.total.Load() >= w.Limit }

// open adds a response's receive window to the total, and returns the bytes added.
func (w *Windows) open(resp *http.Response) int64 {
	if resp.ProtoMajor < 2 {
		return 0
	}
	window := int64(streamWindow)
	if resp.ContentLength >= 0 {
		window = min(window, resp.ContentLength)
	}
	w.add(window)
	return window
}

func (w *Windows) add(bytes int64) {
	if bytes != 0 {
		w.total.Add(bytes)
		w.Charge(bytes)
	}
}
