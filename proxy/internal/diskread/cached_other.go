//go:build !linux

package diskread

import (
	"errors"
	"os"
)

func readCached(*os.File, []byte, int64) (int, error) { return 0, errors.ErrUnsupported }

func load(*os.File, int64, int64) error { return nil }
