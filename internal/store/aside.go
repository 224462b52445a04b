package store

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"path/filepath"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// asideName can be no scope's.
const asideName = ".ferry-aside"

// Aside returns the folder that has what has been replaced or withdrawn of a dataset, named by hash.
func (r Root) Aside(dataset string) string {
	return Root{Path: filepath.Join(r.Path, asideName)}.Folder(dataset)
}

// An Attic is where a replica's files go when they leave it.
type Attic struct {
	Disk disk.Disk
	Path string
	// Prepare makes the notes of what is about to go there durable.
	Prepare func() error
}

// UseAttic lets a folder set files aside.
// It syncs the attic first, in case an earlier attempt moved a file there and failed at that.
func (f *Folder) UseAttic(a Attic) error {
	f.attic = a
	attic, err := a.Disk.Open(a.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer attic.Close()
	return attic.Sync(".")
}

// Displace has the file that an incoming one replaces set aside first.
func (in *Incoming) Displace(old chunk.Hash) { in.displaces = &old }

// A departure is a file that leaves its path. It keeps that name too if it is to be replaced and the
// disk can link it, so that readers never find the path empty.
type departure struct {
	path     string
	hash     chunk.Hash
	replaced bool
}

// setAside returns an error for each file, or else one for all.
func (f *Folder) setAside(all []departure) (each []error, _ error) {
	if each = make([]error, len(all)); len(all) == 0 {
		return each, nil
	}
	if err := f.attic.Prepare(); err != nil {
		return nil, err
	}
	attic, err := f.attic.Disk.Make(f.attic.Path, 0o777)
	if err != nil {
		return nil, err
	}
	defer attic.Close()
	for i, d := range all {
		parent, err := f.dir.Sub(path.Dir(d.path))
		if err == nil {
			if linker, can := parent.(disk.Linker); !d.replaced || !can || linker.Link(path.Base(d.path), attic, d.hash.String()) != nil {
				err = parent.Move(path.Base(d.path), attic, d.hash.String(), true)
			}
			_ = parent.Close()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			each[i] = disk.Cause(err)
		}
	}
	return each, attic.Sync(".")
}

// Retire takes entries out of the folder, with the folders that this leaves empty, and returns an error
// for each. A file that no longer has its stamp is not the one that ferry wrote, and stays.
func (f *Folder) Retire(items []manifest.Item, stamps []disk.Stamp) ([]error, error) {
	var going []departure
	var places []int
	folders, each := map[string]bool{}, make([]error, len(items))
	for i, item := range items {
		found, err := f.dir.Lstat(item.Path)
		switch {
		case err != nil:
			continue
		case item.Kind == manifest.Folder && found.Mode.IsDir():
			folders[item.Path] = true
		case !found.Mode.IsRegular() || !found.Resembles(stamps[i]):
			continue
		case item.Size == 0:
			each[i] = disk.Cause(f.dir.Remove(item.Path))
		default:
			going, places = append(going, departure{path: item.Path, hash: item.Hash}), append(places, i)
		}
		for at := path.Dir(item.Path); at != "."; at = path.Dir(at) {
			folders[at] = true
		}
	}
	moved, err := f.setAside(going)
	if err != nil {
		return nil, f.blame(err)
	}
	for i, err := range moved {
		each[places[i]] = err
	}
	changed := []string{"."}
	for _, folder := range slices.Backward(slices.Sorted(maps.Keys(folders))) {
		if f.dir.Remove(folder) != nil { // it is not empty
			changed = append(changed, folder)
		}
	}
	if err := f.dir.Sync(changed...); err != nil {
		return nil, f.blame(err)
	}
	return each, nil
}
