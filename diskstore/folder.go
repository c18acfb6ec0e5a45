package diskstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// FormatVersion is the layout that this version writes.
const FormatVersion = 1

const (
	markerName    = "MPROXY"
	markerText    = "mproxy cache format "
	catalogueName = "catalogue"
	bodiesName    = "bodies"
	slotsName     = "slots"
	// Consecutive bodies share a folder, so that a batch dirties few of them.
	bodyFolders, bodiesInARow = 256, 64
)

// Check reports whether Open would accept dir, apart from its being in use. It
// changes nothing.
func Check(dir string) error {
	_, err := inspect(dir)
	return err
}

// inspect reports whether dir is already marked as a cache that we can read.
func inspect(dir string) (marked bool, err error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("cache folder: %w", err)
	}
	marker, err := os.ReadFile(filepath.Join(dir, markerName))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return false, fmt.Errorf("cache folder: %w", err)
	}
	if len(marker) == 0 { // absent, or cut short by a crash before anything else was made
		for _, e := range entries {
			if e.Name() != markerName && e.Name() != "lost+found" {
				return false, fmt.Errorf("%s is not an mproxy cache folder: it holds %q; choose an empty folder", dir, e.Name())
			}
		}
		return false, nil
	}
	number, ours := strings.CutPrefix(strings.TrimSpace(string(marker)), markerText)
	version, err := strconv.Atoi(number)
	switch {
	case !ours || err != nil || version < 1:
		return false, fmt.Errorf("%s is not an mproxy cache folder: its %s file is unreadable; choose an empty folder", dir, markerName)
	case version > FormatVersion:
		return false, fmt.Errorf("cache folder %s has format %d, newer than this mproxy's %d; upgrade mproxy or choose another folder",
			dir, version, FormatVersion)
	}
	return true, nil
}

// claim marks an empty folder as ours.
func claim(dir string) error {
	if marked, err := inspect(dir); marked || err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("cache folder: %w", err)
	}
	f, err := os.OpenFile(filepath.Join(dir, markerName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return fmt.Errorf("cache folder: %w", err)
	}
	_, err = fmt.Fprintf(f, "%s%d\n", markerText, FormatVersion)
	return errors.Join(err, f.Sync(), f.Close())
}
