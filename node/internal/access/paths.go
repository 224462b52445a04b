package access

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// Paths checks the local paths that a call names.
type Paths struct {
	Disk disk.Disk
	// Root is the storage root, and Home the node's home folder.
	Root, Home string
}

// Check refuses a path that is not absolute. A caller over TCP may also name only a path that lies in the storage root
// once its links are followed, and not among ferry's own files there. For such a caller, Check returns the path with
// its links resolved.
func (p Paths) Check(ctx context.Context, path string) (string, error) {
	if !filepath.IsAbs(path) {
		return "", errkind.Invalid("path %q is not absolute", path)
	}
	if _, remote := CallerOf(ctx); !remote {
		return path, nil
	}

	resolved, err := p.resolve(filepath.Clean(path))
	if err != nil || !p.isOpenToCallers(resolved) {
		return "", errkind.Denied("over TCP, a path must be in a folder of the storage root, %s", p.Root)
	}
	return resolved, nil
}

// isOpenToCallers reports whether a path without links lies in the part of the storage root that holds datasets.
func (p Paths) isOpenToCallers(path string) bool {
	root, err := p.Disk.Resolve(p.Root)
	if err != nil {
		return false
	}
	home, err := p.Disk.Resolve(p.Home)
	if err != nil {
		return false
	}

	relative, err := filepath.Rel(root, path)
	if err != nil || !filepath.IsLocal(relative) {
		return false
	}
	if strings.HasPrefix(relative, ".") { // This is the root itself, or one of ferry's own folders.
		return false
	}
	overlapsHome := contains(home, path) || contains(path, home)
	return !contains(root, home) || !overlapsHome
}

// contains reports whether path is folder, or lies below it.
func contains(folder, path string) bool {
	relative, err := filepath.Rel(folder, path)
	return err == nil && filepath.IsLocal(relative)
}

// resolve follows the links in as much of a path as exists. It refuses a link whose target does not exist.
func (p Paths) resolve(path string) (string, error) {
	resolved, err := p.Disk.Resolve(path)
	if !errors.Is(err, fs.ErrNotExist) || filepath.Dir(path) == path {
		return resolved, err
	}

	parent, err := p.resolve(filepath.Dir(path))
	if err != nil {
		return "", err
	}
	name := filepath.Base(path)
	if dir, err := p.Disk.Open(parent); err == nil {
		defer dir.Close()
		if _, err := dir.Lstat(name); err == nil { // The name exists and cannot be resolved, so it is a broken link.
			return "", fs.ErrInvalid
		}
	}
	return filepath.Join(parent, name), nil
}
