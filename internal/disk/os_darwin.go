package disk

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func changeTimeAndInode(info fs.FileInfo) (changeTime int64, inode uint64) {
	stat := info.Sys().(*syscall.Stat_t)
	return stat.Ctimespec.Nano(), stat.Ino
}

// blockSize returns the unit in which statfs counts blocks.
func blockSize(stat *unix.Statfs_t) uint64 { return uint64(stat.Bsize) }

func (d *osDir) openForListing() (*os.File, error) { return d.root.Open(".") }

func (d *osDir) move(name string, to *osDir, newName string, replace bool) error {
	return d.moveByPath(name, to, newName, replace)
}

func (*osDir) syncAll() error { return errors.ErrUnsupported }

func (osFile) WriteBack(int64, int64) {}
