package limit

import (
	"time"

	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/wire"
)

// Pace returns a writer that sends the first burst bytes of a body at once, and the rest at a rate in bytes a second.
func Pace(w wire.Writer, rate float64, burst int64) wire.Writer {
	const slicesInASecond, smallestSlice = 10, 1024
	return &pacer{Writer: w, rate: rate, slice: max(int64(rate/slicesInASecond), smallestSlice), credit: burst}
}

type pacer struct {
	wire.Writer
	rate float64
	// credit is the bytes that may be sent now. It is renewed a slice at a time, and not before next.
	slice, credit int64
	next          time.Time
}

// allowance waits until some bytes may be sent, and returns how many of those wanted.
func (p *pacer) allowance(wanted int64) (int64, error) {
	if p.credit == 0 {
		if wait := time.Until(p.next); wait > 0 {
			p.Flush()
			select {
			case <-time.After(wait):
			case <-p.Context().Done():
				return 0, p.Context().Err()
			}
		}
		p.credit, p.next = p.slice, time.Now().Add(time.Duration(float64(p.slice)/p.rate*float64(time.Second)))
	}
	allowed := min(wanted, p.credit)
	p.credit -= allowed
	return allowed, nil
}

// inSlices calls send with the offset and the length of each part of n bytes, as the rate allows.
func (p *pacer) inSlices(n int64, send func(at, length int64) (int64, error)) (sent int64, err error) {
	for sent < n && err == nil {
		var length int64
		if length, err = p.allowance(n - sent); err == nil {
			length, err = send(sent, length)
			sent += length
		}
	}
	return sent, err
}

func (p *pacer) Write(data []byte) (int, error) {
	sent, err := p.inSlices(int64(len(data)), func(at, length int64) (int64, error) {
		n, err := p.Writer.Write(data[at:][:length])
		return int64(n), err
	})
	return int(sent), err
}

func (p *pacer) Send(body *memstore.Body, offset, n int64) (int64, error) {
	return p.inSlices(n, func(at, length int64) (int64, error) { return p.Writer.Send(body, offset+at, length) })
}
