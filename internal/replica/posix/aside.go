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

// asideName is the name of the folder that holds set-aside files. It is not a valid scope name.
const asideName = ".ferry-aside"

// Aside returns the path of the folder that holds a dataset's replaced and withdrawn files, each named by its hash. The
// folder is under the root's asideName folder. If the scope is a separate disk, it is under the scope's folder instead,
// so that files can be set aside without copying. A folder that already has files stays in use, whatever has been
// mounted since.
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

// hasEntries reports whether a folder can be listed and is not empty.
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

// An asideDir is the folder to which a replica's files are moved when they are set aside.
type asideDir struct {
	disk disk.Disk
	path string
	// prepare is called before any file is moved. It makes the database rows about those files durable.
	prepare func() error
}

// useAsideDir sets the folder to which files are set aside. It syncs that folder, in case an earlier attempt moved a
// file there and then failed to sync.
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

// Displace implements [pool.Incoming].
func (in *incoming) Displace(old chunk.Hash) { in.displaces = &old }

// An asideMove is a file that is to be set aside.
type asideMove struct {
	path string
	hash chunk.Hash
	// replaced is set if a new file is about to take the path. The old file is then hard-linked rather than moved,
	// where the disk allows, so that readers never find the path empty.
	replaced bool
}

// moveAside durably sets files aside. It returns an error for each file, or one error if the whole call failed.
func (f *Folder) moveAside(all []asideMove) (each []error, _ error) {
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

	// Remove the originals of copied files only now that the copies are durable.
	for _, i := range copied {
		each[i] = disk.Cause(f.dir.Remove(all[i].path))
	}
	return each, nil
}

// moveOneAside links or moves a file into the aside folder. If that is on another disk, it copies the file instead.
func (f *Folder) moveOneAside(file asideMove, aside disk.Dir) (copied bool, _ error) {
	parent, err := f.dir.Sub(path.Dir(file.path))
	if err != nil {
		return false, err
	}
	defer parent.Close()

	name, newName := path.Base(file.path), file.hash.String()
	linker, canLink := parent.(disk.Linker)
	if file.replaced && canLink {
		if err := linker.Link(name, aside, newName); err == nil {
			return false, nil
		}
	}

	err = parent.Move(name, aside, newName, true)
	if !disk.IsCrossDevice(err) {
		return false, err
	}
	err = f.copyFile(parent, name, aside, newName, true)
	return err == nil, err
}

// SetAside implements [pool.Receiver]. It also removes the folders that become empty. Files of size zero are removed
// rather than set aside.
func (f *Folder) SetAside(items []manifest.Item, stamps []disk.Stamp) ([]error, error) {
	var moves []asideMove
	var itemIndexes []int // The index in items of each move.
	folders := map[string]bool{}
	each := make([]error, len(items))
	for i, item := range items {
		found, err := f.dir.Lstat(item.Path)
		switch {
		case err != nil:
			continue
		case item.Kind == manifest.Folder && found.Mode.IsDir():
			folders[item.Path] = true
		case !found.Mode.IsRegular() || !found.SameSizeAndTime(stamps[i]):
			continue
		case item.Size == 0:
			each[i] = disk.Cause(f.dir.Remove(item.Path))
		default:
			moves = append(moves, asideMove{path: item.Path, hash: item.Hash})
			itemIndexes = append(itemIndexes, i)
		}
		for at := path.Dir(item.Path); at != "."; at = path.Dir(at) {
			folders[at] = true
		}
	}

	moved, err := f.moveAside(moves)
	if err != nil {
		return nil, f.writeError(err)
	}
	for i, err := range moved {
		each[itemIndexes[i]] = err
	}

	if err := f.removeEmptyFolders(folders); err != nil {
		return nil, f.writeError(err)
	}
	return each, nil
}

// removeEmptyFolders removes each of the given folders that is empty, children first, and syncs the folders that
// remain.
func (f *Folder) removeEmptyFolders(folders map[string]bool) error {
	remaining := []string{"."}
	for _, folder := range slices.Backward(slices.Sorted(maps.Keys(folders))) {
		if err := f.dir.Remove(folder); err != nil { // The folder is not empty.
			remaining = append(remaining, folder)
		}
	}
	return f.dir.Sync(remaining...)
}
