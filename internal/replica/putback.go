package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A restorer puts back the files of one intent that have the same [Place.Folder].
type restorer struct {
	store  *Store
	intent *hideIntent
	files  pool.Files
}

func (r restorer) hiddenPath(file hiddenFile) string { return r.intent.hiddenPath(file.Path) }

// A searchResult says what has become of the files that a deletion meant to hide in one place.
type searchResult struct {
	// hiddenFolders has the hidden folders that exist.
	hiddenFolders map[string]bool
	// offline is the result of [pool.Files.Online].
	offline error

	// stillHidden has the files that were found under their hidden names.
	stillHidden []hiddenFile
	// erased has the copies whose files were erased, but whose rows a crash has left in the holdings.
	erased []Copy
	// stranded has the files that may be hidden in a folder which has been unmounted or renamed.
	stranded []hiddenFile
}

// run puts back the files that are still hidden, and stops counting the files that were erased. It skips the paths in
// erased, which are known to be dealt with.
func (r restorer) run(all []hiddenFile, erased map[string]bool) (searchResult, error) {
	found := searchResult{hiddenFolders: r.findHiddenFolders(all), offline: r.files.Online()}
	for _, file := range all {
		if erased[file.Path] {
			continue
		}
		if err := r.lookFor(file, &found); err != nil {
			return found, err
		}
	}
	// If the disk was away for part of the search, a file that was not found must not be taken for erased.
	if !maps.Equal(found.hiddenFolders, r.findHiddenFolders(all)) {
		return found, fmt.Errorf("%s came or went while its files were looked for", r.files.Location("."))
	}

	if err := r.moveBack(found.stillHidden); err != nil {
		return found, err
	}
	return found, r.store.Forget(r.intent.Dataset, found.erased)
}

// findHiddenFolders returns the hidden folders of some files that exist now.
func (r restorer) findHiddenFolders(all []hiddenFile) map[string]bool {
	folders := map[string]bool{}
	seen := map[string]bool{}
	for _, file := range all {
		parent, _ := path.Split(file.Path)
		if !seen[parent] {
			seen[parent] = true
			folders[hiddenFolder(file.Path, r.intent.Token)] = true
		}
	}
	maps.DeleteFunc(folders, func(folder string, _ bool) bool { return !r.hasHiddenFolder(folder) })
	return folders
}

// hasHiddenFolder reports whether a hidden folder exists or, if the files were hidden flat, its placeholder.
func (r restorer) hasHiddenFolder(folder string) bool {
	if !r.intent.Flat {
		return r.files.HasFolder(folder)
	}
	_, err := r.files.Stat(folder)
	return err == nil
}

// lookFor finds out what has become of one file, and adds the file to the right list of the result. It adds nothing if
// the file is under its own name, or was deleted completely.
func (r restorer) lookFor(file hiddenFile, found *searchResult) error {
	_, err := r.files.Stat(r.hiddenPath(file))
	if err == nil {
		found.stillHidden = append(found.stillHidden, file)
	}
	if !isAbsent(err) {
		return err
	}
	if _, err := r.files.Stat(file.Path); !isAbsent(err) {
		return err
	}

	held, counts, err := r.store.Copy(r.intent.Dataset, file.Path)
	if err != nil {
		return err
	}
	counts = counts && held.Hash == file.Hash && held.Folder == file.Folder
	if found.hiddenFolders[hiddenFolder(file.Path, r.intent.Token)] {
		if counts {
			found.erased = append(found.erased, held)
		}
		return nil
	}

	// Without the hidden folder, either the deletion is complete or the folder is out of reach. A complete deletion
	// has removed the file's rows, so a file that the site still expects is out of reach. That can happen in the pool
	// too, where someone may have renamed a folder.
	databaseIsNew := !r.store.HasHeld(r.intent.Dataset)
	inOfflinePool := file.Folder == "" && found.offline != nil
	if inOfflinePool && (counts || databaseIsNew) {
		return found.offline
	}

	expected, err := r.store.expects(r.intent.Dataset, file)
	placeIsAway := found.offline != nil || !r.files.HasFolder(".")
	if expected || placeIsAway && (databaseIsNew || r.intent.Stranded) {
		found.stranded = append(found.stranded, file)
	}
	return err
}

// expects reports whether the site counts a file, or would count the file again if it came back.
func (s *Store) expects(name catalog.Name, file hiddenFile) (bool, error) {
	bad, isBad, err := s.BadCopy(name, file.Path)
	if err != nil {
		return false, err
	}
	if isBad && bad.Hash == file.Hash && bad.Place.Folder == file.Folder {
		return true, nil
	}

	places, err := placesAt(s.db, location{Dataset: name, Path: file.Path}, file.Hash)
	return slices.ContainsFunc(places, func(p Place) bool { return p.Folder == file.Folder }), err
}

// moveBack gives hidden files their names again. It goes on after a file that fails.
func (r restorer) moveBack(hidden []hiddenFile) error {
	if len(hidden) == 0 {
		return nil
	}
	moves := make([]pool.Move, len(hidden))
	for i, file := range hidden {
		moves[i] = pool.Move{From: r.hiddenPath(file), To: file.Path}
	}

	each, err := r.files.Move(moves)
	if err != nil {
		return err
	}
	var failure error
	for i, err := range each {
		if errors.Is(err, fs.ErrExist) {
			err = r.keepBeside(hidden[i])
		}
		if err != nil {
			failure = fmt.Errorf("put back %s: %w", r.files.Location(hidden[i].Path), disk.Cause(err))
		}
	}
	return failure
}

// keepBeside handles a hidden file whose name another file has taken. If both files have the published content, it
// removes the hidden file. Otherwise it gives the hidden file a visible name beside the new file.
func (r restorer) keepBeside(file hiddenFile) error {
	if r.hasContent(file.Path, file.Hash) && r.hasContent(r.hiddenPath(file), file.Hash) {
		if err := r.files.Sync(file.Path); err != nil {
			return err
		}
		return r.files.Remove(r.hiddenPath(file))
	}

	beside := besidePath(file.Path, r.intent.Token)
	each, err := r.files.Move([]pool.Move{{From: r.hiddenPath(file), To: beside}})
	if err != nil {
		return err
	}
	if each[0] == nil {
		r.store.log.Warn("a new file took the name of a file that was to be deleted; both are kept",
			"new", r.files.Location(file.Path), "old", r.files.Location(beside))
	}
	return each[0]
}

// besidePath returns a visible path for a hidden file whose own path is taken.
func besidePath(filePath string, token Token) string {
	return path.Join(path.Dir(filePath), shortName(filePath)+".ferry-"+token.String()[:8])
}

// shortName returns a file's base name, for use as part of a longer name. If the longer name could be too long for some
// file system, it returns a hash of the base name instead.
func shortName(filePath string) string {
	const maxStem = 200
	stem := path.Base(filePath)
	if len(stem) > maxStem {
		return contentKey(chunk.Sum([]byte(stem)))
	}
	return stem
}

// hasContent reads the file at a path, and reports whether it has a hash.
func (r restorer) hasContent(path string, hash chunk.Hash) bool {
	var size int64
	file, err := r.files.Open(path, func(found disk.Stamp) bool {
		size = found.Size
		return true
	})
	if err != nil {
		return false
	}
	defer file.Close()

	if size == 0 {
		return hash == manifest.Empty
	}
	digest, err := r.store.content.Digest(context.Background(), chunk.Digester{}, file, size)
	return err == nil && digest.Hash == hash
}
