package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// A marker says whose a root is. Other nodes of the mesh may use it too, on a shared file system.
const (
	markerName    = ".ferry-root"
	markerFormat  = "ferry storage root %d\nmesh %s\nowner %s\n"
	markerVersion = 1
)

type marker struct{ mesh, owner string }

func readMarker(dir disk.Dir) (m marker, _ error) {
	data, err := disk.ReadFile(dir, markerName, 4096)
	if err != nil {
		return m, err
	}
	var version int
	switch fields, _ := fmt.Sscanf(string(data), markerFormat, &version, &m.mesh, &m.owner); {
	case version > markerVersion:
		return m, errkind.Newer("its marker", version, markerVersion)
	case fields < 2: // one with no owner is each node's own
		return m, fmt.Errorf("its %s is damaged", markerName)
	}
	return m, nil
}

func (r Root) checkMarker(dir disk.Dir) error {
	m, err := readMarker(dir)
	if err == nil && m.mesh != r.Mesh {
		return errors.New("it belongs to another mesh; choose another folder with --root")
	}
	return err
}

func (r Root) mark(dir disk.Dir) error {
	return disk.WriteFile(dir, markerName, fmt.Appendf(nil, markerFormat, markerVersion, r.Mesh, r.Owner), 0o666)
}

// Create makes the folder if need be, and marks it as the mesh's.
func (r Root) Create() error {
	dir, err := r.Disk.Make(r.Path, 0o777)
	if err != nil {
		return fmt.Errorf("create the storage root %s: %w", r.Path, disk.Cause(err))
	}
	defer dir.Close()
	if err = r.checkMarker(dir); errors.Is(err, fs.ErrNotExist) {
		err = r.mark(dir)
	}
	if err != nil {
		return fmt.Errorf("mark the storage root %s: %w", r.Path, disk.Cause(err))
	}
	return nil
}

// Online returns nil if the root has its marker. An unmounted disk leaves an empty folder, which
// must be taken neither for lost data nor for room to fill.
func (r Root) Online() error {
	dir, err := r.Disk.Open(r.Path)
	if err == nil {
		defer dir.Close()
		err = r.checkMarker(dir)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the storage root %s is offline: it has no %s; is its disk mounted?", r.Path, markerName)
	} else if err != nil {
		return fmt.Errorf("the storage root %s is offline: %w", r.Path, disk.Cause(err))
	}
	return nil
}

// Claim makes the root this node's.
func (r Root) Claim() error {
	dir, err := r.Disk.Open(r.Path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return r.mark(dir)
}

// OwnerOf returns the owner of the root in which a folder lies, or nothing.
func OwnerOf(d disk.Disk, folder string) string {
	for ; ; folder = filepath.Dir(folder) {
		if dir, err := d.Open(folder); err == nil {
			m, err := readMarker(dir)
			_ = dir.Close()
			if err == nil {
				return m.owner
			}
		}
		if folder == filepath.Dir(folder) {
			return ""
		}
	}
}
