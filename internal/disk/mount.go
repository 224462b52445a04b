package disk

import "errors"

// IsCrossDevice reports whether a move failed only because the file would have to be copied.
func IsCrossDevice(err error) bool { return errors.Is(err, errCrossDevice) }

// Mounted is a [Dir] that can tell which mount it is on. A file cannot be renamed or linked from
// one mount to another, even if both show the same file system.
type Mounted interface {
	// MountID returns a number that is the same for two open folders only if they are on the same
	// mount. The number means nothing once the folders are closed, so it must not be stored.
	MountID() (id uint64, known bool)
}
