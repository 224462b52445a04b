package disk

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// These magic numbers are missing from package unix.
const (
	ntfsMagic       = 0x5346544e
	virtualBoxMagic = 0x786f4256
)

// fuseTypesWithoutModes are FUSE file systems that store no modes. The drivers for exFAT and NTFS
// both call themselves fuseblk.
var fuseTypesWithoutModes = []string{"fuseblk", "fuse.exfat", "fuse.rclone", "fuse.gcsfuse"}

// Traits implements [Inspectable].
func (d *osDir) Traits() Traits {
	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(d.self.Fd()), &stat); err != nil {
		return Traits{}
	}

	switch uint32(stat.Type) {
	case unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC, virtualBoxMagic:
		return Traits{Modes: ModesAbsent, UnstableInodes: true}
	case unix.FUSE_SUPER_MAGIC, unix.V9FS_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		return Traits{Modes: d.modesOfMount(), UnstableInodes: true}
	case ntfsMagic:
		return Traits{Modes: ModesRelayed}
	default:
		return Traits{}
	}
}

// modesOfMount looks the folder's mount up in the mount table, for file systems whose magic number is not enough.
func (d *osDir) modesOfMount() ModeSupport {
	id, known := d.MountID()
	table, err := os.ReadFile("/proc/self/mountinfo")
	if !known || err != nil {
		return ModesRelayed
	}
	return modesInMountTable(string(table), id)
}

// modesInMountTable returns the mode support of the mount with an ID. Each line of the table has the form
// "ID ... - TYPE SOURCE OPTIONS".
func modesInMountTable(table string, id uint64) ModeSupport {
	prefix := strconv.FormatUint(id, 10) + " "
	for line := range strings.Lines(table) {
		if !strings.HasPrefix(line, prefix) {
			continue
		}

		_, description, _ := strings.Cut(line, " - ")
		kind, rest, _ := strings.Cut(description, " ")

		// An SMB mount has the option file_mode, and gives that mode to all files, unless the server stores modes.
		fixedMode := strings.Contains(rest, ",file_mode=") && strings.Contains(rest, ",nounix") &&
			!strings.Contains(rest, ",modefromsid") && !strings.Contains(rest, ",cifsacl")
		if fixedMode || slices.Contains(fuseTypesWithoutModes, kind) {
			return ModesAbsent
		}
	}
	return ModesRelayed
}
