package disk

import "golang.org/x/sys/unix"

// MountID implements [Mounted]. macOS has no bind mounts, so the device number names the mount.
func (d *osDir) MountID() (id uint64, known bool) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(d.self.Fd()), &stat); err != nil {
		return 0, false
	}
	return uint64(uint32(stat.Dev)), true
}
