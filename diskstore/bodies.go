package diskstore

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

func (w *writer) writeBody(b *batch, r *record, body io.WriterTo) error {
	pendingUnlinks := w.pendingUnlinks
	w.pendingUnlinks = nil
	for _, number := range pendingUnlinks {
		w.unlink(number)
	}
	r.number = w.nextNumber
	w.nextNumber++
	path := w.store.bodyPath(r.number)
	f, err := createBody(path)
	if errors.Is(err, os.ErrNotExist) {
		err = w.store.makeBodyFolder(path)
		if err == nil {
			f, err = createBody(path)
		}
	}
	if err != nil {
		return err
	}
	out := bodyWriter{file: f}
	if _, err := body.WriteTo(&out); err != nil {
		w.unlink(r.number)
		return errors.Join(err, f.Close())
	}
	r.checksum, b.bodies = out.checksum, append(b.bodies, f)
	return nil
}

// bodyWriter writes a file and sums it, in pieces that stay in the processor's cache between the two.
type bodyWriter struct {
	file     *os.File
	checksum uint32
}

func (w *bodyWriter) Write(p []byte) (int, error) {
	direct, err := writeDirect(w.file, p)
	w.checksum = crc32.Update(w.checksum, castagnoli, p[:direct])
	if err != nil {
		return direct, err
	}
	for piece := range slices.Chunk(p[direct:], writeSize) {
		w.checksum = crc32.Update(w.checksum, castagnoli, piece)
		if _, err := w.file.Write(piece); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (w *writer) unlink(number uint64) {
	w.store.verified.Delete(number)
	err := w.store.opts.Fault(true)
	if err == nil {
		err = os.Remove(w.store.bodyPath(number))
	}
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		w.pendingUnlinks = append(w.pendingUnlinks, number)
	}
}

func (s *Store) bodyPath(number uint64) string {
	folder := strconv.FormatUint(number/bodiesInARow%bodyFolders, 16)
	return filepath.Join(s.dir, bodiesName, folder, strconv.FormatUint(number, 16))
}

// sweep removes the bodies that a crash left without a record. The numbers of
// those that have one are in live, sorted.
func (s *Store) sweep(live []uint64) {
	root := filepath.Join(s.dir, bodiesName)
	folders, _ := os.ReadDir(root) // absent in a new store
	for _, folder := range folders {
		bodies, _ := os.ReadDir(filepath.Join(root, folder.Name())) // what cannot be listed cannot be removed
		for _, body := range bodies {
			number, err := strconv.ParseUint(body.Name(), 16, 64)
			if _, found := slices.BinarySearch(live, number); err == nil && !found {
				_ = os.Remove(filepath.Join(root, folder.Name(), body.Name())) // or the next start tries again
			}
		}
	}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (s *Store) verify(f *os.File, r *record, recheck bool) error {
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if size != r.size {
		return fmt.Errorf("%w: %s has %d bytes, not %d", ErrDamaged, f.Name(), size, r.size)
	}
	if _, checked := s.verified.Load(r.number); !recheck && (checked || r.number >= s.firstNumber) {
		return nil
	}
	sum := crc32.New(castagnoli)
	if _, err := io.Copy(sum, io.NewSectionReader(f, 0, size)); err != nil {
		return err
	}
	if sum.Sum32() != r.checksum {
		return fmt.Errorf("%w: %s fails its checksum", ErrDamaged, f.Name())
	}
	if !recheck {
		s.verified.Store(r.number, struct{}{})
	}
	return nil
}
