package simdisk

import (
	"maps"
	"path"
	"slices"

	"github.com/ferrymesh/ferry/internal/ranges"
)

// This file has the operations that simulated users, tests and faults perform on a disk, from outside any node. Their
// changes are durable at once, and cause no events.

// Plant puts a file on the disk, and replaces any file that has the path. It succeeds even if the disk is full.
func (d *Disk) Plant(absolute string, contents Contents) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	folder, err := d.makeAll(d.rootPlace(), path.Dir(relative(absolute)), 0o755, true)
	if err != nil {
		return pathError(absolute, err)
	}

	n := folder.disk.newInode(0o644)
	if old, err := d.find(folder, path.Base(absolute)); err == nil {
		old.disk.used -= old.occupied()
		n.changed = old.changed
		n.touch()
	}
	n.Contents = contents
	n.planted = true
	n.disk.used += n.occupied()

	folder.link(path.Base(absolute), n)
	n.sync()
	folder.sync()
	return nil
}

// Files returns the files below a folder, by their paths relative to that folder. If the path names a file, the result
// has that file under the empty path. If durable is set, the files are as a power cut would leave them.
func (d *Disk) Files(absolute string, durable bool) map[string]Contents {
	d.mu.Lock()
	defer d.mu.Unlock()

	files := map[string]Contents{}
	if n, err := d.find(d.rootPlace(), relative(absolute)); err == nil {
		d.collectFiles(files, n.inode, "", durable)
	}
	return files
}

// collectFiles adds the files at or below an inode to a map. The name is the inode's path in that map.
func (d *Disk) collectFiles(files map[string]Contents, n *inode, name string, durable bool) {
	if !n.mode.IsDir() {
		if durable {
			files[name] = n.synced.Contents
		} else {
			n.shared = true // The caller now refers to the bytes too.
			files[name] = n.Contents
		}
		return
	}

	entries := n.entries
	if durable && len(n.undo) > 0 {
		entries = maps.Clone(entries)
		maps.Copy(entries, n.undo)
	}
	for _, e := range entries {
		if e == nil || (durable && e.inode.durableEntry != e) {
			continue
		}
		if child, err := d.crossMount(place{inode: e.inode}); err == nil {
			d.collectFiles(files, child.inode, path.Join(name, e.name), durable)
		}
	}
}

// Rot flips one bit of the byte at an offset in a file. It leaves its size and times as they were.
func (d *Disk) Rot(absolute string, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.rot(absolute, offset)
}

func (d *Disk) rot(absolute string, offset int64) error {
	n, err := d.find(d.rootPlace(), relative(absolute))
	switch {
	case err != nil:
		return pathError(absolute, err)
	case n.sizeOnly():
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
	n, err := d.find(d.rootPlace(), relative(absolute))
	if err != nil {
		return
	}
	folder, _ := d.find(d.rootPlace(), path.Dir(relative(absolute)))
	folder.link(path.Base(absolute), nil)
	folder.sync()
	if n.share == folder.share { // Erasing a mount point leaves the other disk's files alone.
		n.disk.used -= n.usage()
	}
}

// usage returns the bytes that an inode and everything below it occupy.
func (n *inode) usage() int64 {
	used := n.occupied()
	for _, e := range n.entries {
		used += e.inode.usage()
	}
	return used
}

// Backup copies a database, and returns a function that restores the copy. No node may have the database
// open during the restore.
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
