package posix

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

// Aside returns the folder that has what has been replaced or withdrawn of a dataset, named by hash. It lies at the top
// of the root, or at the top of the scope if that is a disk of its own, so that setting a file aside copies nothing.
// A folder that has files in it stays in use, whatever has been mounted since.
func (r Root) Aside(dataset string) string {
	replica := r.Folder(dataset)
	scope := filepath.Dir(replica)
	inRoot := Root{Path: filepath.Join(r.Path, asideName)}.Folder(dataset)
	inScope := filepath.Join(scope, asideName, filepath.Base(replica))

	switch {
	case hasEntries(r.Disk, inRoot):
		return inRoot
	case hasEntries(r.Disk, inScope), differentMounts(r.Disk, scope, r.Path):
		return inScope
	default:
		return inRoot
	}
}

func hasEntries(d disk.Disk, folder string) bool {
	dir, err := d.Open(folder)
	if err != nil {
		return false
	}
	defer dir.Close()

	for _, err := range dir.List() {
		return err == nil
	}
	return false
}

// An asideDir is where a replica's files go when they leave it.
type asideDir struct {
	disk disk.Disk
	path string
	// prepare makes the rows about the files that are about to go there durable.
	prepare func() error
}

// useAsideDir lets a folder set files aside. It syncs the aside folder first, in case an earlier attempt moved a file
// there and then failed to sync.
func (f *Folder) useAsideDir(aside asideDir) error {
	f.aside = aside

	dir, err := aside.disk.Open(aside.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync(".")
}

// Displace has the file that an incoming one replaces set aside first.
func (in *incoming) Displace(old chunk.Hash) { in.displaces = &old }

// A departure is a file that leaves its path. It keeps that name too if it is to be replaced and the
// disk can link it, so that readers never find the path empty.
type departure struct {
	path     string
	hash     chunk.Hash
	replaced bool
}

// moveAside returns an error for each file, or else one for all.
func (f *Folder) moveAside(all []departure) (each []error, _ error) {
	each = make([]error, len(all))
	if len(all) == 0 {
		return each, nil
	}
	if err := f.aside.prepare(); err != nil {
		return nil, err
	}
	aside, err := f.aside.disk.Make(f.aside.path, 0o777&^f.withheld)
	if err != nil {
		return nil, err
	}
	defer aside.Close()

	var copied []int
	for i, file := range all {
		wasCopied, err := f.moveOneAside(file, aside)
		if !errors.Is(err, fs.ErrNotExist) {
			each[i] = disk.Cause(err)
		}
		if wasCopied && !file.replaced {
			copied = append(copied, i)
		}
	}
	if err := aside.Sync("."); err != nil {
		return nil, err
	}

	// An original goes only now that its copy is durable.
	for _, i := range copied {
		each[i] = disk.Cause(f.dir.Remove(all[i].path))
	}
	return each, nil
}

// moveOneAside links or moves a file into the aside folder. If that is on another disk, it copies the file instead.
func (f *Folder) moveOneAside(file departure, aside disk.Dir) (copied bool, _ error) {
	parent, err := f.dir.Sub(path.Dir(file.path))
	if err != nil {
		return false, err
	}
	defer parent.Close()

	name, newName := path.Base(file.path), file.hash.String()
	if linker, canLink := parent.(disk.Linker); file.replaced && canLink && linker.Link(name, aside, newName) == nil {
		return false, nil
	}

	err = parent.Move(name, aside, newName, true)
	if !disk.IsCrossDevice(err) {
		return false, err
	}
	err = f.copyFile(parent, name, aside, newName, true)
	return err == nil, err
}

// SetAside takes entries out of the folder, with the folders that this leaves empty, and returns an error
// for each. A file that no longer has its stamp is not the one that ferry wrote, and stays.
func (f *Folder) SetAside(items []manifest.Item, stamps []disk.Stamp) ([]error, error) {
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
	moved, err := f.moveAside(going)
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
