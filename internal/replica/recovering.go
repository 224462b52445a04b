package replica

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/disk"
)

// A site that has lost its database learns from its storage root which datasets it had, and then hashes their files to
// count them again. Until a dataset has been counted, the holdings do not show which files it needs. This file keeps
// those files from being replaced, set aside or deleted meanwhile. Counting only reads files, so it never waits here.

// Recovering is a dataset whose files the site has yet to count.
type Recovering struct {
	Dataset catalog.Name
	// Folders are the folders in which the site had files of the dataset in place.
	Folders []string
}

var errRecovering = errors.New("this site is still recovering a dataset that may need the files there")

// A recoveryGuard refuses changes to files that lie in the folders of recovering datasets. It reads the list of those
// datasets once, so a new guard is needed to notice that the recovery has ended. It serves one goroutine.
type recoveryGuard struct {
	store *Store
	// dataset is the dataset whose files are checked, or is empty for a plain copy. The guard does not protect a
	// dataset from its own changes: those are judged by its catalog, which needs no counting.
	dataset    catalog.Name
	recovering func() ([]Recovering, error)
	// verdicts caches the result for each folder that has been checked.
	verdicts map[subfolder]error
}

func (s *Store) newRecoveryGuard(name catalog.Name) *recoveryGuard {
	listOthers := func() ([]Recovering, error) {
		if s.recovering == nil {
			return nil, nil
		}
		all, err := s.recovering()
		return slices.DeleteFunc(all, func(r Recovering) bool { return r.Dataset == name }), err
	}
	return &recoveryGuard{
		store:      s,
		dataset:    name,
		recovering: sync.OnceValues(listOthers),
		verdicts:   map[subfolder]error{},
	}
}

// check fails if a recovering dataset may need any of the files.
func (g *recoveryGuard) check(files ...Copy) error {
	if len(files) == 0 {
		return nil
	}
	recovering, err := g.recovering()
	if err != nil || len(recovering) == 0 {
		return err
	}

	for _, file := range files {
		if err := g.checkFolderOf(file, recovering); err != nil {
			return err
		}
	}
	return nil
}

// checkFolderOf fails if the folder that contains a file can also be reached from a folder of a recovering dataset.
func (g *recoveryGuard) checkFolderOf(file Copy, recovering []Recovering) error {
	at := subfolderOf(file.Place, file.Path)
	if verdict, cached := g.verdicts[at]; cached {
		return verdict
	}

	files := g.store.filesIn(g.dataset, file.Folder)
	defer files.Close()
	info, err := files.Stat(file.Path)
	if err != nil || !info.Mode.IsRegular() {
		return nil // There is no file to lose. The next file of the folder is checked instead.
	}
	top, err := g.store.disk.Resolve(files.Location("."))
	if err != nil {
		return err
	}
	fullPath := filepath.ToSlash(filepath.Join(top, file.Path))

	var verdict error
	for _, other := range recovering {
		folders := other.Folders
		if !file.Managed() { // A file in place may lie in the other dataset's replica.
			folders = append(slices.Clip(folders), "")
		}
		showsFile := func(folder string) bool { return g.store.showsFile(other.Dataset, folder, fullPath, info.Stamp) }
		if slices.ContainsFunc(folders, showsFile) {
			verdict = fmt.Errorf("%w, %s; try again once `ferry serve` or `ferry verify` has counted its files, "+
				"which `ferry status` shows", errRecovering, other.Dataset)
			break
		}
	}
	g.verdicts[at] = verdict
	return verdict
}

// showsFile reports whether a file may be visible below one of a dataset's folders. Comparing paths would miss a folder
// that is reached through a mount. So showsFile looks below the folder for every tail of the file's path, and takes a
// file with the same size and time for the same file.
func (s *Store) showsFile(name catalog.Name, folder, fullPath string, stamp disk.Stamp) bool {
	files := s.filesIn(name, folder)
	defer files.Close()

	names := strings.Split(fullPath, "/")
	for first := 1; first < len(names); first++ {
		info, err := files.Stat(path.Join(names[first:]...))
		if err == nil && info.SameSizeAndTime(stamp) {
			return true
		}
	}
	return false
}
