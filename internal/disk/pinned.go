package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// ErrLink is returned for a pinned path that leads through a symbolic link.
var ErrLink = errors.New("it, or a folder above it, has been replaced by a symbolic link, which is not followed")

// A Pinner is a [Disk] that has symbolic links, and can refuse to follow them.
type Pinner interface {
	// OpenPinned is like Open, but fails with [ErrLink] if any element of the path is a symbolic link. The folder that
	// it returns is pinned: its Sub and Open refuse links in the same way, as do the folders that its Sub returns.
	OpenPinned(path string) (Dir, error)
}

// OpenPinned opens a folder for reading, by a path that [Disk.Resolve] returned earlier. It follows no symbolic links,
// so someone who has since replaced the folder, a parent or a child with a link cannot redirect the reader.
func OpenPinned(d Disk, path string) (Dir, error) {
	if pinner, ok := d.(Pinner); ok {
		return pinner.OpenPinned(path)
	}
	return d.Open(path)
}

// OpenPinned implements [Pinner].
func (d OS) OpenPinned(path string) (Dir, error) {
	return pin(nil, path, func() (Dir, error) { return d.Open(path) })
}

// pin opens a pinned folder. An [os.Root] cannot be made from a descriptor, so pin opens the folder twice: directly,
// without following links, and as an os.Root by calling open. It returns the latter if both are the same folder. If
// parent is nil, name is absolute.
func pin(parent *osDir, name string, open func() (Dir, error)) (Dir, error) {
	direct, err := openWithoutLinks(parent, name, os.O_RDONLY|openFolderOnly, 0)
	if err != nil {
		return nil, err
	}
	defer direct.Close()

	opened, err := open()
	if err != nil {
		return nil, err
	}
	dir := opened.(*osDir)

	if err := checkSameFile(direct, dir.self); err != nil {
		_ = dir.Close()
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	dir.pinned = true
	return dir, nil
}

// checkSameFile returns [ErrLink] unless a and b are the same file.
func checkSameFile(a, b *os.File) error {
	first, err := a.Stat()
	if err != nil {
		return err
	}
	second, err := b.Stat()
	if err != nil {
		return err
	}

	if !os.SameFile(first, second) {
		return ErrLink
	}
	return nil
}

// openPinnedFile opens a file below a pinned folder, without following symbolic links.
func (d *osDir) openPinnedFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	if !filepath.IsLocal(name) {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrInvalid}
	}
	return openWithoutLinks(d, name, flag, perm)
}
