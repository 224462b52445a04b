package disk

import (
	"io/fs"
	"os"
	"path/filepath"
)

// openFolderOnly is no flag, since opening never waits on Windows.
const openFolderOnly = 0

// openWithoutLinks opens a path, and then looks at each of its elements. Unlike on other systems, a
// link that is there only for that moment can go unnoticed. Without a parent, name is absolute.
func openWithoutLinks(parent *osDir, name string, flag int, perm fs.FileMode) (*os.File, error) {
	open, lstat := os.OpenFile, os.Lstat
	if parent != nil {
		open, lstat = parent.root.OpenFile, parent.root.Lstat
	}

	file, err := open(name, flag, perm)
	if err != nil {
		return nil, err
	}

	for at := filepath.Clean(name); at != filepath.Dir(at); at = filepath.Dir(at) {
		info, err := lstat(at)
		if err == nil && info.Mode()&fs.ModeSymlink != 0 {
			err = &fs.PathError{Op: "open", Path: name, Err: ErrLink}
		}
		if err != nil {
			_ = file.Close()
			return nil, err
		}
	}
	return file, nil
}
