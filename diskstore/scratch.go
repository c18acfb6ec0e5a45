package diskstore

import (
	"errors"
	"os"
)

// Scratch queues one write of short-lived data, which gather supplies when its turn
// comes. It goes to a file without a name or a record, so it is not synced, and
// vanishes when the file is closed or the process ends. Another goroutine then
// calls done, with the open file or an error.
func (s *Store) Scratch(gather func() ([]byte, error), done func(*os.File, error)) {
	var f *os.File
	write := func(*batch) error {
		data, err := gather()
		err = errors.Join(err, s.opts.Fault(true))
		if err != nil {
			return err
		}
		path := s.bodyPath(s.writer.nextNumber)
		s.writer.nextNumber++
		if err := s.makeBodyFolder(path); err != nil {
			return err
		}
		f, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		_ = os.Remove(path) // if it stays, the next start sweeps it
		_, err = f.Write(data)
		return err
	}
	s.writer.enqueue(change{write, func(err error) {
		if err != nil && f != nil {
			f, err = nil, errors.Join(err, f.Close())
		}
		done(f, err)
	}, s.opts.Gather}) // memory is waiting to be rid of it
}
