package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// The marker is a small file at the top of a storage root, which names the mesh and the node that own the root. On a
// shared file system, other nodes of the same mesh may use the root too.
const (
	markerName    = ".ferry-root"
	markerFormat  = "ferry storage root %d\nmesh %s\nowner %s\n"
	markerVersion = 1
)

// A marker is the parsed marker file. Its fields are the keys of the mesh's founder and of the owning node.
type marker struct{ mesh, owner string }

// readMarker reads the marker of the storage root dir.
func readMarker(dir disk.Dir) (m marker, _ error) {
	data, err := disk.ReadFile(dir, markerName, 4096)
	if err != nil {
		return m, err
	}

	var version int
	fields, _ := fmt.Sscanf(string(data), markerFormat, &version, &m.mesh, &m.owner)
	switch {
	case version > markerVersion:
		return m, errkind.Newer("its marker", version, markerVersion)
	case fields < 2: // The third field, the owner, may be absent.
		return m, fmt.Errorf("its %s is damaged", markerName)
	}
	return m, nil
}

// checkMarker returns an error unless dir has a marker of this mesh.
func (r Root) checkMarker(dir disk.Dir) error {
	m, err := readMarker(dir)
	if err == nil && m.mesh != r.Mesh {
		return errors.New("it belongs to another mesh; choose another folder with --root")
	}
	return err
}

// writeMarker writes a marker that names this node as the owner.
func (r Root) writeMarker(dir disk.Dir) error {
	return disk.WriteFile(dir, markerName, fmt.Appendf(nil, markerFormat, markerVersion, r.Mesh, r.Owner), 0o666)
}

// Create creates the root's folder and marker, unless they exist. It fails if the folder belongs to another mesh.
func (r Root) Create() error {
	dir, err := r.Disk.Make(r.Path, 0o777)
	if err != nil {
		return fmt.Errorf("create the storage root %s: %w", r.Path, disk.Cause(err))
	}
	defer dir.Close()

	err = r.checkMarker(dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = r.writeMarker(dir)
	}
	if err != nil {
		return fmt.Errorf("mark the storage root %s: %w", r.Path, disk.Cause(err))
	}
	return nil
}

// Online returns an error unless the root has its marker. An unmounted disk leaves an empty folder without a marker,
// which must not be mistaken for lost data or for free space.
func (r Root) Online() error {
	dir, err := r.Disk.Open(r.Path)
	if err == nil {
		defer dir.Close()
		err = r.checkMarker(dir)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the storage root %s is offline: it has no %s; is its disk mounted?", r.Path, markerName)
	}
	if err != nil {
		return fmt.Errorf("the storage root %s is offline: %w", r.Path, disk.Cause(err))
	}
	return nil
}

// Claim rewrites the marker to name this node as the root's owner.
func (r Root) Claim() error {
	dir, err := r.Disk.Open(r.Path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return r.writeMarker(dir)
}

// OwnerOf returns the key of the node that owns the storage root which contains a folder. It returns "" if the folder
// is in no storage root.
func OwnerOf(d disk.Disk, folder string) string {
	for {
		if dir, err := d.Open(folder); err == nil {
			m, err := readMarker(dir)
			_ = dir.Close()
			if err == nil {
				return m.owner
			}
		}

		parent := filepath.Dir(folder)
		if parent == folder {
			return ""
		}
		folder = parent
	}
}
