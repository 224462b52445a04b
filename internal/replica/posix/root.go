// Package posix implements the interfaces of package pool on an ordinary file system.
//
// A [Root] is a site's storage root, and implements [pool.Pool]. It has this layout:
//
//	scope/name/path  the files of the dataset scope:name (see [FolderName])
//	.ferry-root      the marker, which names the owner and shows that the disk is mounted
//	.ferry-aside/    files that have been replaced or withdrawn
//	.ferry-catalog/  the pool's notes
//	.ferry-mounts/   a record of each disk that is mounted inside the root
//
// A [Folder] receives files, either into a replica or, through [OpenFolder], into a plain copy outside the root. It
// writes chunks to partial files in a hidden folder, the stage. Complete files are synced and renamed in batches, so a
// final name never holds a wrong byte.
//
// [Pinned] and [InPlace] give access to files outside the root, such as files that were published in place.
package posix

import (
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

// Free returns how many more bytes of dataset files the root's disk can store.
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

// prune removes a folder and the folders below it, as far as they are empty.
func (r Root) prune(folder string) {
	below, _ := r.folders(folder) // A folder that cannot be listed is not searched.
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
	scopes, listErr := r.folders(r.Path)
	folders := map[string]bool{}
	for _, scope := range scopes {
		names, _ := r.folders(scope) // Some folders, such as lost+found, cannot be read.
		for _, name := range names {
			folders[name] = true
		}
	}

	// The listing means nothing if the disk is not mounted.
	if err := r.Online(); err != nil {
		return folders, err
	}
	return folders, listErr
}

// folders returns the paths of a folder's direct subfolders, except hidden ones.
func (r Root) folders(parent string) (paths []string, _ error) {
	dir, err := r.Disk.Open(parent)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	for entry, err := range dir.List() {
		if err != nil {
			return nil, err
		}
		if entry.Type.IsDir() && !strings.HasPrefix(entry.Name, ".") {
			paths = append(paths, filepath.Join(parent, entry.Name))
		}
	}
	return paths, nil
}
