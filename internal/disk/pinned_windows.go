package disk

import (
	"io/fs"
	"os"
	"path/filepath"
)

// openFolderOnly is zero. Other systems need the flag to avoid blocking on a FIFO, and Windows does not.
const openFolderOnly = 0

// openWithoutLinks opens a path, and then checks that none of its elements is a symbolic link. Unlike on other systems,
// a link that exists only while the path is being opened can go unnoticed. If parent is nil, name is absolute.
func openWithoutLinks(parent *osDir, name string, flag int, perm fs.FileMode) (*os.File, error) {
	open := os.OpenFile
	lstat := os.Lstat
	if parent != nil {
		open = parent.root.OpenFile
		lstat = parent.root.Lstat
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
