//go:build !linux

package diskstore

import "os"

func openBody(path string) (*os.File, error) { return os.Open(path) }

func createBody(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
}

func syncData(f *os.File) error { return f.Sync() }

func writeDirect(*os.File, []byte) (int, error) { return 0, nil }

func openSlots(path string) (*os.File, error) { return os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600) }

func punch(*os.File, int64, int64) {}

func startWriting(*os.File) {}

func tryLock(*os.File) bool { return true }

func unlock(*os.File) {}

func uncache(*os.File) {}
