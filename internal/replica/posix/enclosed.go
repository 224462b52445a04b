package posix

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
)

// Enclosed implements [pool.Replica].
func (r *replica) Enclosed() bool {
	root, err := openDirectGrandparent(r.disk, r.folder)
	if err != nil {
		return false
	}
	defer root.Close()

	m, err := readMarker(root)
	return err == nil && m.owner == r.root.Owner
}

// MayBeReplica reports whether a folder may be a replica in some site's storage root. A replica is two levels below its
// root. So MayBeReplica returns false only if the folder two levels up has no root marker, and no link or mount lies
// between the two.
func MayBeReplica(d disk.Disk, folder string) bool {
	root, err := openDirectGrandparent(d, folder)
	if err != nil {
		return true
	}
	defer root.Close()

	_, err = root.Lstat(markerName)
	return !errors.Is(err, fs.ErrNotExist)
}

var errIndirect = errors.New("a link or a mount leads to the folder")

// openDirectGrandparent opens the folder two levels above the given folder. It fails if a link or a mount lies between
// the two.
func openDirectGrandparent(d disk.Disk, folder string) (disk.Dir, error) {
	parent := filepath.Dir(folder)
	top, err := d.Open(filepath.Dir(parent))
	if err != nil {
		return nil, err
	}

	steps := []string{filepath.Base(parent), filepath.Base(parent) + "/" + filepath.Base(folder)}
	if parent == filepath.Dir(parent) { // The parent is the top of the file system.
		steps = []string{filepath.Base(folder)}
	}
	for _, step := range steps {
		if err := checkDirectFolder(top, step); err != nil {
			_ = top.Close()
			return nil, err
		}
	}
	return top, nil
}

// checkDirectFolder returns an error unless name is a real folder, not a link, and is on the same mount as top.
func checkDirectFolder(top disk.Dir, name string) error {
	info, err := top.Lstat(name)
	if err != nil {
		return err
	}
	if !info.Mode.IsDir() {
		return errIndirect
	}

	below, err := top.Sub(name)
	if err != nil {
		return err
	}
	defer below.Close()

	// Where the system does not tell mounts apart, both IDs are zero.
	topMount, _ := mountID(top)
	belowMount, _ := mountID(below)
	if topMount != belowMount {
		return errIndirect
	}
	return nil
}
