package replica

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
)

// A plain copy may be forced over the files at its destination. This file keeps it from replacing a file that the site
// counts as a copy of some dataset, which may be the last.

// A heldFolder is a folder in which the site has copies of a dataset.
type heldFolder struct {
	dataset catalog.Name
	// folder is as in [Place], and path is where it lies, with no links.
	folder, path string
}

// checkNotACopy fails if the file at a path of a plain copy's destination is one of this site's copies.
func (w *Writer) checkNotACopy(path string) error {
	dest, err := w.store.disk.Resolve(w.Dest)
	if err != nil {
		return err
	}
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
			return fmt.Errorf("the file there is this site's copy of %s, and is not replaced; choose another folder", near.dataset)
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
