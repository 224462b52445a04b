package replica

import (
	"fmt"
	"maps"
	"path"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// This file has the second step of a deletion, which erases hidden files. The first step is in hide.go.

// Erase permanently deletes the hidden copies at some paths, and returns their totals. A file in place that a program
// has written to since it was hidden is not erased, and is added to Changed. A file that the dataset lists under
// several paths is erased only if all of those paths are given.
func (h *Hidden) Erase(paths []string) (manifest.Totals, error) {
	spared := h.sparedBy(paths)
	going := make([]hiddenCopy, 0, len(paths))
	for _, p := range paths {
		if c, found := h.files[p]; found && !spared[p] {
			going = append(going, c)
		}
	}

	var freed manifest.Totals
	for folder, copies := range byFolder(going, func(c hiddenCopy) string { return c.Folder }) {
		erased, err := h.eraseIn(folder, copies)
		if err != nil {
			return freed, err
		}
		if err := h.store.Forget(h.intent.Dataset, erased); err != nil {
			return freed, err
		}
		h.intent.erased = append(h.intent.erased, erased...)
		for _, c := range erased {
			freed.Add(c.Totals())
			delete(h.files, c.Path)
		}
	}
	return freed, nil
}

// sparedBy returns every path of each file in place that must stay because one of its paths is not in going.
func (h *Hidden) sparedBy(going []string) map[string]bool {
	goes := map[string]bool{}
	for _, p := range going {
		goes[p] = true
	}

	spared := map[string]bool{}
	for _, file := range h.inPlace {
		if slices.ContainsFunc(file.paths, func(p string) bool { return !goes[p] }) {
			for _, p := range file.paths {
				spared[p] = true
			}
		}
	}
	return spared
}

// eraseIn removes hidden files that have the same [Place.Folder], and returns the copies that it removed.
func (h *Hidden) eraseIn(folder string, copies []hiddenCopy) ([]Copy, error) {
	files := h.store.filesIn(h.intent.Dataset, folder)
	defer files.Close()

	erased := make([]Copy, 0, len(copies))
	paths := make([]string, 0, len(copies))
	var bytes int64
	for _, c := range copies {
		hidden := h.intent.hiddenPath(c.Path)
		if !c.Managed() && c.Kind != manifest.Folder {
			file := h.inPlace[files.Location(c.Path)]
			if !file.erased && !isUntouched(files, hidden, c.checkedStamp) {
				h.Changed = append(h.Changed, c.Copy)
				continue
			}
			file.erased = true
		}
		erased = append(erased, c.Copy)
		paths = append(paths, hidden)
		bytes += c.Size
	}
	if bytes < parallelEraseBytes {
		return erased, files.Remove(paths...)
	}
	return erased, h.removeInParallel(folder, paths)
}

// A file system takes time to free the blocks of a file, and can work on several files at once. So eraseWorkers
// goroutines share the removal of files that total at least parallelEraseBytes.
const (
	eraseWorkers       = 4
	parallelEraseBytes = 64 << 20
)

func (h *Hidden) removeInParallel(folder string, paths []string) error {
	var workers errgroup.Group
	shareLen := (len(paths) + eraseWorkers - 1) / eraseWorkers
	for share := range slices.Chunk(paths, shareLen) {
		workers.Go(func() error { return h.store.filesIn(h.intent.Dataset, folder).Remove(share...) })
	}
	return workers.Wait()
}

// isUntouched reports whether a file has kept its stamp, and no program has it open for writing.
func isUntouched(files pool.Files, path string, stamp disk.Stamp) bool {
	file, err := files.Open(path, func(found disk.Stamp) bool {
		return found.SameSizeAndTime(stamp) && found.ChangeTime == stamp.ChangeTime
	})
	if err != nil {
		return false
	}
	defer file.Close()
	return !isBeingWritten(file)
}

// Close puts back the copies that were not erased. If that fails, [Store.Recover] tries again.
func (h *Hidden) Close() error {
	defer h.store.unfinished.end(h.intent.Token)

	if err := h.store.putBack(h.intent); err != nil {
		h.store.site.NeedsRecovery()
		return fmt.Errorf("files that were hidden for the deletion cannot be put back yet: %w", err)
	}
	h.store.removeEmptiedFolders(h.intent.Dataset, h.intent.erased)
	return nil
}

// removeEmptiedFolders removes the folders of a replica that have lost their last file. It ignores failures, since an
// empty folder does no harm.
func (s *Store) removeEmptiedFolders(name catalog.Name, erased []Copy) {
	folders := map[string]bool{}
	for _, c := range erased {
		if !c.Managed() {
			continue
		}
		if c.Kind == manifest.Folder {
			folders[c.Path] = true
		}
		for dir := path.Dir(c.Path); dir != "." && !folders[dir]; dir = path.Dir(dir) {
			folders[dir] = true
		}
	}

	deepestFirst := slices.Sorted(maps.Keys(folders))
	slices.Reverse(deepestFirst)
	_ = s.replica(name).Remove(deepestFirst...)
}

// Forget durably stops counting some copies, and leaves their files alone.
func (s *Store) Forget(name catalog.Name, gone []Copy) error {
	if len(gone) == 0 {
		return nil
	}
	err := s.db.Commit(func(tx *kv.Tx) error {
		current, err := scanCopies(s.db, name, pathsOf(gone))
		if err != nil {
			return err
		}
		if err := removeCurrentCopies(tx, name, gone, current); err != nil {
			return err
		}
		return catalogdb.Invalidate(tx, name)
	})

	pages := map[chunk.Hash]bool{}
	for _, c := range gone {
		pages[c.Page] = true
	}
	s.site.Changed(name, slices.Collect(maps.Keys(pages))...)
	return err
}
