// Package socket uses TCP connections at the least cost that Linux allows.
//
// An ordinary system call wakes the runtime's monitor thread, which then polls every
// 20 µs in case the call blocks. On a server that is not saturated, that is a fifth of
// all its CPU. A socket never blocks, so these calls are made without telling the runtime.
package socket

import (
	"errors"
	"net"
	"os"

	"mproxy/proxy/internal/diskread"
)

// Quiet returns c with cheaper reads and writes, where the system has them. Only
// one goroutine may read at a time, and only one may write.
func Quiet(c net.Conn) net.Conn {
	if s := New(c, 0); s != nil {
		return s
	}
	return c
}

// Section is a part of a file, which its owner keeps open.
type Section struct {
	File           *os.File
	Offset, Length int64
	// Disk is nil for a memory file. Sending any other file may wait for a disk, even if it
	// was read a moment ago. If the runtime were not told of that call, the wait would stall
	// the garbage collector, and with it every request.
	Disk *diskread.Gate
	// Reply is cut if that call hangs.
	Reply diskread.Cutter
}

// ErrSendfile marks an error that may be the file's or the connection's. All that came before the section was sent.
var ErrSendfile = errors.New("sendfile failed")
