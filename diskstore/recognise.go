package diskstore

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// Without a sound marker, a folder is taken for a cache only if everything in it has the
// name and the shape of something that the store writes.
var (
	catalogueFile = regexp.MustCompile(`^(LOCK|` + syncedName + `|(MANIFEST|OPTIONS)-\d+|\d+\.(log|sst)|temporary\.\d+\.dbtmp|marker\.(manifest|format-version)\..+)$`)
	bodyFolder    = regexp.MustCompile(`^[0-9a-f]{1,2}$`)
	bodyFile      = regexp.MustCompile(`^[0-9a-f]{13,14}$`) // numbers start at the time in microseconds
)

// countCacheParts returns how many of a folder's entries are parts of a cache, the marker
// aside. It fails with errForeign if any is something else.
func countCacheParts(dir string, entries []os.DirEntry) (parts int, err error) {
	for _, e := range entries {
		path, ours := filepath.Join(dir, e.Name()), false
		switch name := e.Name(); {
		case name == markerName, name == "lost+found", name == FleetName && e.Type().IsRegular() && len(entries) > 1:
			continue
		case name == rebuildName:
			ours, err = isEmptyFile(e)
		case name == slotsName && e.Type().IsRegular():
			ours, err = holdsSlots(path)
		case name == bodiesName && e.IsDir():
			ours, err = holdsBodies(path)
		case name == catalogueName && e.IsDir():
			ours, err = holdsOnlyFiles(path, catalogueFile)
			// Other programs use Pebble too, so a database needs something more of ours.
			ours = ours && slices.ContainsFunc([]string{markerName, slotsName, bodiesName, filepath.Join(catalogueName, syncedName)},
				func(other string) bool { return exists(filepath.Join(dir, other)) })
		}
		if err != nil {
			return 0, fmt.Errorf("cache folder: %w", err)
		}
		if !ours {
			return 0, fmt.Errorf("%s %w: it holds %q; choose an empty folder", dir, errForeign, e.Name())
		}
		parts++
	}
	return parts, nil
}

func isEmptyFile(e os.DirEntry) (bool, error) {
	info, err := e.Info()
	return err == nil && info.Mode().IsRegular() && info.Size() == 0, err
}

func holdsOnlyFiles(dir string, name *regexp.Regexp) (bool, error) {
	entries, err := os.ReadDir(dir)
	return !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return !e.Type().IsRegular() || !name.MatchString(e.Name()) }), err
}

func holdsBodies(dir string) (bool, error) {
	folders, err := os.ReadDir(dir)
	if err != nil {
		return false, err
	}
	for _, folder := range folders {
		if !folder.IsDir() || !bodyFolder.MatchString(folder.Name()) {
			return false, nil
		}
		if ours, err := holdsOnlyFiles(filepath.Join(dir, folder.Name()), bodyFile); !ours || err != nil {
			return false, err
		}
	}
	return true, nil
}

// holdsSlots reports whether a file's first block that is not a hole is a sound slot, or there is none.
func holdsSlots(path string) (bool, error) {
	f, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer f.Close()
	var block [slotSize]byte
	for {
		switch _, err := io.ReadFull(f, block[:]); {
		case errors.Is(err, io.EOF):
			return true, nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return false, nil
		case err != nil:
			return false, err
		case block != [slotSize]byte{}:
			return isSoundSlot(block[:]), nil
		}
	}
}
