package publish

import (
	"fmt"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
)

// A PinnedPath is a path to publish whose symbolic links have been resolved. No link is followed afterwards, so nobody
// can redirect a job to other files by replacing a folder with a link.
type PinnedPath struct {
	// folder is an absolute path without links.
	folder string
	// file is the name of the one file in folder to publish. It is empty if the whole folder is to be published.
	file string
}

// Pin resolves the links in the absolute path of a file or folder.
func Pin(d disk.Disk, given string) (PinnedPath, error) {
	resolved, err := d.Resolve(given)
	if err != nil {
		return PinnedPath{}, fmt.Errorf("%s: %w", given, disk.Cause(err))
	}

	if dir, err := disk.OpenPinned(d, resolved); err == nil {
		return PinnedPath{folder: resolved}, dir.Close()
	}

	// The path is not a folder. Only its parent is resolved, so a link to a file is not followed.
	parent, err := d.Resolve(filepath.Dir(given))
	if err != nil {
		return PinnedPath{}, fmt.Errorf("%s: %w", given, disk.Cause(err))
	}
	return PinnedPath{folder: parent, file: filepath.Base(given)}, nil
}

func (p PinnedPath) String() string { return filepath.Join(p.folder, p.file) }

// A source is one of a job's paths, with its folder held open while the job runs.
type source struct {
	PinnedPath
	dir disk.Dir
}

func openSource(d disk.Disk, path PinnedPath) (*source, error) {
	dir, err := disk.OpenPinned(d, path.folder)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	return &source{PinnedPath: path, dir: dir}, nil
}

// isFolder reports whether the source is a whole folder, and not a single file.
func (s *source) isFolder() bool { return s.file == "" }

// stat returns the metadata of the regular file or folder that the source has at a path of the dataset.
func (s *source) stat(name string) (_ disk.Info, found bool) {
	if !s.isFolder() && s.file != name {
		return disk.Info{}, false
	}
	info, err := s.dir.Lstat(name)
	return info, err == nil && (info.Mode.IsRegular() || info.Mode.IsDir())
}
