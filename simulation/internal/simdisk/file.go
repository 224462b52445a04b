package simdisk

import (
	"bytes"
	"io"
	"slices"
	"syscall"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Contents are what a file holds: bytes or, if it is hollow, the idea of them.
type Contents struct {
	size   int64
	data   []byte
	shared bool // with a durable state, so it is copied before it is changed

	id           chunk.Hash // zero unless hollow
	origin       int64      // where in that file it starts, if it is a stretch of it
	written, bad ranges.Set // of bytes
}

// Real returns contents of real bytes, which must not change afterwards.
func Real(data []byte) Contents { return Contents{size: int64(len(data)), data: data, shared: true} }

// SizeOnly returns contents that take no memory, and that count as having the given hash.
func SizeOnly(id chunk.Hash, size int64) Contents {
	if size == 0 {
		return Contents{}
	}
	return Contents{size: size, id: id, written: ranges.Of(ranges.New(0, size))}
}

// Size returns the length in bytes.
func (c Contents) Size() int64 { return c.size }

// Bytes returns the real bytes, which must not be changed.
func (c Contents) Bytes() []byte { return c.data }

// Hash returns the BLAKE3 hash. Hollow contents have theirs only while they are whole and sound.
func (c Contents) Hash() chunk.Hash {
	switch {
	case !c.hollow():
		return chunk.Sum(c.data)
	case c.sound(ranges.New(0, c.size)):
		return c.id
	default:
		return chunk.Sum(c.id[:])
	}
}

func (c Contents) hollow() bool { return c.id != chunk.Hash{} }

func (c Contents) sound(r ranges.Range) bool {
	return c.written.Covers(r) && len(ranges.Of(r).Intersect(c.bad)) == 0
}

func (c Contents) occupied() int64 { return int64(len(c.data)) + c.written.Len() }

func (c Contents) same(d Contents) bool {
	return c.size == d.size && c.id == d.id && bytes.Equal(c.data, d.data) && slices.Equal(c.written, d.written)
}

// resize also makes the bytes safe to change.
func (c *Contents) resize(size int64) {
	c.size = size
	if c.hollow() {
		c.written = c.written.Intersect(ranges.Of(ranges.New(0, size)))
		return
	}
	if c.shared {
		c.data, c.shared = bytes.Clone(c.data), false
	}
	c.data = append(c.data[:min(size, int64(len(c.data)))], make([]byte, max(0, size-int64(len(c.data))))...)
}

type file struct {
	dir  *dir
	at   place
	path string
}

// change is called with the lock held. The change takes up to grow more bytes.
func (f *file) change(grow int64, apply func(*Contents)) error {
	d, n := f.dir, f.at
	if n.mode.IsDir() {
		return syscall.EISDIR
	} else if grow > 0 && n.disk.used+grow > n.disk.config.Size {
		return syscall.ENOSPC
	}
	wasDurable := d.inventory != nil && n.same(n.synced.Contents)

	n.disk.used -= n.occupied()
	apply(&n.Contents)
	n.disk.used += n.occupied()
	n.touch()
	d.changed(n)

	if wasDurable && !n.same(n.synced.Contents) {
		d.reportRemoval(f.path, n.synced.Contents)
	}
	d.tell(Event{Op: OpWrite, Path: f.path, Planted: n.planted})
	return nil
}

func (f *file) do(op Op, operation func() error) error {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	if err := f.dir.check(op, f.path); err != nil {
		return err
	}
	return pathError(f.path, operation())
}

func (f *file) contents() (c Contents, err error) {
	err = f.do(OpRead, func() error { c = f.at.Contents; return nil })
	return c, err
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do(OpRead, func() error {
		if f.at.hollow() {
			return errHollow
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
		if f.at.hollow() {
			return errHollow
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
	err = f.do("", func() error { info = f.at.describe(f.at.info()); return nil })
	return info, err
}

func (f *file) SendTo(w io.Writer, offset, length int64) error {
	_, err := io.CopyN(w, io.NewSectionReader(f, offset, length), length)
	return err
}

func (*file) WriteBack(int64, int64) {}
func (*file) Close() error           { return nil }
