package store

import (
	"sync"
	"time"

	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

type openResult struct {
	Entry
	err      error
	panicked any
}

// opener runs one call of open at a time, with a timeout. Openers are reused to avoid garbage, since each garbage
// collection walks the whole index.
type opener struct {
	done    chan openResult
	timeout *time.Timer
}

var openers sync.Pool

func newOpener() *opener {
	w, ok := openers.Get().(*opener)
	if !ok {
		return &opener{done: make(chan openResult, 1), timeout: time.NewTimer(diskread.Timeout)}
	}
	w.timeout.Reset(diskread.Timeout)
	return w
}

func (w *opener) run(v *volume, turn *diskread.Turn, id segments.ID) {
	var o openResult
	defer func() {
		o.panicked = recover()
		turn.Leave()
		w.done <- o
	}()
	o.Entry, o.err = open(v, id)
}

// openWithin is like open, but returns diskread.ErrHung if the disk does not answer in time.
func openWithin(v *volume, id segments.ID) (Entry, error) {
	turn, err := v.gate.Enter(nil)
	if err != nil {
		return Entry{}, err
	}
	w := newOpener()
	go w.run(v, turn, id)
	select {
	case o := <-w.done:
		w.timeout.Stop()
		openers.Put(w)
		if o.panicked != nil {
			panic(o.panicked) // panic on the request's goroutine, which can recover and reply
		}
		return o.Entry, o.err
	case <-w.timeout.C: // w must not be reused, or another request would get this body
		go func() {
			if o := <-w.done; o.Body != nil {
				o.Body.Release()
			}
		}()
		return Entry{}, diskread.ErrHung
	}
}

func open(v *volume, id segments.ID) (Entry, error) {
	stored, err := v.store.Get(uint64(id))
	if err != nil {
		return Entry{}, err
	}
	body := memstore.Borrow(stored.Data, stored.Recycle)
	if stored.Body != nil {
		body = memstore.FromFile(stored.Body, stored.Size, v.gate)
	}
	o, err := object.Decode(stored.Meta)
	if err != nil {
		body.Release()
		return Entry{}, err
	}
	return Entry{o, body}, nil
}
