package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/windows"
)

// openNonBlocking is zero, because opening a file never blocks on Windows.
const openNonBlocking = 0

// errCrossDevice is the error from a rename to another volume.
const errCrossDevice = windows.ERROR_NOT_SAME_DEVICE

// otherFullErrors mean the same as [ErrFull].
var otherFullErrors = []error{
	windows.ERROR_DISK_FULL,
	windows.ERROR_HANDLE_DISK_FULL,
	windows.ERROR_DISK_QUOTA_EXCEEDED,
	syscall.EDQUOT,
}

func changeTimeAndInode(fs.FileInfo) (changeTime int64, inode uint64) { return 0, 0 }

func (d *osDir) openForListing() (*os.File, error) { return d.root.Open(".") }

func (d *osDir) move(name string, to *osDir, newName string, replace bool) error {
	return d.moveByPath(name, to, newName, replace)
}

func (*osDir) syncAll() error { return errors.ErrUnsupported }

// sync makes one file or folder durable. Windows needs write access for that, even to a folder. A refusal to flush a
// folder is ignored, because only NTFS can flush folders, and the folder may belong to another user.
func (d *osDir) sync(name string) error {
	info, err := d.root.Lstat(name)
	if err != nil {
		return err
	}

	path := filepath.Join(d.root.Name(), name)
	file, err := os.OpenFile(path, os.O_WRONLY|windows.O_FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err == nil {
		err = errors.Join(file.Sync(), file.Close())
	}

	refused := errors.Is(err, fs.ErrPermission) ||
		errors.Is(err, errors.ErrUnsupported) ||
		errors.Is(err, windows.ERROR_INVALID_FUNCTION)
	if info.IsDir() && refused {
		return nil
	}
	return err
}

func (d *osDir) Space() (Space, error) {
	var free, total uint64
	path, err := windows.UTF16PtrFromString(filepath.Clean(d.root.Name()) + `\`)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(path, &free, &total, nil)
	}
	return Space{Free: int64(free), Total: int64(total)}, os.NewSyscallError("GetDiskFreeSpaceEx", err)
}

func (osFile) WriteBack(int64, int64) {}
