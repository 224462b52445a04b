// Package store keeps datasets as ordinary files: it lays out a site's storage root, brings files
// in so that a final name never holds a wrong byte, and opens them for sending.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/fault"
)

const (
	markerName    = ".ferry-root"
	markerFormat  = "ferry storage root %d\nmesh %s\n"
	markerVersion = 1
	// maxElement is the longest file name on the common file systems.
	maxElement = 255
)

// A Root is the folder that holds a site's replicas, at ROOT/scope/name/path.
type Root struct {
	Disk  disk.Disk
	Path  string
	Mesh  string
	Perms Perms
}

// Create makes the folder if need be, and marks it as the mesh's.
func (r Root) Create() error {
	dir, err := r.Disk.Make(r.Path, 0o777)
	if err != nil {
		return fmt.Errorf("create the storage root %s: %w", r.Path, disk.Cause(err))
	}
	defer dir.Close()
	if err = r.checkMarker(dir); errors.Is(err, fs.ErrNotExist) {
		err = disk.WriteFile(dir, markerName, fmt.Appendf(nil, markerFormat, markerVersion, r.Mesh), 0o666)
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

func (r Root) checkMarker(dir disk.Dir) error {
	data, err := disk.ReadFile(dir, markerName, 4096)
	if err != nil {
		return err
	}
	var version int
	var mesh string
	_, err = fmt.Sscanf(string(data), markerFormat, &version, &mesh)
	switch {
	case version > markerVersion:
		return fault.Newer("its marker", version, markerVersion)
	case err != nil:
		return fmt.Errorf("its %s is damaged", markerName)
	case mesh != r.Mesh:
		return errors.New("it belongs to another mesh; choose another folder with --root")
	}
	return nil
}

// Free returns how many more bytes of datasets its disk takes.
func (r Root) Free() (int64, error) {
	dir, err := r.Disk.Open(r.Path)
	if err != nil {
		return 0, err
	}
	defer dir.Close()
	space, err := dir.Space()
	return space.ForData(), err
}

// Folder returns the path of the replica of a dataset, given as scope:name.
func (r Root) Folder(dataset string) string {
	scope, name, _ := strings.Cut(dataset, ":")
	return filepath.Join(r.Path, scope, FolderName(name))
}

// Replicas returns the paths of the folders that may be replicas.
func (r Root) Replicas() (map[string]bool, error) {
	folders := map[string]bool{}
	scopes, err := r.folders(r.Path)
	for i := 0; i < len(scopes) && err == nil; i++ {
		names, _ := r.folders(scopes[i]) // lost+found is not for everyone to read
		for _, name := range names {
			folders[name] = true
		}
	}
	return folders, cmp.Or(r.Online(), err)
}

func (r Root) folders(parent string) (paths []string, _ error) {
	dir, err := r.Disk.Open(parent)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	for entry, err := range dir.List() {
		if err != nil {
			return nil, err
		} else if entry.Type.IsDir() && !strings.HasPrefix(entry.Name, ".") {
			paths = append(paths, filepath.Join(parent, entry.Name))
		}
	}
	return paths, nil
}

// FolderName maps names one-to-one to single path elements. What some file system forbids is
// percent-encoded, and what is too long ends in "%~" and a hash.
func FolderName(name string) string {
	var folder strings.Builder
	for i, b := range []byte(name) {
		if strings.IndexByte(`%/\:"<>|?`, b) >= 0 || (b == '.' || b == ' ') && (i == 0 || i == len(name)-1) {
			fmt.Fprintf(&folder, "%%%02X", b)
		} else {
			folder.WriteByte(b)
		}
	}
	if folder.Len() <= maxElement {
		return folder.String()
	}
	tail := "%~" + chunk.Sum([]byte(name)).String()[:32]
	end := maxElement - len(tail)
	for !utf8.RuneStart(folder.String()[end]) {
		end--
	}
	return folder.String()[:end] + tail
}
