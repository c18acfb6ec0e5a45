package diskstore

import (
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// retryInterval is how often a disk that refuses writes is tried again.
const retryInterval = 250 * time.Millisecond

// patientFS hides failed writes from Pebble, which would end the process for one.
// It tries again until the disk recovers. Meanwhile commits stall, the store
// reports itself as failing, and reads go on.
type patientFS struct {
	vfs.FS
	fault   func(write bool) error
	patient atomic.Bool // false while opening, when errors must surface
	stalled atomic.Int32
}

func (fs *patientFS) retry(op func() error) error {
	for {
		err := fs.fault(true)
		if err == nil {
			err = op()
		}
		if err == nil || !fs.patient.Load() {
			return err
		}
		fs.stalled.Add(1)
		time.Sleep(retryInterval)
		fs.stalled.Add(-1)
	}
}

func (fs *patientFS) open(op func() (vfs.File, error)) (vfs.File, error) {
	f := &patientFile{fs: fs}
	err := fs.retry(func() (err error) {
		f.File, err = op()
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (fs *patientFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.open(func() (vfs.File, error) { return fs.FS.Create(name, category) })
}

// ReuseForWrite starts a new file, because a rename cannot be retried once half done.
func (fs *patientFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	_ = fs.Remove(old) // if it stays, Pebble removes it at the next start
	return fs.Create(name, category)
}

func (fs *patientFS) OpenDir(name string) (vfs.File, error) {
	return fs.open(func() (vfs.File, error) { return fs.FS.OpenDir(name) })
}

func (fs *patientFS) Unwrap() vfs.FS { return fs.FS }

type patientFile struct {
	vfs.File
	fs *patientFS
}

func (f *patientFile) Write(p []byte) (written int, err error) {
	err = f.fs.retry(func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

func (f *patientFile) Sync() error     { return f.fs.retry(f.File.Sync) }
func (f *patientFile) SyncData() error { return f.fs.retry(f.File.SyncData) }

func (f *patientFile) SyncTo(int64) (bool, error) { return true, f.SyncData() }

// Preallocate does nothing, so that the catalogue takes only the space it uses.
func (*patientFile) Preallocate(int64, int64) error { return nil }
