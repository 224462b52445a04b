// Package posix keeps datasets as ordinary files: it lays out a site's storage root, brings files
// in so that a final name never holds a wrong byte, and opens them for sending.
package posix

import (
	"cmp"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A Root is a [pool.Pool] on a disk: the folder that holds a site's replicas, at ROOT/scope/name/path.
type Root struct {
	Disk disk.Disk
	Path string
	// Mesh and Owner are the keys of the founder and of this node.
	Mesh, Owner string
	Perms       Perms
}

// Free returns how many more bytes of datasets its disk takes.
func (r Root) Free() (int64, error) { return freeIn(r.Disk, r.Path) }

func freeIn(d disk.Disk, folder string) (int64, error) {
	dir, err := d.Open(folder)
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

func (r Root) prune(folder string) {
	below, _ := r.folders(folder) // what cannot be listed stays
	for _, each := range below {
		r.prune(each)
	}
	if parent, err := r.Disk.Open(filepath.Dir(folder)); err == nil {
		_ = parent.Remove(filepath.Base(folder))
		_ = parent.Close()
	}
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
