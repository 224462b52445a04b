package simdisk

import (
	"io"
	"io/fs"
	"iter"
	"os"
	"path"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A dir is an open folder. It implements [disk.Dir].
type dir struct {
	*session
	at   place
	path string
}

// do runs an operation on a name under the lock, unless the disk makes the operation fail.
func (d *dir) do(op Op, name string, operation func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.check(op, path.Join(d.path, name)); err != nil {
		return err
	}
	return pathError(name, operation())
}

// doAt is like do, but first finds the file or folder that has the name.
func (d *dir) doAt(op Op, name string, operation func(place)) error {
	return d.do(op, name, func() error {
		n, err := d.find(d.at, name)
		if err == nil {
			operation(n)
		}
		return err
	})
}

// notify passes an event to the disk's watcher, if it has one.
func (d *dir) notify(event Event) {
	if d.config.Watch != nil {
		d.config.Watch(event)
	}
}

// markChanged records that this machine has changed a file's contents or attributes.
func (d *dir) markChanged(n place) {
	n.writer = d.Disk
	n.share.refreshInfo(n.inode)
}

func (d *dir) Sub(name string) (sub disk.Dir, err error) {
	err = d.do(opNoFault, name, func() error {
		n, err := d.findFolder(d.at, name)
		if err == nil {
			sub = &dir{session: d.session, at: n, path: path.Join(d.path, name)}
		}
		return err
	})
	return sub, err
}

func (d *dir) Open(name string, flag int, perm fs.FileMode) (disk.File, error) {
	f := &file{dir: d, path: path.Join(d.path, name)}
	err := d.do(OpOpen, name, func() error {
		folder, err := d.findFolder(d.at, path.Dir(name))
		if err != nil {
			return err
		}
		f.at, err = d.findOrCreate(folder, path.Base(name), flag, perm)
		if err != nil {
			return err
		}
		if flag&os.O_TRUNC != 0 {
			return f.change(0, func(c *Contents) { c.resize(0) })
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// findOrCreate returns the file that a name in a folder opens, and creates the file if the flags ask for that.
func (d *dir) findOrCreate(folder place, name string, flag int, perm fs.FileMode) (place, error) {
	if folder.share != nil && folder.share.StaleOpens && flag == os.O_RDONLY {
		if cached, err := d.findCached(folder, name); err == nil && !cached.removed {
			return cached, nil
		}
	}

	found, err := d.find(folder, name)
	create := flag&os.O_CREATE != 0
	switch {
	case err == nil && create && flag&os.O_EXCL != 0:
		return place{}, syscall.EEXIST
	case os.IsNotExist(err) && create && !folder.removed:
		created := folder.disk.newInode(perm)
		folder.link(name, created)
		return place{inode: created, share: folder.share}, nil
	default:
		return found, err
	}
}

func (d *dir) Lstat(name string) (info disk.Info, err error) {
	err = d.do(opNoFault, name, func() error {
		n, err := d.findCached(d.at, name)
		if err == nil {
			info = n.cachedInfo()
		}
		return err
	})
	return info, err
}

func (d *dir) List() iter.Seq2[disk.Entry, error] {
	return func(yield func(disk.Entry, error) bool) {
		var entries []disk.Entry
		err := d.doAt(OpRead, ".", func(n place) {
			for _, e := range n.cachedEntries() {
				entries = append(entries, disk.Entry{Name: e.name, Type: e.inode.mode.Type()})
			}
		})
		if err != nil {
			yield(disk.Entry{}, err)
			return
		}

		for _, e := range entries {
			if !yield(e, nil) {
				return
			}
		}
	}
}

func (d *dir) MkdirAll(name string, perm fs.FileMode) error {
	return d.do(OpWrite, name, func() error {
		_, err := d.makeAll(d.at, name, perm, false)
		return err
	})
}

func (d *dir) Remove(name string) error {
	return d.do(OpMove, name, func() error {
		n, err := d.find(d.at, name)
		if err != nil {
			return err
		}
		folder, _ := d.find(d.at, path.Dir(name))
		switch {
		case n.share != folder.share: // a mount point
			return syscall.EBUSY
		case len(n.entries) > 0:
			return syscall.ENOTEMPTY
		}

		folder.link(path.Base(name), nil)
		n.removed = true
		n.disk.used -= n.occupied()
		if !n.mode.IsDir() {
			d.notify(Event{Op: Removed, Path: path.Join(d.path, name), Planted: n.planted})
			d.reportRemoval(path.Join(d.path, name), n.Contents)
		}
		return nil
	})
}

func (d *dir) Chmod(name string, perm fs.FileMode) error {
	return d.doAt(OpWrite, name, func(n place) {
		n.mode = n.mode.Type() | perm
		d.markChanged(n)
	})
}

// Chgrp changes nothing, since a simulated machine has one user.
func (d *dir) Chgrp(name string, _ int) error { return d.doAt(OpWrite, name, func(place) {}) }

func (d *dir) SetModTime(name string, unixNano int64) error {
	return d.doAt(OpWrite, name, func(n place) {
		n.touch()
		n.modified = unixNano
		d.markChanged(n)
	})
}

func (d *dir) Move(name string, to disk.Dir, newName string, replace bool) error {
	target, ok := to.(*dir)
	return d.do(OpMove, name, func() error {
		if !ok || path.Base(name) != name || path.Base(newName) != newName {
			return fs.ErrInvalid
		}
		n, err := d.find(d.at, name)
		switch {
		case err != nil:
			return err
		case d.at.share != target.at.share:
			return syscall.EXDEV
		case n.share != d.at.share: // a mount point
			return syscall.EBUSY
		case target.at.removed:
			return syscall.ENOENT
		}

		event := Event{
			Op:       OpMove,
			Path:     path.Join(target.path, newName),
			From:     path.Join(d.path, name),
			Contents: n.Contents,
			Synced:   n.equalIgnoringRot(n.synced.Contents),
		}
		old, err := d.find(target.at, newName)
		switch {
		case os.IsNotExist(err):
			// The new name is free.
		case err != nil:
			return err
		case !replace:
			return syscall.EEXIST
		case old.mode.IsDir():
			return syscall.EISDIR
		default:
			old.disk.used -= old.occupied()
			old.removed = true
			event.Planted = old.planted
			defer d.reportRemoval(event.Path, old.Contents) // The copies are counted after the move.
		}

		d.at.link(name, nil)
		target.at.link(newName, n.inode)
		d.notify(event)
		return nil
	})
}

func (d *dir) Sync(names ...string) error {
	for _, name := range names {
		if err := d.doAt(OpSync, name, place.sync); err != nil {
			return err
		}
	}
	return nil
}

// A lock is a lock on a file. Closing it, or a power cut, releases it.
type lock struct {
	*session
	inode *inode
}

func (l lock) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.locks, l.inode)
	return nil
}

func (d *dir) Lock(name string) (io.Closer, error) {
	opened, err := d.Open(name, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	at := opened.(*file).at
	d.mu.Lock()
	defer d.mu.Unlock()

	visible := at.share == nil || !at.share.LocalLocks
	_, heldHere := d.locks[at.inode]
	if heldHere || (visible && d.lockedElsewhere(at.inode)) {
		return nil, disk.ErrLocked
	}
	d.locks[at.inode] = visible
	return lock{d.session, at.inode}, nil
}

func (d *dir) Space() (space disk.Space, err error) {
	err = d.doAt(opNoFault, ".", func(n place) {
		space = disk.Space{Free: n.disk.config.Size - n.disk.used, Total: n.disk.config.Size}
	})
	return space, err
}

func (*dir) Close() error { return nil }
