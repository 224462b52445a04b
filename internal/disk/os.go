package disk

import (
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sync/errgroup"
)

// OS is the real disk.
type OS struct{}

// Open implements [Disk].
func (OS) Open(path string) (Dir, error) {
	// With the final dot, a FIFO at path causes an error instead of blocking the call.
	return newOSDir(os.OpenRoot(path + string(filepath.Separator) + "."))
}

// Make implements [Disk].
func (d OS) Make(path string, perm fs.FileMode) (Dir, error) {
	dir, err := d.Open(path)
	if !errors.Is(err, fs.ErrNotExist) || filepath.Dir(path) == path {
		return dir, err
	}

	parent, err := d.Make(filepath.Dir(path), 0o777)
	if err != nil {
		return nil, err
	}
	defer parent.Close()
	if err := parent.MkdirAll(filepath.Base(path), perm); err != nil {
		return nil, err
	}
	if err := parent.Sync("."); err != nil {
		return nil, err
	}
	return d.Open(path)
}

// Resolve implements [Disk].
func (OS) Resolve(path string) (string, error) { return filepath.EvalSymlinks(path) }

// An osDir is a [Dir] on the real disk. It uses an [os.Root], so that no name can escape the folder.
type osDir struct {
	root *os.Root
	self *os.File // for the system calls that os.Root lacks
	// pinned is set if Sub and Open follow no links; see [Pinner].
	pinned bool
}

// newOSDir wraps the results of opening an [os.Root].
func newOSDir(root *os.Root, err error) (Dir, error) {
	if err != nil {
		return nil, err
	}
	self, err := root.OpenFile(".", os.O_RDONLY|openNonBlocking, 0)
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return &osDir{root: root, self: self}, nil
}

func (d *osDir) Sub(name string) (Dir, error) {
	open := func() (Dir, error) { return newOSDir(d.root.OpenRoot(name + "/.")) }
	if d.pinned {
		return pin(d, name, open)
	}
	return open()
}

func (d *osDir) Open(name string, flag int, perm fs.FileMode) (File, error) {
	open := d.root.OpenFile
	if d.pinned {
		open = d.openPinnedFile
	}

	file, err := open(name, flag|openNonBlocking, perm)
	if err != nil {
		return nil, err
	}
	return osFile{file}, nil
}

func (d *osDir) Lstat(name string) (Info, error) { return infoOf(d.root.Lstat(name)) }

func (d *osDir) List() iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		folder, err := d.openForListing()
		if err != nil {
			yield(Entry{}, err)
			return
		}
		defer folder.Close()

		for {
			entries, err := folder.ReadDir(1024)
			for _, entry := range entries {
				if !yield(Entry{entry.Name(), entry.Type()}, nil) {
					return
				}
			}
			if errors.Is(err, io.EOF) {
				return
			}
			if err != nil {
				yield(Entry{}, err)
				return
			}
		}
	}
}

func (d *osDir) MkdirAll(name string, perm fs.FileMode) error { return d.root.MkdirAll(name, perm) }
func (d *osDir) Remove(name string) error                     { return d.root.Remove(name) }
func (d *osDir) Chmod(name string, perm fs.FileMode) error    { return d.root.Chmod(name, perm) }

func (d *osDir) Chgrp(name string, group int) error { return d.root.Lchown(name, -1, group) }

func (d *osDir) SetModTime(name string, unixNano int64) error {
	return d.root.Chtimes(name, time.Time{}, time.Unix(0, unixNano))
}

func (d *osDir) Move(name string, to Dir, newName string, replace bool) error {
	target, ok := to.(*osDir)
	if !ok || !isSingleElement(name) || !isSingleElement(newName) {
		return &os.LinkError{Op: "move", Old: name, New: newName, Err: fs.ErrInvalid}
	}
	return d.move(name, target, newName, replace)
}

// isSingleElement reports whether name is one element of a path.
func isSingleElement(name string) bool { return filepath.IsLocal(name) && filepath.Base(name) == name }

// moveByPath implements Move on systems and file systems that have no rename which refuses to replace. It uses a hard
// link for that refusal if it can, and otherwise checks for the target before it renames.
func (d *osDir) moveByPath(name string, to *osDir, newName string, replace bool) error {
	source := filepath.Join(d.root.Name(), name)
	target := filepath.Join(to.root.Name(), newName)
	if !replace {
		if err := os.Link(source, target); err == nil {
			return d.Remove(name)
		}
		if _, err := to.Lstat(newName); err == nil {
			return &os.LinkError{Op: "move", Old: name, New: newName, Err: fs.ErrExist}
		}
	}
	return os.Rename(source, target)
}

func (d *osDir) Sync(names ...string) error {
	// Beyond a few files, one flush of the file system costs less than a journal commit for each.
	if len(names) > 16 {
		if err := d.syncAll(); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}

	var group errgroup.Group
	group.SetLimit(16)
	for _, name := range names {
		group.Go(func() error { return d.sync(name) })
	}
	return group.Wait()
}

func (d *osDir) Lock(name string) (io.Closer, error) {
	// Create the file through the root first, which refuses a symbolic link that leads out of the folder.
	file, err := d.Open(name, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := file.Close(); err != nil {
		return nil, err
	}

	lock := flock.New(filepath.Join(d.root.Name(), name), flock.SetFlag(os.O_RDWR))
	locked, err := lock.TryLock()
	switch {
	case errors.Is(err, errors.ErrUnsupported), errors.Is(err, syscall.ENOLCK):
		return nil, ErrNoLocks
	case err != nil:
		return nil, err
	case !locked:
		return nil, ErrLocked
	}
	return lock, nil
}

func (d *osDir) Close() error { return errors.Join(d.self.Close(), d.root.Close()) }

// An osFile is a [File] on the real disk.
type osFile struct{ *os.File }

func (f osFile) Stat() (Info, error) { return infoOf(f.File.Stat()) }

func (f osFile) SendTo(w io.Writer, offset, length int64) error {
	if _, err := f.Seek(offset, io.SeekStart); err != nil {
		return err
	}
	// A TCP connection turns a limited read of an *os.File into sendfile.
	_, err := io.CopyN(w, f.File, length)
	return err
}

// infoOf converts the results of a stat call.
func infoOf(info fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	stamp := Stamp{Size: info.Size(), ModTime: info.ModTime().UnixNano()}
	stamp.ChangeTime, stamp.Inode = changeTimeAndInode(info)
	return Info{info.Mode(), stamp}, nil
}
