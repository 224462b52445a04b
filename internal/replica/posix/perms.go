package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
)

// Perms are the permissions that a site gives to the files in its replicas. The zero value leaves them to the umask.
type Perms struct {
	// Mode is the mode of a plain file. Folders and executable files also get an execute bit for each read bit.
	Mode fs.FileMode
	// Group is the ID of the group that owns new files and folders, or nil for the default.
	Group *int
}

// specialBits are the bits of a folder's mode that ferry never changes. The setgid bit matters most: it makes new files
// and subfolders inherit the folder's group.
const specialBits = fs.ModeSetgid | fs.ModeSetuid | fs.ModeSticky

// withExecute adds an execute bit for each read bit of a mode.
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

// withheld returns the permission bits that a restricted dataset's files and folders must not have below dir. If the
// site has configured a mode, no bits are withheld. If it has chosen a group, in its settings or with setgid, the group
// keeps its access. Otherwise only the owner has access.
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

// restrictFolder clears the withheld permission bits of an existing folder.
func (p Perms) restrictFolder(dir disk.Dir) error {
	withheld, err := p.withheld(dir)
	if err != nil {
		return err
	}
	return chmodFolder(dir, ".", func(perm fs.FileMode) fs.FileMode { return perm &^ withheld })
}

// chmodFolder changes a folder's permission bits, and keeps its special bits. It skips the chmod if the bits are
// already right, because the kernel clears setgid at any chmod by a user outside the folder's group.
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

// chmod changes a mode. It ignores a refusal from a file system that has no modes.
func chmod(dir disk.Dir, name string, mode fs.FileMode) error {
	if err := dir.Chmod(name, mode); err != nil && !refusesAllModes(dir, err) {
		return err
	}
	return nil
}

// refusesAllModes reports whether err is a refusal from a file system that has no modes.
func refusesAllModes(dir disk.Dir, err error) bool {
	return isRefusal(err) && disk.TraitsOf(dir).Modes == disk.ModesAbsent
}

// isRefusal reports whether an error says that a file system does not allow an operation, as opposed to a fault.
func isRefusal(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
}

// usePerms applies a root's perms to a replica's folder and to its scope's folder, and remembers them for new files.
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

// restrict stops other local users from reading the files and folders that are created from now on.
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

// makeFolders creates a folder and its parents, and applies the site's perms to each of them.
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

// finishFile sets the modification time, mode and group of a complete file.
func (f *Folder) finishFile(dir disk.Dir, name string, modTime int64, executable bool) error {
	err := dir.SetModTime(name, modTime)
	if isRefusal(err) {
		f.warn(warnNoTimes)
	} else if err != nil {
		return err
	}
	return f.perms.applyToFile(dir, name, executable)
}
