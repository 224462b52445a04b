package disk

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

func changeTimeAndInode(info fs.FileInfo) (changeTime int64, inode uint64) {
	stat := info.Sys().(*syscall.Stat_t)
	return stat.Ctim.Nano(), stat.Ino
}

// blockSize returns the unit of the counts of blocks. Bsize is only the best size for a read, which
// on virtiofs is 256 times as much.
func blockSize(stat *unix.Statfs_t) uint64 {
	if stat.Frsize > 0 {
		return uint64(stat.Frsize)
	}
	return uint64(stat.Bsize)
}

// openForListing goes around os.Root, whose folders stat every entry that they list.
func (d *osDir) openForListing() (*os.File, error) {
	fd, err := unix.Openat(int(d.self.Fd()), ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "list", Path: d.root.Name(), Err: err}
	}
	return os.NewFile(uintptr(fd), d.root.Name()), nil
}

func (d *osDir) move(name string, to *osDir, newName string, replace bool) error {
	flags := uint(unix.RENAME_NOREPLACE)
	if replace {
		flags = 0
	}
	switch err := unix.Renameat2(int(d.self.Fd()), name, int(to.self.Fd()), newName, flags); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EINVAL), errors.Is(err, errors.ErrUnsupported): // NFS, for one
		return d.moveByPath(name, to, newName, replace)
	default:
		return &os.LinkError{Op: "move", Old: name, New: newName, Err: err}
	}
}

// syncAll flushes the whole file system, if it is of a kind on which that equals an fsync of
// every file. On network and FUSE file systems it need not.
func (d *osDir) syncAll() error {
	if !syncfsIsReliable() {
		return errors.ErrUnsupported
	}

	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(d.self.Fd()), &stat); err != nil {
		return os.NewSyscallError("statfs", err)
	}
	switch uint32(stat.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return os.NewSyscallError("syncfs", unix.Syncfs(int(d.self.Fd())))
	default:
		return errors.ErrUnsupported
	}
}

func (f osFile) WriteBack(offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE) // the later fsync reports errors
}

// BeingWritten implements [Watchful]. The kernel gives no read lease on a file that is open for writing. It
// gives none on another user's file either, of which nothing can then be told.
func (f osFile) BeingWritten() bool {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // closing ends it too
	}
	var stat unix.Statfs_t // NFS refuses whenever it has no delegation
	return errors.Is(err, unix.EAGAIN) && unix.Fstatfs(int(f.Fd()), &stat) == nil &&
		!slices.Contains([]uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}, uint32(stat.Type))
}
