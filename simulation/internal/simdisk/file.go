package simdisk

import (
	"io"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A file is an open file. It implements [disk.File].
type file struct {
	dir  *dir
	at   place
	path string
}

// change applies a change to the file's contents, and updates the disk's usage, the file's times and any watchers. It
// fails if the disk has no room for grow more bytes. The caller holds the lock.
func (f *file) change(grow int64, apply func(*Contents)) error {
	d := f.dir
	n := f.at
	if n.mode.IsDir() {
		return syscall.EISDIR
	}
	if grow > 0 && n.disk.used+grow > n.disk.config.Size {
		return syscall.ENOSPC
	}
	wasDurable := d.inventory != nil && n.equalIgnoringRot(n.synced.Contents)

	n.disk.used -= n.occupied()
	apply(&n.Contents)
	n.disk.used += n.occupied()
	n.touch()
	d.markChanged(n)

	if wasDurable && !n.equalIgnoringRot(n.synced.Contents) {
		d.reportRemoval(f.path, n.synced.Contents)
	}
	d.notify(Event{Op: OpWrite, Path: f.path, Planted: n.planted})
	return nil
}

// do runs an operation under the lock, unless the disk makes the operation fail.
func (f *file) do(op Op, operation func() error) error {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	if err := f.dir.check(op, f.path); err != nil {
		return err
	}
	return pathError(f.path, operation())
}

func (f *file) contents() (c Contents, err error) {
	err = f.do(OpRead, func() error {
		c = f.at.Contents
		return nil
	})
	return c, err
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do(OpRead, func() error {
		if f.at.sizeOnly() {
			return errSizeOnly
		}
		n = copy(p, f.at.data[min(offset, f.at.size):])
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	err := f.do(OpWrite, func() error {
		if f.at.sizeOnly() {
			return errSizeOnly
		}
		size := max(f.at.size, offset+int64(len(p)))
		return f.change(size-f.at.size, func(c *Contents) {
			c.resize(size)
			copy(c.data[offset:], p)
		})
	})
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f *file) Truncate(size int64) error {
	return f.do(OpWrite, func() error { return f.change(size-f.at.size, func(c *Contents) { c.resize(size) }) })
}

func (f *file) Stat() (info disk.Info, err error) {
	err = f.do(opNoFault, func() error {
		info = f.at.asMounted(f.at.info())
		return nil
	})
	return info, err
}

func (f *file) SendTo(w io.Writer, offset, length int64) error {
	_, err := io.CopyN(w, io.NewSectionReader(f, offset, length), length)
	return err
}

func (*file) WriteBack(int64, int64) {}
func (*file) Close() error           { return nil }
