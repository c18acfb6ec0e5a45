package diskstore

import (
	"errors"
	"os"
	"syscall"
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
