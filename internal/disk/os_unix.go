//go:build unix

package disk

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/unix"
)

// openNonBlocking is the open flag that keeps the opening of a FIFO from waiting for its other end.
const openNonBlocking = unix.O_NONBLOCK

// openFolderOnly is the open flag that makes opening anything but a folder fail.
const openFolderOnly = unix.O_DIRECTORY

// errCrossDevice is the error from a rename to another mount.
const errCrossDevice = unix.EXDEV

// otherFullErrors mean the same as [ErrFull].
var otherFullErrors = []error{unix.EDQUOT}

// sync makes one file or folder durable.
func (d *osDir) sync(name string) error {
	file, err := d.root.OpenFile(name, os.O_RDONLY|openNonBlocking, 0)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func (d *osDir) Space() (Space, error) {
	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(d.self.Fd()), &stat); err != nil {
		return Space{}, os.NewSyscallError("statfs", err)
	}
	return spaceOf(&stat), nil
}

func spaceOf(stat *unix.Statfs_t) Space {
	if stat.Blocks == 0 { // the file system does not report its size
		return Space{Free: math.MaxInt64, Total: math.MaxInt64}
	}
	block := blockSize(stat)
	return Space{Free: int64(stat.Bavail * block), Total: int64(stat.Blocks * block)}
}

// Link implements [Linker].
func (d *osDir) Link(name string, to Dir, newName string) error {
	target, ok := to.(*osDir)
	if !ok || !isSingleElement(name) || !isSingleElement(newName) {
		return os.ErrInvalid
	}
	return os.NewSyscallError("linkat", unix.Linkat(int(d.self.Fd()), name, int(target.self.Fd()), newName, 0))
}
