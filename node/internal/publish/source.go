package publish

import (
	"fmt"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A PinnedPath is a path to publish, with its links resolved once and for all. No link is followed
// afterwards, so replacing the folder by one does not lead a job to other files.
type PinnedPath struct {
	folder string // absolute, without links
	only   string // the one file meant, if the path was not the folder itself
}

// Pin resolves an absolute path.
func Pin(d disk.Disk, given string) (PinnedPath, error) {
	resolved, err := d.Resolve(given)
	if err != nil {
		return PinnedPath{}, fmt.Errorf("%s: %w", given, disk.Cause(err))
	}

	if dir, err := disk.OpenPinned(d, resolved); err == nil {
		return PinnedPath{folder: resolved}, dir.Close()
	}

	// The path is not a folder, so it is published under the name given, and a link is not followed.
	parent, err := d.Resolve(filepath.Dir(given))
	if err != nil {
		return PinnedPath{}, fmt.Errorf("%s: %w", given, disk.Cause(err))
	}
	return PinnedPath{folder: parent, only: filepath.Base(given)}, nil
}

func (p PinnedPath) String() string { return filepath.Join(p.folder, p.only) }

// A source is one of the paths to publish, opened for one look.
type source struct {
	PinnedPath
	dir disk.Dir
}

func openSource(d disk.Disk, path PinnedPath) (*source, error) {
	dir, err := disk.OpenPinned(d, path.folder)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	return &source{path, dir}, nil
}

// has returns what a source has at a path of the dataset.
func (s *source) has(name string) (disk.Info, bool) {
	if s.only != "" && s.only != name {
		return disk.Info{}, false
	}
	info, err := s.dir.Lstat(name)
	return info, err == nil && (info.Mode.IsRegular() || info.Mode.IsDir())
}
