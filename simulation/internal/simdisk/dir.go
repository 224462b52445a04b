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

type dir struct {
	*mount
	inode *inode
	path  string
}

// do runs one operation on a name, under the lock.
func (d *dir) do(op Op, name string, operation func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.check(op, path.Join(d.path, name)); err != nil {
		return err
	}
	return pathError(name, operation())
}

func (d *dir) on(op Op, name string, operation func(*inode)) error {
	return d.do(op, name, func() error {
		n, err := d.find(d.inode, name)
		if err == nil {
			operation(n)
		}
		return err
	})
}

func (d *dir) tell(event Event) {
	if d.config.Watch != nil {
		d.config.Watch(event)
	}
}

func (d *dir) Sub(name string) (sub disk.Dir, err error) {
	err = d.do("", name, func() error {
		n, err := d.findFolder(d.inode, name)
		if err == nil {
			sub = &dir{d.mount, n, path.Join(d.path, name)}
		}
		return err
	})
	return sub, err
}

func (d *dir) Open(name string, flag int, perm fs.FileMode) (disk.File, error) {
	f := &file{dir: d, path: path.Join(d.path, name)}
	err := d.do(OpOpen, name, func() error {
		folder, err := d.findFolder(d.inode, path.Dir(name))
		if err != nil {
			return err
		}
		f.inode, err = d.find(folder, path.Base(name))
		if os.IsNotExist(err) && flag&os.O_CREATE != 0 {
			f.inode, err = d.newInode(perm), nil
			d.link(folder, path.Base(name), f.inode)
		}
		if err == nil && flag&os.O_TRUNC != 0 {
			return f.change(0, func(c *Contents) { c.resize(0) })
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d *dir) Lstat(name string) (info disk.Info, err error) {
	err = d.on("", name, func(n *inode) { info = n.info() })
	return info, err
}

func (d *dir) List() iter.Seq2[disk.Entry, error] {
	return func(yield func(disk.Entry, error) bool) {
		var entries []disk.Entry
		if err := d.on(OpRead, ".", func(n *inode) {
			for _, e := range n.entries {
				entries = append(entries, disk.Entry{Name: e.name, Type: e.inode.mode.Type()})
			}
		}); err != nil {
			yield(disk.Entry{}, err)
		}
		for _, e := range entries {
			if !yield(e, nil) {
				return
			}
		}
	}
}

func (d *dir) MkdirAll(name string, perm fs.FileMode) error {
	return d.do(OpWrite, name, func() error { _, err := d.makeAll(d.inode, name, perm, false); return err })
}

func (d *dir) Remove(name string) error {
	return d.do(OpMove, name, func() error {
		n, err := d.find(d.inode, name)
		if err != nil {
			return err
		} else if len(n.entries) > 0 {
			return syscall.ENOTEMPTY
		}
		folder, _ := d.find(d.inode, path.Dir(name))
		d.link(folder, path.Base(name), nil)
		if d.used -= n.occupied(); !n.mode.IsDir() {
			d.tell(Event{Path: path.Join(d.path, name), Planted: n.planted})
		}
		return nil
	})
}

func (d *dir) Chmod(name string, perm fs.FileMode) error {
	return d.on(OpWrite, name, func(n *inode) { n.mode = n.mode.Type() | perm })
}

// Chgrp changes nothing, since a simulated machine has one user.
func (d *dir) Chgrp(name string, _ int) error { return d.on(OpWrite, name, func(*inode) {}) }

func (d *dir) SetModTime(name string, unixNano int64) error {
	return d.on(OpWrite, name, func(n *inode) { n.touch(); n.modified = unixNano })
}

func (d *dir) Move(name string, to disk.Dir, newName string, replace bool) error {
	target, ok := to.(*dir)
	return d.do(OpMove, name, func() error {
		if !ok || path.Base(name) != name || path.Base(newName) != newName {
			return fs.ErrInvalid
		}
		n, err := d.find(d.inode, name)
		if err != nil {
			return err
		}
		event := Event{Op: OpMove, Path: path.Join(target.path, newName), From: path.Join(d.path, name), Contents: n.Contents, Synced: n.same(n.synced.Contents)}
		switch old, err := d.find(target.inode, newName); {
		case os.IsNotExist(err):
		case err != nil:
			return err
		case !replace:
			return syscall.EEXIST
		case old.mode.IsDir():
			return syscall.EISDIR
		default:
			d.used, event.Planted = d.used-old.occupied(), old.planted
		}
		d.link(d.inode, name, nil)
		d.link(target.inode, newName, n)
		d.tell(event)
		return nil
	})
}

func (d *dir) Sync(names ...string) error {
	for _, name := range names {
		if err := d.on(OpSync, name, (*inode).sync); err != nil {
			return err
		}
	}
	return nil
}

type lock struct {
	*mount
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
	n := opened.(*file).inode
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.locks[n] {
		return nil, disk.ErrLocked
	}
	d.locks[n] = true
	return lock{d.mount, n}, nil
}

func (d *dir) Space() (space disk.Space, err error) {
	err = d.on("", ".", func(*inode) { space = disk.Space{Free: d.config.Size - d.used, Total: d.config.Size} })
	return space, err
}

func (*dir) Close() error { return nil }
