package fill

import (
	"errors"
	"io"
	"net/http"
	"time"

	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file has the bodies of unknown length. One may be a segment that is being made, a
// finished film, or a channel that never ends, and only time tells which.

const (
	// endlessChunk is the size of the chunks in which a stream passes through if it is not being stored.
	endlessChunk = 64 << 10
	// maxLag is how far a viewer may fall behind the fastest who shares its stream.
	maxLag = segments.MaxWholeSize
)

func (v *delivery) seemsEndless() bool {
	return v.d.SeemsEndless(&v.request.Place, v.filler.opts.Now().UnixNano())
}

// isUnwanted reports whether a body that may never end has no reader, and can no longer be joined.
func (v *delivery) isUnwanted() bool {
	running := time.Duration(v.filler.opts.Now().UnixNano() - v.d.Received)
	return v.d.ETag == "" && running > decide.JoinWindow(&v.request.Place) && v.flight.Buffer.Readers() == 0
}

// stream reads a body in one piece for as long as it may be kept so.
func (v *delivery) stream() error {
	buffer, limit := v.flight.Buffer, int64(segments.MaxWholeSize)
	if !v.d.HasContent() {
		limit = decide.MaxErrorBody
	}
	for {
		err := buffer.Step(v)
		switch {
		case errors.Is(err, io.EOF):
			v.finish()
			return nil
		case err != nil:
			return err
		case v.seemsEndless():
			return v.slide(object.Endless)
		case v.isUnwanted():
			v.filler.Uncached[object.Endless].Add(1)
			return memstore.ErrAbandoned
		case !buffer.Full():
		case v.offset < limit && !buffer.Grow(int(min(4*v.offset, limit))):
			return v.slide(object.MemoryFull)
		case v.offset >= limit:
			return v.slideKeeping()
		}
	}
}

// slide goes on with a body that will not be stored, and frees each chunk once the viewers have passed it.
func (v *delivery) slide(why object.Reason) error {
	if v.d.Uncached == object.Cached || why == object.Endless {
		v.filler.noteUncached(v.request, why)
	}
	v.filler.store.Shut(v.flight)
	for {
		if done, err := v.nextChunk(endlessChunk); err != nil {
			return err
		} else if done {
			v.finishSliding(true)
			return nil
		}
	}
}

func (v *delivery) finishSliding(replaces bool) {
	v.ended = true
	_ = v.Close() // All of it has been read.
	v.filler.store.Finish(v.flight, nil, replaces && v.d.HasContent())
}

// nextChunk reads one more chunk, and reports whether the body has ended.
func (v *delivery) nextChunk(size int) (done bool, err error) {
	buffer := v.flight.Buffer
	err = buffer.Slide(size, maxLag)
	for err == nil && !buffer.Full() {
		err = buffer.Step(v)
		if err == nil && buffer.Readers() == 0 {
			err = memstore.ErrAbandoned
		}
	}
	if errors.Is(err, io.EOF) {
		return true, nil
	}
	return false, err
}

// slideKeeping goes on with a body that is too large for one piece. Its blocks are stored as
// they come, and are served only once its end has given them a size.
func (v *delivery) slideKeeping() error {
	f := v.filler
	first := f.transfers.countReaders(v.base, +1) == 1
	defer f.transfers.countReaders(v.base, -1)
	f.store.Shut(v.flight)
	if !first || v.d.Uncached != object.Cached || v.d.Status != http.StatusOK || v.d.Provisional || v.d.Encoded() ||
		!f.store.SetHead(v.flight, v.base, v.request.blockFile(), v.d.Object) {
		return v.slide(object.TooLarge)
	}
	start := v.flight.Buffer.Last()
	for at := int64(0); at < start.Size; at += segments.BlockSize {
		v.keepPassing(at/segments.BlockSize, start.Part(at, segments.BlockSize))
	}
	start.Release()
	for {
		block := v.offset / segments.BlockSize
		done, err := v.nextChunk(segments.BlockSize)
		if err != nil || !done && v.seemsEndless() {
			f.store.Supersede(v.base, v.request.blockFile(), v.d.Object)
			if err != nil {
				return err
			}
			return v.slide(object.Endless)
		}
		if v.offset > block*segments.BlockSize {
			v.keepPassing(block, v.flight.Buffer.Last())
		}
		if done {
			sized := v.d.At(0)
			sized.Size = v.offset
			f.store.Resize(v.watch, v.base, sized)
			v.finishSliding(false)
			return nil
		}
	}
}
