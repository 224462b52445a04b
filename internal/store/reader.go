package store

import (
	"errors"
	"fmt"
	"os"
	"path"

	"github.com/ferrymesh/ferry/internal/disk"
)

// ErrChanged is returned for a file that is not as it was when it was hashed.
var ErrChanged = errors.New("the file has changed")

// A Reader opens files for sending. It keeps the last folder open, since small files come in runs.
// It serves one goroutine.
type Reader struct {
	Disk disk.Disk

	folder, parent string
	dir            disk.Dir
}

// Open opens a file below folder, if its stamp is acceptable.
func (r *Reader) Open(folder, name string, accept func(disk.Stamp) bool) (disk.File, error) {
	if parent := path.Dir(name); r.dir == nil || r.folder != folder || r.parent != parent {
		r.Close()
		top, err := r.Disk.Open(folder)
		if err != nil {
			return nil, err
		}
		defer top.Close()
		if r.dir, err = top.Sub(parent); err != nil {
			return nil, err
		}
		r.folder, r.parent = folder, parent
	}
	return openIf(r.dir, path.Base(name), accept)
}

// Close releases the folder. The reader can be used again.
func (r *Reader) Close() {
	if r.dir != nil {
		_ = r.dir.Close()
		r.dir = nil
	}
}

// openIf opens a regular file whose stamp is acceptable.
func openIf(dir disk.Dir, name string, accept func(disk.Stamp) bool) (disk.File, error) {
	file, err := dir.Open(name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil && (!info.Mode.IsRegular() || !accept(info.Stamp)) {
		err = fmt.Errorf("%s: %w", name, ErrChanged)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}
