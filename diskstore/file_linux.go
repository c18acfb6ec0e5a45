package diskstore

import (
	"errors"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These bypass os.OpenFile, which spends five more system calls on finding that
// a regular file cannot be polled.

func openBody(path string) (*os.File, error) { return open(path, syscall.O_RDONLY) }

func createBody(path string) (*os.File, error) {
	return open(path, syscall.O_WRONLY|syscall.O_CREAT|syscall.O_TRUNC)
}

func open(path string, flags int) (*os.File, error) {
	for {
		fd, err := syscall.Open(path, flags|syscall.O_CLOEXEC, 0o600)
		if err == nil {
			return os.NewFile(uintptr(fd), path), nil
		}
		if !errors.Is(err, syscall.EINTR) {
			return nil, &os.PathError{Op: "open", Path: path, Err: err}
		}
	}
}

func syncData(f *os.File) error { return syscall.Fdatasync(int(f.Fd())) }

// startWriting has the disk begin on a file, so that a batch's syncs wait for it together.
func startWriting(f *os.File) {
	_ = unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE) // the sync reports any error
}

// writeDirect writes the aligned start of a large p past the page cache, which saves
// copying it. It returns how much that was: nothing, if the file system declines.
func writeDirect(f *os.File, p []byte) (int, error) {
	const align, least = 4096, 256 << 10
	if len(p) < least || uintptr(unsafe.Pointer(&p[0]))%align != 0 {
		return 0, nil
	}
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT); err != nil {
		return 0, nil //nolint:nilerr // the caller writes it the usual way
	}
	n, err := f.Write(p[:len(p)/align*align])
	if errors.Is(err, syscall.EINVAL) {
		err = nil
	}
	_, unset := unix.FcntlInt(f.Fd(), unix.F_SETFL, 0)
	return n, errors.Join(err, unset)
}

func openSlots(path string) (*os.File, error) {
	f, err := open(path, syscall.O_RDWR|syscall.O_CREAT)
	if err == nil {
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM) // only advice: neighbours are not worth reading
	}
	return f, err
}

// punch frees a range of a file. Where the file system cannot, the range waits to be used again.
func punch(f *os.File, offset, length int64) {
	_ = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

// tryLock locks a folder, unless somebody else has. Where the file system has no such
// locks, Pebble's lock file is the only guard.
func tryLock(f *os.File) bool {
	return !errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// unlock does not wait for the last close, which may be that of a child yet to exec.
func unlock(f *os.File) { _ = unix.Flock(int(f.Fd()), unix.LOCK_UN) }

// uncache makes the next read of a file go to the disk, as far as the system allows.
func uncache(f *os.File) {
	_ = syncData(f) // Only clean pages can be dropped.
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
}
