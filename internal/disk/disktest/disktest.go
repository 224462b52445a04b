// Package disktest makes a folder of the real disk behave like an unusual file system, such as exFAT or sshfs, so that
// tests need no real mounts. Give a node a [Disk], and call [Disk.Mount] with the [Quirks] to imitate.
package disktest

import (
	"hash/fnv"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/ferrymesh/ferry/internal/disk"
)

// Quirks say how a mount differs from the real disk. The zero value differs only in that nothing
// can be moved or linked into it or out of it.
type Quirks struct {
	// NoModes shows the mode 0777 for every file, and refuses to change modes.
	NoModes bool
	// InodeSeed, unless it is zero, makes the mount invent each inode number from the seed and the file's path.
	InodeSeed uint64
	// FoldCase ignores the letter case of names.
	FoldCase bool
	// NoLocks refuses to lock files.
	NoLocks bool
	// NoTimes refuses to set modification times.
	NoTimes bool
	// WriteOnce allows writes only to a new or truncated file, and only in order from its start.
	WriteOnce bool
}

// A Disk is the real disk, on which some folders behave as separate mounts.
type Disk struct {
	disk.OS

	mu     sync.Mutex
	mounts map[string]*mount // by path
	lastID uint64
}

// A mount is a folder that behaves as a separate file system. The zero value stands for the real disk.
type mount struct {
	Quirks
	id uint64
}

// Mount makes a folder behave as a new mount. It replaces any earlier mount of the same folder.
func (d *Disk) Mount(path string, quirks Quirks) {
	d.mu.Lock()
	defer d.mu.Unlock()

	if d.mounts == nil {
		d.mounts = map[string]*mount{}
	}
	d.lastID++
	d.mounts[path] = &mount{quirks, d.lastID}
}

// Unmount makes a folder an ordinary one again. Its contents stay.
func (d *Disk) Unmount(path string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.mounts, path)
}

// mountOf returns the innermost mount that contains a path.
func (d *Disk) mountOf(path string) mount {
	d.mu.Lock()
	defer d.mu.Unlock()

	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if found := d.mounts[path]; found != nil {
			return *found
		}
	}
	return mount{}
}

// Open implements [disk.Disk].
func (d *Disk) Open(path string) (disk.Dir, error) {
	opened, err := d.OS.Open(path)
	return d.wrap(path, opened, err)
}

// Make implements [disk.Disk].
func (d *Disk) Make(path string, perm fs.FileMode) (disk.Dir, error) {
	opened, err := d.OS.Make(path, perm)
	return d.wrap(path, opened, err)
}

// OpenPinned implements [disk.Pinner].
func (d *Disk) OpenPinned(path string) (disk.Dir, error) {
	opened, err := d.OS.OpenPinned(path)
	return d.wrap(path, opened, err)
}

// wrap adds the quirks of a path's mount to the results of opening a real folder.
func (d *Disk) wrap(path string, opened disk.Dir, err error) (disk.Dir, error) {
	if err != nil {
		return nil, err
	}
	return &dir{Dir: opened, disk: d, path: path, mount: d.mountOf(path)}, nil
}

// A dir is a real folder that applies the quirks of its mount.
type dir struct {
	disk.Dir
	disk  *Disk
	path  string
	mount mount
}

func (d *dir) quirksOf(name string) Quirks { return d.disk.mountOf(filepath.Join(d.path, name)).Quirks }

// stored returns a name as the real disk spells it. The spelling can differ on a mount that ignores letter case.
func (d *dir) stored(name string) string {
	if !d.quirksOf(name).FoldCase {
		return name
	}

	found := "."
	for element := range strings.SplitSeq(name, "/") {
		entries, _ := os.ReadDir(filepath.Join(d.path, found)) // a missing folder has no other spellings
		for _, entry := range entries {
			if strings.EqualFold(entry.Name(), element) {
				element = entry.Name()
			}
		}
		found = filepath.Join(found, element)
	}
	return found
}

