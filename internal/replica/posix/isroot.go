package posix

import "github.com/ferrymesh/ferry/internal/disk"

// IsRoot reports whether a folder is a storage root, of any node.
func IsRoot(dir disk.Dir) bool {
	_, err := dir.Lstat(markerName)
	return err == nil
}
