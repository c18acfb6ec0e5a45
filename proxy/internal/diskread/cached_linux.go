package diskread

import (
	"cmp"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readCached reads what the page cache has. It returns errNotCached if the first byte is not there. A file system
// that cannot tell, such as FUSE, gives another error.
func readCached(f *os.File, p []byte, offset int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	vector := unix.Iovec{Base: &p[0]}
	vector.SetLen(len(p))
	n, _, errno := unix.Syscall6(unix.SYS_PREADV2, f.Fd(), uintptr(unsafe.Pointer(&vector)), 1, uintptr(offset), uintptr(offset>>32), unix.RWF_NOWAIT)
	switch {
	case errno == 0:
		return int(n), nil
	case errno == unix.EAGAIN:
		return 0, errNotCached
	case errno == unix.EOPNOTSUPP && isInMemory(f):
		return f.ReadAt(p, offset)
	}
	return 0, errno
}

// isInMemory reports whether a file is on tmpfs. Only those have seals, and unlike statfs, this asks no server.
func isInMemory(f *os.File) bool {
	_, err := unix.FcntlInt(f.Fd(), unix.F_GET_SEALS, 0)
	return err == nil
}

// sink is opened at the start, when descriptors are not short.
var sink, errNoSink = os.OpenFile(os.DevNull, os.O_WRONLY, 0)

// load reads a section into the page cache without copying it.
func load(f *os.File, offset, length int64) error {
	if errNoSink != nil {
		return nil //nolint:nilerr // Sending the section reads it instead.
	}
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for end, n := offset+length, 1; offset < end && n != 0 && err == nil; {
			if n, err = unix.Sendfile(int(sink.Fd()), int(fd), &offset, int(end-offset)); errors.Is(err, unix.EINTR) {
				err = nil
			}
		}
	})
	if errors.Is(err, unix.EINVAL) { // The file system has no sendfile, which the sender finds out too.
		return nil
	}
	return cmp.Or(closed, err)
}
