package replay

import (
	"fmt"
	"os"
	"unsafe"
)

const (
	pageSize = 1 << 16
	// residentPages stay in memory. The rest go to a temporary file, so that memory
	// does not grow with the length of a log.
	residentPages = 64
)

// spool is an append-only list of records. T must hold no pointer.
type spool[T any] struct {
	pages  [][]T
	tail   []T // records past the resident pages that are not yet in the file
	file   *os.File
	length int
	err    error
}

func bytesOf[T any](records []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(records))), len(records)*int(unsafe.Sizeof(records[0])))
}

func (s *spool[T]) add(record T) {
	page := s.length / pageSize
	if s.length++; page >= residentPages {
		if s.tail = append(s.tail, record); len(s.tail) == pageSize {
			_ = s.flush() // the error is kept for the last call
		}
		return
	}
	if page == len(s.pages) {
		s.pages = append(s.pages, make([]T, 0, pageSize))
	}
	s.pages[page] = append(s.pages[page], record)
}

// flush must be called after the last add. It returns any error so far.
func (s *spool[T]) flush() error {
	if len(s.tail) > 0 && s.err == nil && s.file == nil {
		if s.file, s.err = os.CreateTemp("", "mproxy-replay-"); s.err == nil {
			_ = os.Remove(s.file.Name()) // so that even a crash leaves nothing; close tries again
		}
	}
	if len(s.tail) > 0 && s.err == nil {
		_, s.err = s.file.Write(bytesOf(s.tail))
	}
	if s.tail = s.tail[:0]; s.err != nil {
		return fmt.Errorf("a long log needs temporary space, which TMPDIR can move: %w", s.err)
	}
	return nil
}

// read returns some of the records from one index up to another, using buffer if
// they are not in memory. It is safe for concurrent use.
func (s *spool[T]) read(from, to int, buffer *[]T) ([]T, error) {
	const readSize = 4096
	if page := from / pageSize; page < residentPages {
		return s.pages[page][from%pageSize : min(to-page*pageSize, pageSize)], nil
	}
	if *buffer == nil {
		*buffer = make([]T, min(to-from, readSize))
	}
	records := (*buffer)[:min(to-from, len(*buffer))]
	_, err := s.file.ReadAt(bytesOf(records), int64(from-residentPages*pageSize)*int64(unsafe.Sizeof(records[0])))
	return records, err
}

func (s *spool[T]) close() {
	if s.file != nil {
		_ = s.file.Close() // its contents are no longer wanted
		_ = os.Remove(s.file.Name())
	}
	*s = spool[T]{}
}
