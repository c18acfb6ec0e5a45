package wire

import (
	"errors"
	"io"
	"time"

	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/socket"
)

// This file sends bodies from files, and tells a failure of the disk from one of the viewer. After the
// first, the reply can go on from another source.

// sendFile uses sendfile for as much as is safe, and copies the rest.
func (c *conn) sendFile(body *memstore.Body, offset, n int64) (sent int64, err error) {
	for sent < n {
		section := socket.Section{File: body.File, Offset: body.Offset + offset + sent, Length: n - sent, Disk: body.Disk, Reply: c}
		if body.Disk != nil {
			if section.Length, err = body.Disk.Load(body.File, section.Offset, section.Length, c); err != nil {
				return sent, err
			} else if section.Length == 0 {
				break
			}
		}
		part, err := c.sendSection(section)
		if sent += part; errors.Is(err, socket.ErrSendfile) { // Copying shows which side has failed.
			break
		} else if err != nil {
			return sent, err
		}
	}
	if sent == n {
		return sent, nil
	}
	copied, err := body.CopyRange(c, offset+sent, n-sent)
	return sent + copied, err
}

func (c *conn) sendSection(section socket.Section) (int64, error) {
	c.beginSending()
	defer c.endSending()
	sent, err := c.socket.SendFile(c.pending, section)
	if err != nil && !errors.Is(err, socket.ErrSendfile) && !errors.Is(err, diskread.ErrFailed) && !errors.Is(err, io.ErrUnexpectedEOF) {
		c.err = err
	}
	return sent, err
}

// Cut implements diskread.Cutter. It does not close the connection, which would wait for the call that is stuck.
// An HTTP/1.0 viewer is left to its own timeout, since it might take the end for that of a whole body.
func (c *conn) Cut() {
	if half, ok := c.tcp.(interface{ CloseWrite() error }); ok && !c.http10 {
		c.cut.Store(true)
		_ = half.CloseWrite() // The viewer may have gone.
	}
}

// Cut implements diskread.Cutter. A deadline in the past resets the stream.
func (r *http2Writer) Cut() {
	r.cut.Store(true)
	_ = r.control.SetWriteDeadline(time.Unix(1, 0)) // The viewer may have gone.
}

// ViewerLeft reports whether a reply has failed because its viewer hung up or stopped reading.
func ViewerLeft(w Writer) bool {
	switch w := w.(type) {
	case *conn:
		return !w.cut.Load() && (w.err != nil || w.watch != nil && w.watch.ctx.Err() != nil)
	case *http2Writer:
		return !w.cut.Load() && (w.failed || w.streamEnded != nil && w.streamEnded.Err() != nil)
	}
	return false
}
