package simdisk

import (
	"io/fs"
	"path"
	"strings"
	"syscall"
)

// splitPath returns the elements of a relative path. It refuses a path that leads out of its folder.
func splitPath(name string) ([]string, error) {
	name = path.Clean(name)
	switch {
	case name == ".":
		return nil, nil
	case name == ".." || strings.HasPrefix(name, "../") || strings.HasPrefix(name, "/"):
		return nil, fs.ErrInvalid
	}
	parts := strings.Split(name, "/")
	for _, part := range parts {
		if len(part) > 255 {
			return nil, syscall.ENAMETOOLONG
		}
	}
	return parts, nil
}

// A place is an inode, together with the mount through which one machine has reached it.
type place struct {
	*inode
	share *share // nil on the machine's own disk
}

// rootPlace returns the disk's root folder.
func (d *Disk) rootPlace() place { return place{inode: d.root} }

// child returns the inode that has a name in this folder, or nil.
func (n *inode) child(name string) *inode {
	if e := n.entries[n.disk.fold(name)]; e != nil {
		return e.inode
	}
	return nil
}

// find follows a relative path from a folder.
func (d *Disk) find(from place, name string) (place, error) {
	return d.walk(from, name, func(folder place, name string) *inode { return folder.child(name) })
}

// walk follows a path across mount points, and calls lookup to find each element of the path.
func (d *Disk) walk(from place, name string, lookup func(folder place, name string) *inode) (place, error) {
	parts, err := splitPath(name)
	if err != nil {
		return place{}, err
	}
	for _, part := range parts {
		if !from.mode.IsDir() {
			return place{}, syscall.ENOTDIR
		}
		next := lookup(from, part)
		if next == nil {
			return place{}, syscall.ENOENT
		}
		from, err = d.crossMount(place{next, from.share})
		if err != nil {
			return place{}, err
		}
	}
	return from, nil
}

// findFolder is find for a path that must lead to a folder.
func (d *Disk) findFolder(from place, name string) (place, error) {
	n, err := d.find(from, name)
	if err == nil && !n.mode.IsDir() {
		err = syscall.ENOTDIR
	}
	return n, err
}

// makeAll creates the missing folders of a path, and returns the last folder. If durable is set, it syncs their names.
func (d *Disk) makeAll(from place, name string, perm fs.FileMode, durable bool) (place, error) {
	made, err := d.walk(from, name, func(folder place, name string) *inode {
		if folder.child(name) == nil && !folder.removed {
			folder.link(name, folder.disk.newInode(fs.ModeDir|perm))
			if durable {
				folder.sync()
			}
		}
		return folder.child(name)
	})
	if err == nil && !made.mode.IsDir() {
		err = syscall.ENOTDIR
	}
	return made, err
}
