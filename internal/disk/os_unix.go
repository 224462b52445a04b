//go:build unix

package disk

import (
	"math"
	"os"

	"golang.org/x/sys/unix"
)

func (d *osDir) Space() (Space, error) {
	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(d.self.Fd()), &stat); err != nil {
		return Space{}, os.NewSyscallError("statfs", err)
	}
	if stat.Blocks == 0 { // the file system does not say
		return Space{Free: math.MaxInt64, Total: math.MaxInt64}, nil
	}
	block := uint64(stat.Bsize)
	return Space{Free: int64(stat.Bavail * block), Total: int64(stat.Blocks * block)}, nil
}
