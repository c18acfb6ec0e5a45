//go:build e2e && linux

package e2e

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// This file makes real file systems for tests to break. Where that is not allowed, the test is skipped.

func runOrSkip(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := rig.Command(name, args...).CombinedOutput(); err != nil {
		t.Skipf("cannot make a file system here: %s: %v: %s", name, err, out)
	}
}

// drive is a file system that a test has mounted for itself.
type drive struct {
	t      *testing.T
	point  string
	source []string
}

func newDrive(t *testing.T, source ...string) *drive {
	d := &drive{t, t.TempDir(), source}
	runOrSkip(t, "mount", append(source, d.point)...)
	t.Cleanup(func() { _ = unix.Unmount(d.point, unix.MNT_DETACH) }) // The test may have unmounted it.
	return d
}

// newExt4 keeps the drive's image in dir.
func newExt4(t *testing.T, dir string) *drive {
	image := filepath.Join(dir, "image")
	runOrSkip(t, "mkfs.ext4", "-q", image, "128M")
	return newDrive(t, "-o", "loop", image)
}

func (d *drive) mount()   { run(d.t, "", "mount", append(d.source, d.point)...) }
func (d *drive) unmount() { fixture.Check(d.t, unix.Unmount(d.point, unix.MNT_DETACH)) }

// control sends an ioctl to the drive, and never to the file system beneath it.
func (d *drive) control(request uint, value int) error {
	f := fixture.Must(os.Open(d.point))
	defer f.Close()
	var own, beneath unix.Stat_t
	if unix.Fstat(int(f.Fd()), &own) != nil || unix.Stat(filepath.Dir(d.point), &beneath) != nil || own.Dev == beneath.Dev {
		d.t.Fatalf("nothing is mounted at %s", d.point)
	}
	return unix.IoctlSetPointerInt(int(f.Fd()), request, value)
}

// kill makes every read and write give EIO.
func (d *drive) kill() {
	const shutDown, withoutFlushing = 0x8004587D, 2
	fixture.Check(d.t, d.control(shutDown, withoutFlushing))
}

// freeze makes every write hang until thaw is called, or the test ends.
func (d *drive) freeze() (thaw func()) {
	const freezeRequest, thawRequest = 0xC0045877, 0xC0045878
	fixture.Check(d.t, d.control(freezeRequest, 0))
	thaw = sync.OnceFunc(func() { fixture.Check(d.t, d.control(thawRequest, 0)) })
	d.t.Cleanup(thaw)
	return thaw
}

// faultyDrive is a FUSE file system on which reads can fail or hang.
type faultyDrive struct {
	fuse.RawFileSystem
	point string
	fails atomic.Bool
	hangs sync.RWMutex
}

func (d *faultyDrive) Read(cancel <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	d.hangs.RLock()
	defer d.hangs.RUnlock()
	if d.fails.Load() {
		return nil, fuse.EIO
	}
	return d.RawFileSystem.Read(cancel, in, buffer)
}

// uncachedNode keeps the kernel from answering reads by itself.
type uncachedNode struct{ *fs.LoopbackNode }

func (*uncachedNode) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	return &uncachedNode{child.(*fs.LoopbackNode)}
}

func (n *uncachedNode) Open(ctx context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	file, _, errno := n.LoopbackNode.Open(ctx, flags)
	return file, fuse.FOPEN_DIRECT_IO, errno
}

func newFaultyDrive(t *testing.T) *faultyDrive {
	root := &uncachedNode{fixture.Must(fs.NewLoopbackRoot(t.TempDir())).(*fs.LoopbackNode)}
	d := &faultyDrive{RawFileSystem: fs.NewNodeFS(root, &fs.Options{}), point: t.TempDir()}
	server, err := fuse.NewServer(d, d.point, &fuse.MountOptions{DirectMount: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH})
	if err != nil {
		t.Skipf("cannot mount FUSE here: %v", err)
	}
	go server.Serve()
	t.Cleanup(func() { // A loop device may let go of its image a moment late.
		fixture.Eventually(t, "FUSE is unmounted", func() bool { return server.Unmount() == nil })
	})
	fixture.Check(t, server.WaitMount())
	return d
}
