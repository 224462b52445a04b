package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// openWithoutLinks opens a path one element at a time, and refuses symbolic links. If parent is nil, name is absolute.
func openWithoutLinks(parent *osDir, name string, flag int, perm fs.FileMode) (*os.File, error) {
	elements := strings.Split(filepath.Clean(name), "/")
	at := unix.AT_FDCWD
	if parent != nil {
		at = int(parent.self.Fd())
	} else if elements[0] == "" {
		elements[0] = "/"
	}

	for i, element := range elements {
		// O_PATH needs only the right to pass through a folder, and not the right to list it.
		elementFlag := unix.O_PATH | unix.O_DIRECTORY
		if i == len(elements)-1 {
			elementFlag = flag
		}

		next, err := openElement(at, filepath.Clean(element), elementFlag, perm)
		if i > 0 {
			_ = unix.Close(at)
		}
		if err != nil {
			return nil, &fs.PathError{Op: "open", Path: name, Err: err}
		}
		at = next
	}
	return os.NewFile(uintptr(at), name), nil
}

// openElement opens one name in the folder with the descriptor at. It returns [ErrLink] for a symbolic link.
func openElement(at int, element string, flag int, perm fs.FileMode) (int, error) {
	for {
		fd, err := unix.Openat(at, element, flag|unix.O_NOFOLLOW|unix.O_CLOEXEC, uint32(perm))
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case errors.Is(err, unix.ELOOP), errors.Is(err, unix.ENOTDIR) && isLink(at, element):
			return -1, ErrLink
		default:
			return fd, err
		}
	}
}

func isLink(at int, element string) bool {
	var stat unix.Stat_t
	err := unix.Fstatat(at, element, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return err == nil && stat.Mode&unix.S_IFMT == unix.S_IFLNK
}