// disguise replaces the mode and the inode number in info, if the mount would invent them.
func (d *dir) disguise(name string, info disk.Info) disk.Info {
	quirks := d.quirksOf(name)
	if quirks.NoModes {
		info.Mode |= fs.ModePerm
	}
	if quirks.InodeSeed != 0 {
		hash := fnv.New64a()
		_, _ = io.WriteString(hash, filepath.Join(d.path, name))
		info.Inode = hash.Sum64() + quirks.InodeSeed
	}
	return info
}

func (d *dir) MountID() (id uint64, known bool) { return d.mount.id, true }

func (d *dir) Traits() disk.Traits {
	traits := disk.Traits{UnstableInodes: d.mount.InodeSeed != 0}
	if d.mount.NoModes {
		traits.Modes = disk.ModesAbsent
	}
	return traits
}

func (d *dir) Sub(name string) (disk.Dir, error) {
	name = d.stored(name)
	opened, err := d.Dir.Sub(name)
	return d.disk.wrap(filepath.Join(d.path, name), opened, err)
}

func (d *dir) Lstat(name string) (disk.Info, error) {
	info, err := d.Dir.Lstat(d.stored(name))
	return d.disguise(name, info), err
}

func (d *dir) MkdirAll(name string, perm fs.FileMode) error {
	return d.Dir.MkdirAll(d.stored(name), perm)
}

func (d *dir) Remove(name string) error {
	path := filepath.Join(d.path, name)
	if d.disk.mountOf(path).id != d.disk.mountOf(filepath.Dir(path)).id {
		return syscall.EBUSY
	}
	return d.Dir.Remove(d.stored(name))
}

func (d *dir) Sync(names ...string) error {
	stored := make([]string, len(names))
	for i, name := range names {
		stored[i] = d.stored(name)
	}
	return d.Dir.Sync(stored...)
}

func (d *dir) Chmod(name string, perm fs.FileMode) error {
	if d.quirksOf(name).NoModes {
		return syscall.EPERM
	}
	return d.Dir.Chmod(d.stored(name), perm)
}

func (d *dir) SetModTime(name string, unixNano int64) error {
	if d.quirksOf(name).NoTimes {
		return syscall.EPERM
	}
	return d.Dir.SetModTime(d.stored(name), unixNano)
}

func (d *dir) Lock(name string) (io.Closer, error) {
	lock, err := d.Dir.Lock(name)
	if err != nil || !d.mount.NoLocks {
		return lock, err
	}
	_ = lock.Close()
	return nil, disk.ErrNoLocks
}

func (d *dir) Move(name string, to disk.Dir, newName string, replace bool) error {
	target := to.(*dir)
	if target.mount.id != d.mount.id {
		return syscall.EXDEV
	}
	return d.Dir.Move(d.stored(name), target.Dir, target.stored(newName), replace)
}

func (d *dir) Link(name string, to disk.Dir, newName string) error {
	target := to.(*dir)
	linker, canLink := d.Dir.(disk.Linker)
	if !canLink || target.mount.id != d.mount.id {
		return syscall.EXDEV
	}
	return linker.Link(d.stored(name), target.Dir, target.stored(newName))
}

func (d *dir) Open(name string, flag int, perm fs.FileMode) (disk.File, error) {
	writeOnce := d.quirksOf(name).WriteOnce
	if writeOnce && flag&(os.O_WRONLY|os.O_RDWR) != 0 && flag&os.O_TRUNC == 0 {
		if info, err := d.Lstat(name); err == nil && info.Size > 0 {
			return nil, syscall.EPERM
		}
	}

	opened, err := d.Dir.Open(d.stored(name), flag, perm)
	if err != nil {
		return nil, err
	}
	return &file{File: opened, dir: d, name: name, writeOnce: writeOnce}, nil
}

// A file is a real file that applies the quirks of its mount.
type file struct {
	disk.File
	dir       *dir
	name      string
	writeOnce bool
	written   int64
}

func (f *file) Stat() (disk.Info, error) {
	info, err := f.File.Stat()
	return f.dir.disguise(f.name, info), err
}

func (f *file) WriteAt(data []byte, offset int64) (int, error) {
	if f.writeOnce {
		if offset != f.written {
			return 0, syscall.ESPIPE
		}
		f.written += int64(len(data))
	}
	return f.File.WriteAt(data, offset)
}
