package disk

import (
	"strings"

	"golang.org/x/sys/unix"
)

// Traits implements [Inspectable].
func (d *osDir) Traits() Traits {
	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(d.self.Fd()), &stat); err != nil {
		return Traits{}
	}

	kind := unix.ByteSliceToString(stat.Fstypename[:])
	switch {
	case kind == "msdos", kind == "exfat", kind == "ntfs", kind == "smbfs", kind == "webdav":
		return Traits{Modes: ModesAbsent, UnstableInodes: true}
	case strings.Contains(kind, "fuse"):
		return Traits{Modes: ModesRelayed, UnstableInodes: true}
	default:
		return Traits{}
	}
}
