package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"go.yaml.in/yaml/v3"

	"mproxy/admission"
	"mproxy/diskstore"
	"mproxy/internal/units"
	"mproxy/proxy"
)

// Space is a size in bytes, or else a percentage of a file system.
type Space struct {
	Bytes   int64
	Percent float64
	// isDefault is set if nobody chose it, so that it may shrink to fit.
	isDefault bool
}

var space = Kind[Space]{Name: "SIZE", Parse: func(text string) (s Space, err error) {
	if !strings.HasSuffix(text, "%") {
		s.Bytes, err = units.ParseSize(text)
		return s, err
	}
	share, err := Number(0, 1).Parse(text)
	if err != nil {
		return s, fmt.Errorf("%q is not from 0%% to 100%% of the file system", text)
	}
	return Space{Percent: 100 * share}, nil
}, Format: func(s Space) string {
	if s.Percent > 0 {
		return fmt.Sprintf("%g%%", s.Percent)
	}
	return units.SizeFlag(s.Bytes)
}}

// in returns the bytes that it stands for in a folder.
func (s Space) in(folder string) int64 {
	if whole := FileSystemSize(folder); s.isDefault && whole > 0 {
		return min(s.Bytes, mostByDefault(whole))
	}
	if s.Percent == 0 {
		return s.Bytes
	}
	return int64(s.Percent / 100 * float64(FileSystemSize(folder)))
}

// mostByDefault returns how much of a file system the default size may take. It leaves what the store keeps free,
// but is never zero, which would turn the disk off without a word.
func mostByDefault(whole int64) int64 {
	const percent = 80
	return max(min(whole/100*percent, whole-diskstore.MinFreeSpace), 1)
}

// FileSystemSize returns the size of the file system that a folder is on, or would be.
func FileSystemSize(folder string) int64 {
	var fs syscall.Statfs_t
	folder, _ = filepath.Abs(folder) // or it stays as it is
	for syscall.Statfs(folder, &fs) != nil && folder != filepath.Dir(folder) {
		folder = filepath.Dir(folder)
	}
	return int64(fs.Blocks) * int64(fs.Bsize) //nolint:unconvert // their types vary by system
}

// Disk is one of several cache folders.
type Disk struct {
	Path                      string
	Size                      Space
	Bandwidth, WriteBandwidth float64
}

var disk = Kind[Disk]{Name: "path=DIR,size=SIZE[,bandwidth=RATE][,write-bandwidth=RATE]", Parse: func(text string) (d Disk, err error) {
	for pair := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(pair, "=")
		err = errors.Join(err, d.set(strings.TrimSpace(name), strings.TrimSpace(value)))
	}
	return d, cmp.Or(err, d.complete())
}, Format: func(d Disk) string { return "path=" + d.Path + ",size=" + space.Format(d.Size) }}

func (d *Disk) set(name, value string) (err error) {
	switch strings.ReplaceAll(name, "_", "-") {
	case "path":
		d.Path = value
	case "size":
		d.Size, err = space.Parse(value)
	case "bandwidth":
		d.Bandwidth, err = Rate.Parse(value)
	case "write-bandwidth":
		d.WriteBandwidth, err = Rate.Parse(value)
	default:
		err = fmt.Errorf("%q is not path, size, bandwidth or write-bandwidth", name)
	}
	return err
}

func (d *Disk) complete() error {
	if d.Path == "" || d.Size == (Space{}) {
		return errors.New("a disk needs a path and a size above zero, as in path=/mnt/a/mproxy,size=90%")
	}
	return nil
}

// loadDisks reads a list whose items are mappings, or are written as for the flag.
func (s *Settings) loadDisks(list *yaml.Node) error {
	items := list.Content
	if list.Kind != yaml.SequenceNode {
		items = []*yaml.Node{list}
	}
	for _, item := range items {
		var d Disk
		var err error
		if item = dealias(item); item.Kind == yaml.MappingNode {
			for pair := range slices.Chunk(item.Content, 2) {
				value, unset := expandVariables("disk", dealias(pair[1]).Value)
				err = errors.Join(err, cmp.Or(unset, d.set(pair[0].Value, value)))
			}
			err = cmp.Or(err, d.complete())
		} else if item.Value, err = expandVariables("disk", item.Value); err == nil {
			d, err = disk.Parse(item.Value)
		}
		if err != nil {
			return prefixed(s.at(item)+": disk", err)
		}
		s.Disks = append(s.Disks, d)
	}
	return nil
}

// Folders returns the cache's folders with their sizes in bytes: those of disk, or else cache-dir.
func (s *Settings) Folders() ([]proxy.Disk, error) {
	disks := s.Disks
	switch {
	case len(disks) > admission.MaxVolumes:
		return nil, fmt.Errorf("disk: there are more than the limit of %d", admission.MaxVolumes)
	case len(disks) == 0 && s.DiskSize != Space{}:
		disks = []Disk{{Path: s.CacheDir, Size: s.DiskSize}}
	}
	var folders []proxy.Disk
	for _, d := range disks {
		path, _ := filepath.Abs(d.Path) // or it is compared as it is
		for _, other := range folders {
			if known, _ := filepath.Abs(other.Path); strings.HasPrefix(path+"/", known+"/") || strings.HasPrefix(known+"/", path+"/") {
				return nil, fmt.Errorf("disk: %s and %s are one folder, or one is inside the other", other.Path, d.Path)
			}
		}
		folders = append(folders, proxy.Disk{Path: d.Path, Volume: admission.Volume{Size: d.Size.in(d.Path), Bandwidth: d.Bandwidth, WriteBandwidth: d.WriteBandwidth}})
	}
	return folders, nil
}
