package diskstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// FleetName is the file in a cache folder in which a node of a fleet records how far it has got in the purges.
const FleetName = "FLEET"

// WriteFleetFile overwrites the start of that file, durably. It writes only in a folder that is marked as a cache.
func WriteFleetFile(dir string, text []byte) error {
	if !exists(filepath.Join(dir, markerName)) {
		return fmt.Errorf("%s %w yet", dir, errForeign)
	}
	f, err := os.OpenFile(filepath.Join(dir, FleetName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	return errors.Join(err, f.Sync(), f.Close())
}
