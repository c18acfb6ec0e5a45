//go:build !linux

package memstore

// releasePages does nothing on this system, where the garbage collector frees the buffers.
func releasePages([][]byte) {}
