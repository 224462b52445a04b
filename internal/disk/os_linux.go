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

// blockSize returns the unit in which statfs counts blocks. That is Frsize. Bsize is only the preferred size of a read,
// which on virtiofs is 256 times as large.
func blockSize(stat *unix.Statfs_t) uint64 {
	if stat.Frsize > 0 {
		return uint64(stat.Frsize)
	}
	return uint64(stat.Bsize)
}

// openForListing opens the folder without os.Root, because listing a folder through os.Root stats every entry.
func (d *osDir) openForListing() (*os.File, error) {
	fd, err := unix.Openat(int(d.self.Fd()), ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "list", Path: d.root.Name(), Err: err}
	}
	return os.NewFile(uintptr(fd), d.root.Name()), nil
}

// move renames a file with renameat2, or falls back on moveByPath if the file system does not support that.
func (d *osDir) move(name string, to *osDir, newName string, replace bool) error {
	flags := uint(unix.RENAME_NOREPLACE)
	if replace {
		flags = 0
	}

	err := unix.Renameat2(int(d.self.Fd()), name, int(to.self.Fd()), newName, flags)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EINVAL), errors.Is(err, errors.ErrUnsupported): // as on NFS
		return d.moveByPath(name, to, newName, replace)
	default:
		return &os.LinkError{Op: "move", Old: name, New: newName, Err: err}
	}
}

// syncAll flushes the whole file system, where that is as safe as an fsync of every file. Elsewhere, such as on network
// and FUSE file systems, it returns [errors.ErrUnsupported].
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

// BeingWritten implements [WriteDetector]. It tries to take a read lease, which the kernel refuses if the file is open
// for writing. The kernel gives no lease on another user's file either, and for such a file BeingWritten returns false.
func (f osFile) BeingWritten() bool {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // closing the file also ends the lease
	}
	if !errors.Is(err, unix.EAGAIN) {
		return false
	}

	// A network file system refuses a lease whenever the server has not delegated the file, so that proves nothing.
	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(f.Fd()), &stat); err != nil {
		return false
	}
	networkTypes := []uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}
	return !slices.Contains(networkTypes, uint32(stat.Type))
}
