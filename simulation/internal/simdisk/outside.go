package simdisk

import (
	"maps"
	"path"
	"slices"

	"github.com/ferrymesh/ferry/internal/ranges"
)

// This file is what users, tests and faults do to a disk from outside any node. All of it is
// durable at once.

// Plant puts a file on the disk, in place of any that is there. It may overfill the disk.
func (d *Disk) Plant(absolute string, contents Contents) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	folder, err := d.makeAll(d.origin(), path.Dir(relative(absolute)), 0o755, true)
	if err != nil {
		return pathError(absolute, err)
	}
	n := folder.disk.newInode(0o644)
	if old, err := d.find(folder, path.Base(absolute)); err == nil {
		old.disk.used -= old.occupied()
		n.changed = old.changed
		n.touch()
	}
	n.Contents, n.planted = contents, true
	n.disk.used += n.occupied()
	folder.link(path.Base(absolute), n)
	n.sync()
	folder.sync()
	return nil
}

// Files returns the files below a folder, by their paths from it. If durable is set, they are as a
// power cut would leave them.
func (d *Disk) Files(absolute string, durable bool) map[string]Contents {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := map[string]Contents{}
	var walk func(n *inode, name string)
	walk = func(n *inode, name string) {
		switch {
		case !n.mode.IsDir() && durable:
			files[name] = n.synced.Contents
		case !n.mode.IsDir():
			n.shared = true
			files[name] = n.Contents
		}
		entries := n.entries
		if durable && len(n.undo) > 0 {
			entries = maps.Clone(entries)
			maps.Copy(entries, n.undo)
		}
		for _, e := range entries {
			if e != nil && (!durable || e.inode.home == e) {
				if child, err := d.enter(place{inode: e.inode}); err == nil {
					walk(child.inode, path.Join(name, e.name))
				}
			}
		}
	}
	if n, err := d.find(d.origin(), relative(absolute)); err == nil {
		walk(n.inode, "")
	}
	return files
}

// Rot flips one bit of a file, and leaves its size and times as they were.
func (d *Disk) Rot(absolute string, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.rot(absolute, offset)
}

func (d *Disk) rot(absolute string, offset int64) error {
	n, err := d.find(d.origin(), relative(absolute))
	switch {
	case err != nil:
		return pathError(absolute, err)
	case n.hollow():
		n.bad = n.bad.Union(ranges.Of(ranges.New(offset, offset+1)))
	default:
		n.data = slices.Clone(n.data)
		n.data[offset] ^= 1
	}
	n.sync()
	return nil
}

// Erase removes a file, a database, or a folder with all that is in it.
func (d *Disk) Erase(absolute string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.stores, absolute)
	n, err := d.find(d.origin(), relative(absolute))
	if err != nil {
		return
	}
	folder, _ := d.find(d.origin(), path.Dir(relative(absolute)))
	folder.link(path.Base(absolute), nil)
	folder.sync()
	if n.share == folder.share { // Erasing a mount point leaves the other disk's files alone.
		n.disk.used -= n.usage()
	}
}

func (n *inode) usage() int64 {
	used := n.occupied()
	for _, e := range n.entries {
		used += e.inode.usage()
	}
	return used
}

// Backup copies a database, and returns what puts the copy back while no node has it open.
func (d *Disk) Backup(absolute string) (restore func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	saved := d.stores[absolute].synced.Clone()
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.stores[absolute] = &table{saved.Clone(), saved.Clone()}
	}
}
