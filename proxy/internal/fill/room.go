package fill

import (
	"context"
	"time"

	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/store"
)

// A manifest's first unreserved bytes count as part of its connection. It waits roomPatience for room for more.
const unreserved, roomPatience = 64 << 10, 10 * time.Second

// reservation is the memory that is counted for a manifest while it is read or copied.
type reservation struct {
	store *store.Store
	bytes int64
}

// grow makes room for a size in all, and waits a while if other bodies have the memory.
func (r *reservation) grow(ctx context.Context, size int64) bool {
	const retry = 50 * time.Millisecond
	more := size - unreserved - r.bytes
	if more <= 0 {
		return true
	}
	for waited := time.Duration(0); !r.store.Memory().Reserve(more); waited += retry {
		if waited >= roomPatience || ctx.Err() != nil {
			return false
		}
		sleep(ctx, retry)
	}
	r.bytes += more
	return true
}

func (r *reservation) release() { r.store.Memory().Charge(-r.bytes) }

// OwnCopy makes one viewer's version of a manifest of some size, and counts it as memory in use. It returns nil
// if there is no room.
func (f *Filler) OwnCopy(size int64, edit func() []byte) *memstore.Body {
	const growth = 4 // A token may be longer than the URL that it is added to.
	room := reservation{store: f.store}
	defer room.release()
	if !room.grow(f.opts.Context, growth*size) {
		return nil
	}
	own := f.store.Memory().Adopt(edit())
	own.Risk = memstore.Breaks // Neither the store nor the origin has these bytes.
	return own
}
