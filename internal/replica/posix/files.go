package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// files implements [pool.Files] for the files below one folder.
type files struct {
	disk   disk.Disk
	folder string
	// pinned forbids following symbolic links, both in the folder's own path and below the folder.
	pinned bool

	// parent is the folder that was used last. It stays open, because consecutive calls often use the same folder.
	parent     disk.Dir
	parentPath string
}

// InPlace returns the files below a folder, which may be reached through links.
func InPlace(d disk.Disk, folder string) pool.Files { return &files{disk: d, folder: folder} }

// Pinned returns the files below a folder, and follows no symbolic link on the way to them. It is for a folder whose
// path had no links when it was published or adopted. Someone who later replaces a part of a path with a link then
// cannot make ferry serve or delete other files.
func Pinned(d disk.Disk, folder string) pool.Files {
	return &files{disk: d, folder: folder, pinned: true}
}

// openTop opens the folder that all paths are relative to.
func (f *files) openTop() (disk.Dir, error) {
	if f.pinned {
		return disk.OpenPinned(f.disk, f.folder)
	}
	return f.disk.Open(f.folder)
}

// Online fails if the folder is empty, since that is how the mount point of an unmounted disk looks.
func (f *files) Online() error {
	if dir, err := f.openTop(); err == nil {
		defer dir.Close()
		for _, err := range dir.List() {
			return err
		}
	}
	return fmt.Errorf("%s is empty or gone; is its disk mounted?", f.folder)
}

func (f *files) Location(name string) string { return filepath.Join(f.folder, name) }

// enter opens the folder that contains a path. The folder stays open until a different folder is entered, or until
// Close.
func (f *files) enter(name string) (disk.Dir, error) {
	parentPath := path.Dir(name)
	if f.parent != nil && f.parentPath == parentPath {
		return f.parent, nil
	}
	f.Close()

	parent, err := f.openFolder(parentPath)
	if err != nil {
		return nil, err
	}
	f.parent, f.parentPath = parent, parentPath
	return parent, nil
}

// maxWholePath is the longest absolute path that every supported system can open in one call.
const maxWholePath = 1000

// openFolder opens a folder by its path relative to the top folder.
func (f *files) openFolder(name string) (disk.Dir, error) {
	// Without links, a local path cannot lead out of the top folder. It is then safe to open the whole path in one
	// step, which costs half as much.
	whole := f.Location(name)
	if f.pinned && filepath.IsLocal(name) && len(whole) <= maxWholePath {
		return disk.OpenPinned(f.disk, whole)
	}

	top, err := f.openTop()
	if err != nil {
		return nil, err
	}
	defer top.Close()
	return top.Sub(name)
}

func (f *files) Close() {
	if f.parent != nil {
		_ = f.parent.Close()
		f.parent = nil
	}
}

func (f *files) Stat(name string) (disk.Info, error) {
	parent, err := f.enter(name)
	if err != nil {
		return disk.Info{}, err
	}
	return parent.Lstat(path.Base(name))
}

func (f *files) Open(name string, accept func(disk.Stamp) bool) (disk.File, error) {
	var file disk.File
	parent, err := f.enter(name)
	if err == nil {
		file, err = openIf(parent, path.Base(name), accept)
	}

	if errors.Is(err, disk.ErrLink) {
		return nil, fmt.Errorf("%s: %w: %w", name, pool.ErrChanged, disk.ErrLink)
	}
	return file, err
}

// openIf opens a file for reading. It fails with [pool.ErrChanged] unless the file is regular and accept returns true
// for its stamp.
func openIf(dir disk.Dir, name string, accept func(disk.Stamp) bool) (disk.File, error) {
	file, err := dir.Open(name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}

	info, err := file.Stat()
	if err == nil && (!info.Mode.IsRegular() || !accept(info.Stamp)) {
		err = fmt.Errorf("%s: %w", name, pool.ErrChanged)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

func (f *files) HasFolder(name string) bool {
	dir, err := f.openFolder(name)
	return err == nil && dir.Close() == nil
}

func (f *files) List() iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		top, err := f.openTop()
		if errors.Is(err, fs.ErrNotExist) {
			return
		}
		if err != nil {
			yield("", err)
			return
		}
		defer top.Close()

		walk(top, ".", yield)
	}
}

// walk yields the regular files below dir, whose path is folder. It returns false if yield has asked to stop.
func walk(dir disk.Dir, folder string, yield func(string, error) bool) bool {
	var subfolders []string
	for entry, err := range dir.List() {
		if err != nil {
			return yield("", err)
		}
		if entry.Type.IsDir() {
			subfolders = append(subfolders, entry.Name)
		}
		if entry.Type.IsRegular() && !yield(path.Join(folder, entry.Name), nil) {
			return false
		}
	}

	for _, name := range subfolders {
		if !walkSubfolder(dir, folder, name, yield) {
			return false
		}
	}
	return true
}

// walkSubfolder opens a child of parent and walks it. A child that has vanished is skipped.
func walkSubfolder(parent disk.Dir, folder, name string, yield func(string, error) bool) bool {
	dir, err := parent.Sub(name)
	if errors.Is(err, fs.ErrNotExist) {
		return true
	}
	if err != nil {
		return yield("", err)
	}
	defer dir.Close()

	return walk(dir, path.Join(folder, name), yield)
}

func (f *files) Sync(names ...string) error {
	top, err := f.openTop()
	if err != nil {
		return err
	}
	defer top.Close()

	all := map[string]bool{}
	for _, name := range names {
		all[name] = true
		all[path.Dir(name)] = true
	}
	return top.Sync(slices.Collect(maps.Keys(all))...)
}

// isAbsent reports whether an error means that there is nothing at a path.
func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
