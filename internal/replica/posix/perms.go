package posix

import (
	"errors"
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

// specialBits are the bits of a folder's mode that ferry never changes. With setgid, a folder hands its group down to
// all that is created in it.
const specialBits = fs.ModeSetgid | fs.ModeSetuid | fs.ModeSticky

// withExecute lets whoever may read also run or enter.
func withExecute(mode fs.FileMode) fs.FileMode { return mode | mode&0o444>>2 }

func (p Perms) applyToFile(dir disk.Dir, name string, executable bool) error {
	if err := p.applyGroup(dir, name); err != nil || p.Mode == 0 {
		return err
	}
	if executable {
		return chmod(dir, name, withExecute(p.Mode))
	}
	return chmod(dir, name, p.Mode)
}

func (p Perms) applyToFolder(dir disk.Dir, name string) error {
	if err := p.applyGroup(dir, name); err != nil || p.Mode == 0 {
		return err
	}
	return chmodFolder(dir, name, func(fs.FileMode) fs.FileMode { return withExecute(p.Mode) | 0o700 })
}

func (p Perms) applyGroup(dir disk.Dir, name string) error {
	if p.Group == nil {
		return nil
	}
	if err := dir.Chgrp(name, *p.Group); err != nil && !refusesAllModes(dir, err) {
		return fmt.Errorf("give a file to group %d: %w", *p.Group, disk.Cause(err))
	}
	return nil
}

// withheld returns the permission bits that a restricted dataset's files and folders must lack below a folder. A site
// that has chosen a mode has its way. So does a site that has chosen a group, by its settings or with setgid.
func (p Perms) withheld(dir disk.Dir) (fs.FileMode, error) {
	if p.Mode != 0 {
		return 0, nil
	}
	info, err := dir.Lstat(".")
	if err != nil {
		return 0, err
	}

	if p.Group != nil || info.Mode&fs.ModeSetgid != 0 {
		return 0o007, nil
	}
	return 0o077, nil
}

// restrictFolder closes a folder to those who may not read a restricted dataset.
func (p Perms) restrictFolder(dir disk.Dir) error {
	withheld, err := p.withheld(dir)
	if err != nil {
		return err
	}
	return chmodFolder(dir, ".", func(perm fs.FileMode) fs.FileMode { return perm &^ withheld })
}

// chmodFolder changes a folder's permission bits, and keeps its special bits. It leaves a folder alone that is right
// already, since the kernel clears setgid at any chmod by a user outside the folder's group.
func chmodFolder(dir disk.Dir, name string, change func(perm fs.FileMode) fs.FileMode) error {
	info, err := dir.Lstat(name)
	if err != nil {
		return err
	}

	perm := change(info.Mode.Perm())
	if perm == info.Mode.Perm() {
		return nil
	}
	return chmod(dir, name, perm|info.Mode&specialBits)
}

// chmod changes a mode, unless the file system has none.
func chmod(dir disk.Dir, name string, mode fs.FileMode) error {
	if err := dir.Chmod(name, mode); err != nil && !refusesAllModes(dir, err) {
		return err
	}
	return nil
}

func refusesAllModes(dir disk.Dir, err error) bool {
	return isRefusal(err) && disk.TraitsOf(dir).Modes == disk.ModesAbsent
}

// isRefusal reports whether an error says that a file system does not allow an operation, as opposed to a fault.
func isRefusal(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
}

// usePerms gives a root's perms to a replica's folder, to the folder of its scope, and to all that is written there.
func (f *Folder) usePerms(perms Perms) error {
	f.perms = perms
	if perms == (Perms{}) {
		return nil
	}

	scope, err := f.disk.Open(filepath.Dir(f.path))
	if err != nil {
		return err
	}
	defer scope.Close()

	if err := perms.applyToFolder(scope, "."); err != nil {
		return err
	}
	return perms.applyToFolder(f.dir, ".")
}

// restrict keeps what is written from now on from other local users.
func (f *Folder) restrict() (err error) {
	f.withheld, err = f.perms.withheld(f.dir)
	if f.withheld != 0 && disk.TraitsOf(f.dir).Modes == disk.ModesAbsent {
		f.warn(warnNoModes)
	}
	return err
}

// newMode returns the mode with which to create a file. The umask applies to it too.
func (f *Folder) newMode(executable bool) fs.FileMode {
	if executable {
		return 0o777 &^ f.withheld
	}
	return 0o666 &^ f.withheld
}

func (f *Folder) makeFolders(name string) error {
	if err := f.dir.MkdirAll(name, 0o777&^f.withheld); err != nil || f.perms == (Perms{}) {
		return err
	}
	for ; name != "."; name = path.Dir(name) {
		if err := f.perms.applyToFolder(f.dir, name); err != nil {
			return err
		}
	}
	return nil
}

// finishFile gives a whole file its time, mode and group.
func (f *Folder) finishFile(dir disk.Dir, name string, modTime int64, executable bool) error {
	err := dir.SetModTime(name, modTime)
	if isRefusal(err) {
		f.warn(warnNoTimes)
	} else if err != nil {
		return err
	}
	return f.perms.applyToFile(dir, name, executable)
}
