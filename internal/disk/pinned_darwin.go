package disk

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// openWithoutLinks opens a path with a flag that makes the kernel refuse symbolic links. If parent is nil, name is
// absolute.
func openWithoutLinks(parent *osDir, name string, flag int, perm fs.FileMode) (*os.File, error) {
	at := unix.AT_FDCWD
	if parent != nil {
		at = int(parent.self.Fd())
	}

	for {
		fd, err := unix.Openat(at, name, flag|unix.O_NOFOLLOW_ANY|unix.O_CLOEXEC, uint32(perm))
		switch {
		case err == nil:
			return os.NewFile(uintptr(fd), name), nil
		case errors.Is(err, unix.ELOOP):
			return nil, &fs.PathError{Op: "open", Path: name, Err: ErrLink}
		case !errors.Is(err, unix.EINTR):
			return nil, &fs.PathError{Op: "open", Path: name, Err: err}
		}
	}
}
