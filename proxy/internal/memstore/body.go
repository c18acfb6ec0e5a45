package memstore

import (
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"mproxy/proxy/internal/diskread"
)

// Body is a whole, unchanging body: in Data, or else in File from Offset on. It
// is freed when its last holder releases it, so eviction never disturbs a reader.
type Body struct {
	Data         []byte
	File         *os.File
	Offset, Size int64
	// Whole is the body that this one is a slice of, or nil.
	Whole *Body
	// Disk admits the reads of File. It is nil for a memory file.
	Disk *diskread.Gate
	// Risk is that of any reply which loses the body.
	Risk Risk

	store   *Store       // the one that counts its memory, if any
	loans   atomic.Int32 // how many of the holders are loans
	kept    bool         // the body is already in the form that Keep returns
	holders atomic.Int32
	free    func()
}

func newBody(b *Body, free func()) *Body {
	b.free = free
	b.holders.Store(1)
	return b
}

// Borrow makes a body of memory that the store does not count. If giveBack is set, it
// is called when the body is freed.
func Borrow(data []byte, giveBack func()) *Body {
	return newBody(&Body{Data: data, Size: int64(len(data))}, giveBack)
}

// FromFile makes a body of a file on a disk, and closes the file when the body is freed.
func FromFile(f *os.File, size int64, disk *diskread.Gate) *Body {
	return newBody(&Body{File: f, Size: size, Disk: disk}, func() { disk.Close(f) })
}

// Slice returns part of a body that is in a file, which it holds until it is freed.
func (b *Body) Slice(offset, size int64) *Body {
	return newBody(&Body{File: b.File, Offset: b.Offset + offset, Size: size, Whole: b, Disk: b.Disk}, b.Retain().Release)
}

// Part returns part of a body that is in Data, which it holds until it is freed.
func (b *Body) Part(offset, size int64) *Body {
	return newBody(&Body{Data: b.Data[offset:][:size], Size: size, store: b.store}, b.Retain().Release)
}

// Retain adds a holder. The caller must already hold the body, or be sure that someone else does.
func (b *Body) Retain() *Body {
	b.holders.Add(1)
	return b
}

// Release removes a holder.
func (b *Body) Release() {
	if b.holders.Add(-1) == 0 && b.free != nil {
		b.free()
	}
}

// ReadFile fills p from a body that is in a file. A file that ends early gives io.ErrUnexpectedEOF, and a disk that
// fails or hangs gives diskread.ErrFailed. If the bytes are for a reply that can be cut, to is its writer.
func (b *Body) ReadFile(p []byte, offset int64, to io.Writer) error {
	if b.Disk != nil {
		reply, _ := to.(diskread.Cutter)
		return b.Disk.ReadAt(b.File, p, b.Offset+offset, reply)
	}
	_, err := b.File.ReadAt(p, b.Offset+offset)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// WriteTo copies the whole body to w.
func (b *Body) WriteTo(w io.Writer) (int64, error) { return b.CopyRange(w, 0, b.Size) }

var copyBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// CopyRange copies n bytes from offset to w. Its errors are those of w and of ReadFile.
func (b *Body) CopyRange(w io.Writer, offset, n int64) (int64, error) {
	if b.File == nil {
		written, err := w.Write(b.Data[offset : offset+n])
		return int64(written), err
	}
	buf, _ := copyBuffers.Get().(*[64 << 10]byte)
	defer copyBuffers.Put(buf)
	var copied int64
	for copied < n {
		part := buf[:min(int64(len(buf)), n-copied)]
		if err := b.ReadFile(part, offset+copied, w); err != nil {
			return copied, err
		}
		written, err := w.Write(part)
		if copied += int64(written); err != nil {
			return copied, err
		}
	}
	return copied, nil
}
