package memstore

import "golang.org/x/sys/unix"

// releasePages returns the pages of buffers to the system without waiting for the garbage collector.
func releasePages(buffers [][]byte) {
	for _, b := range buffers {
		// Madvise refuses a buffer that is not page-aligned. The garbage collector frees that one later.
		_ = unix.Madvise(b[:cap(b)/unix.Getpagesize()*unix.Getpagesize()], unix.MADV_DONTNEED)
	}
}
