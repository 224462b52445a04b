package posix

import (
	"cmp"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
)

// Perms are those of the files that are written into replicas. The zero value leaves them to the umask.
type Perms struct {
	// Mode is that of a plain file. Folders and programs can also be entered or run by whoever may read them.
	Mode  fs.FileMode
	Group *int
}

func (p Perms) apply(dir disk.Dir, name string, runs, folder bool) (err error) {
	if p.Group != nil {
		if err := dir.Chgrp(name, *p.Group); err != nil {
			return fmt.Errorf("give a file to group %d: %w", *p.Group, disk.Cause(err))
		}
	}
	mode := p.Mode
	if runs || folder {
		mode |= mode & 0o444 >> 2
	}
	if folder {
		mode |= 0o700
	}
	if p.Mode != 0 {
		err = dir.Chmod(name, mode)
	}
	return err
}

// usePerms gives a root's to a replica's folder, to that of its scope, and to all that is written there.
func (f *Folder) usePerms(r Root) error {
	if f.perms = r.Perms; f.perms == (Perms{}) {
		return nil
	}
	scope, err := r.Disk.Open(filepath.Dir(f.path))
	if err == nil {
		defer scope.Close()
		err = cmp.Or(f.perms.apply(scope, ".", false, true), f.perms.apply(f.dir, ".", false, true))
	}
	if err != nil {
		return f.blame(err)
	}
	return nil
}

func (f *Folder) makeFolders(name string) error {
	err := f.dir.MkdirAll(name, 0o777)
	for ; name != "." && err == nil && f.perms != (Perms{}); name = path.Dir(name) {
		err = f.perms.apply(f.dir, name, false, true)
	}
	return err
}
