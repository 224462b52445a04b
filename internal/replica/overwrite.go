package replica

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// A plain copy may be forced over the files at its destination. This file keeps it from replacing a file that the site
// counts as a copy of some dataset, which may be the last.

// A heldFolder is a folder in which the site has copies of a dataset.
type heldFolder struct {
	dataset catalog.Name
	// folder is as in [Place], and path is where it lies, with no links.
	folder, path string
}

// A folderPair is a folder of a plain copy's destination, and a folder with copies of a dataset that may be the same.
type folderPair struct {
	destDir string
	dataset catalog.Name
	held    subfolder
}

// checkNotACopy fails if the file at a path of a plain copy's destination is one of this site's copies. The file's hash
// is zero if it has not been read.
func (w *Writer) checkNotACopy(ctx context.Context, path string, existing disk.Info, hash chunk.Hash) error {
	dest, err := w.store.disk.Resolve(w.Dest)
	if err != nil {
		return err
	}
	// The guard goes first. A dataset that it no longer lists has all its files in the holdings, which are read next.
	file := Copy{Item: manifest.Item{Entry: &manifest.Entry{Path: path}}, Place: Place{Folder: dest}}
	if err := w.guard.check(file); err != nil {
		return err
	}
	if err := w.checkByPath(dest, path); err != nil {
		return err
	}
	if err := w.checkOutsideRoots(dest, path); err != nil {
		return err
	}
	if !existing.Mode.IsRegular() {
		return nil
	}

	if hash == (chunk.Hash{}) {
		hash, err = w.hashExisting(ctx, path, existing)
		if err != nil {
			return context.Cause(ctx) // A file that cannot be read can be told only by its path.
		}
	}
	return w.checkByContent(dest, path, hash)
}

func errIsACopy(name catalog.Name) error {
	return fmt.Errorf("the file there is this site's copy of %s, and is not replaced; choose another folder", name)
}

// checkOutsideRoots fails if a file lies in a replica's folder in any node's storage root. Such a file may be the copy
// of another node that shares the root, or a copy that this site's database does not know of.
func (w *Writer) checkOutsideRoots(resolvedDest, path string) error {
	// A link may lead into a root, and a link inside a root may lead out of it, so both spellings are checked.
	for _, dest := range []string{w.Dest, resolvedDest} {
		// A replica's files lie at ROOT/scope/name/path, so the nearest possible root is two levels above their folder.
		folder := filepath.Dir(filepath.Join(dest, path))
		root := w.rootAbove(filepath.Dir(filepath.Dir(folder)))
		if root != "" {
			return fmt.Errorf("the file there lies in the storage root %s, and may be a site's only copy, "+
				"so it is not replaced; choose another folder", root)
		}
	}
	return nil
}

// rootAbove returns the storage root that is a folder or contains it, or the empty string if there is none.
func (w *Writer) rootAbove(folder string) string {
	if root, cached := w.roots[folder]; cached {
		return root
	}

	root := ""
	parent := filepath.Dir(folder)
	if w.store.isRoot(folder) {
		root = folder
	} else if parent != folder {
		root = w.rootAbove(parent)
	}
	w.roots[folder] = root
	return root
}

// isRoot reports whether a folder is the storage root of any node.
func (s *Store) isRoot(folder string) bool {
	dir, err := s.disk.Open(folder)
	if err != nil {
		return false
	}
	defer dir.Close()
	return posix.IsRoot(dir)
}

// checkByContent finds a copy that a mount shows under another path. The suspects have the file's content and name.
func (w *Writer) checkByContent(dest, path string, hash chunk.Hash) error {
	suspects, err := w.store.usesOf("", hash, path)
	if err != nil {
		return err
	}
	file := Copy{Item: manifest.Item{Entry: &manifest.Entry{Path: path}}, Place: Place{Folder: dest}}

	for _, use := range suspects {
		pair := folderPair{destDir: subfolderOf(file.Place, path).Dir, dataset: use.Dataset, held: subfolderOf(use.place, use.Path)}
		if w.apart[pair] {
			continue
		}
		shared, err := w.store.probeSuspects(w.Dataset, use.Dataset, []*suspectGroup{{own: []Copy{file}, others: []otherUse{use}}})
		if err != nil {
			return err
		}
		if shared.Covers(ranges.One(0)) {
			return errIsACopy(use.Dataset)
		}
		w.apart[pair] = true
	}
	return nil
}

// checkByPath finds a copy that lies at a path by its own name, even one that has rotted in part.
func (w *Writer) checkByPath(dest, path string) (err error) {
	if !w.nearbyListed {
		if w.nearby, err = w.store.heldFoldersAround(dest); err != nil {
			return err
		}
		w.nearbyListed = true
	}

	for _, near := range w.nearby {
		inDataset, inside := pathBelow(near.path, filepath.Join(dest, path))
		if !inside {
			continue
		}
		held, found, err := w.store.Copy(near.dataset, inDataset)
		if err != nil {
			return err
		}
		if !found || held.Folder != near.folder {
			continue
		}

		r := w.store.Reader(near.dataset)
		intact := r.Has(held.Item)
		r.Close()
		if intact {
			return errIsACopy(near.dataset)
		}
	}
	return nil
}

// heldFoldersAround returns the folders with copies that contain a folder, or lie in it.
func (s *Store) heldFoldersAround(dest string) ([]heldFolder, error) {
	var around []heldFolder
	for name, err := range s.HeldNames() {
		if err != nil {
			return nil, err
		}
		folders, err := s.foldersInPlace(name)
		if err != nil {
			return nil, err
		}

		for _, folder := range append(folders, "") {
			path, err := s.disk.Resolve(s.filesIn(name, folder).Location("."))
			if err != nil {
				continue // A folder that cannot be found is not the destination.
			}
			_, destInside := pathBelow(path, dest)
			_, insideDest := pathBelow(dest, path)
			if destInside || insideDest {
				around = append(around, heldFolder{dataset: name, folder: folder, path: path})
			}
		}
	}
	return around, nil
}

// pathBelow returns a path relative to a folder, with slashes, and reports whether the path lies in the folder.
func pathBelow(folder, path string) (string, bool) {
	relative, err := filepath.Rel(folder, path)
	relative = filepath.ToSlash(relative)
	return relative, err == nil && relative != ".." && !strings.HasPrefix(relative, "../")
}
