package disk

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// MountID implements [Mounted]. The kernel's mount IDs tell bind mounts apart. The device number,
// which is the last resort, does not.
func (d *osDir) MountID() (id uint64, known bool) {
	fd := int(d.self.Fd())

	if id, known := mountIDFromStatx(fd); known {
		return id, true
	}
	if id, known := mountIDFromProc(fd); known {
		return id, true
	}

	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return 0, false
	}
	return stat.Dev, true
}

// mountIDFromStatx asks statx for the mount ID of an open file, which works from Linux 5.8 on.
func mountIDFromStatx(fd int) (id uint64, known bool) {
	var stat unix.Statx_t
	err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID, &stat)
	if err != nil {
		return 0, false
	}
	return stat.Mnt_id, stat.Mask&unix.STATX_MNT_ID != 0
}

// mountIDFromProc returns the same number as mountIDFromStatx. It works on older kernels too, but needs /proc.
func mountIDFromProc(fd int) (id uint64, known bool) {
	info, err := os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", fd))
	if err != nil {
		return 0, false
	}

	for line := range strings.Lines(string(info)) {
		if value, found := strings.CutPrefix(line, "mnt_id:"); found {
			id, err := strconv.ParseUint(strings.TrimSpace(value), 10, 64)
			return id, err == nil
		}
	}
	return 0, false
}
