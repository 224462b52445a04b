package replica

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// A plain copy, which `ferry get` makes, may be forced to replace the files at its destination. This file keeps it from
// replacing a copy of some dataset, which may be the last copy.

// A heldFolder is a folder in which the site has copies of a dataset.
type heldFolder struct {
	dataset catalog.Name
	// folder is the copies' [Place.Folder].
	folder string
	// path is the folder's absolute path, with all links resolved.
	path string
}

// A folderPair is a folder of a plain copy's destination, together with a folder that has copies of a dataset. A probe
// can tell whether the two are the same folder.
type folderPair struct {
	destDir string
	dataset catalog.Name
	held    subfolder
}

// checkNotACopy fails if the file at a path of a plain copy's destination is, or may be, a copy of some dataset. The
// hash is the existing file's, or zero if that file has not been read.
func (w *Writer) checkNotACopy(ctx context.Context, path string, existing disk.Info, hash chunk.Hash) error {
	dest, err := w.store.disk.Resolve(w.Dest)
	if err != nil {
		return err
	}
	// The guard goes first. A dataset that it no longer lists has all its files in the holdings, which are read next.
	if err := w.guard.check(bareCopy(path, hash, Place{Folder: dest})); err != nil {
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
			return context.Cause(ctx) // A file that cannot be read is judged by its path alone.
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

// checkByContent fails if a file is one of this site's copies that a mount shows under another path. It probes the
// folders of the copies that have the same content and base name.
func (w *Writer) checkByContent(dest, path string, hash chunk.Hash) error {
	suspects, err := w.store.usesOf("", hash, path)
	if err != nil {
		return err
	}
	file := bareCopy(path, hash, Place{Folder: dest})

	for _, use := range suspects {
		pair := folderPair{
			destDir: subfolderOf(file.Place, path).Dir,
			dataset: use.Dataset,
			held:    subfolderOf(use.place, use.Path),
		}
		if w.apart[pair] {
			continue
		}
		suspect := &suspectGroup{own: []Copy{file}, others: []otherUse{use}}
		shared, err := w.store.probeSuspects(w.Dataset, use.Dataset, []*suspectGroup{suspect})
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

// checkByPath fails if the site counts a copy at the very path of a file. Unlike checkByContent, it also protects a
// copy that has partly rotted without that being noticed.
func (w *Writer) checkByPath(dest, path string) error {
	if !w.nearbyListed {
		nearby, err := w.store.heldFoldersAround(dest)
		if err != nil {
			return err
		}
		w.nearby = nearby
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

// heldFoldersAround returns the folders with copies that contain dest, or that lie inside dest.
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
