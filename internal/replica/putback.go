package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A restorer puts back the hidden files of one place.
type restorer struct {
	store  *Store
	intent *hideIntent
	files  pool.Files
}

func (r restorer) hiddenPath(file hiddenFile) string { return hiddenPath(file.Path, r.intent.Token) }

func (r restorer) run(all []hiddenFile, erased map[string]bool) error {
	hiddenFolders := map[string]bool{}
	var stillHidden []hiddenFile
	var gone []Copy
	for _, file := range all {
		hiddenFolders[path.Dir(r.hiddenPath(file))] = true
		if erased[file.Path] {
			continue
		}

		_, err := r.files.Stat(r.hiddenPath(file))
		if err == nil {
			stillHidden = append(stillHidden, file)
			continue
		}
		if !isAbsent(err) {
			return err
		}
		held, wasErased, err := r.findErased(file)
		if err != nil {
			return err
		}
		if wasErased {
			gone = append(gone, held)
		}
	}

	if err := r.moveBack(stillHidden); err != nil {
		return err
	}
	if err := r.store.Forget(r.intent.Dataset, gone); err != nil {
		return err
	}
	// The hidden folders go last. Until then they show that the disk is mounted.
	return r.files.Remove(slices.Collect(maps.Keys(hiddenFolders))...)
}

// findErased looks for a file that is not in its hidden folder. It returns the copy if that was erased and still counts.
func (r restorer) findErased(file hiddenFile) (held Copy, wasErased bool, err error) {
	_, err = r.files.Stat(file.Path)
	if !isAbsent(err) {
		return held, false, err
	}

	held, counts, err := r.store.Copy(r.intent.Dataset, file.Path)
	if err != nil {
		return held, false, err
	}
	counts = counts && held.Hash == file.Hash && held.Folder == file.Folder

	if r.files.HasFolder(path.Dir(r.hiddenPath(file))) {
		return held, counts, nil
	}
	// Without the hidden folder, either the deletion is complete or the disk is not mounted.
	if counts || !r.store.HasHeld(r.intent.Dataset) {
		return held, false, r.files.Online()
	}
	return held, false, nil
}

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

// keepBeside deals with a hidden file whose name has been taken meanwhile. Unless the newcomer is the same content, the
// hidden file gets a visible name beside it.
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

// besidePath returns a name for a file that cannot have its own back. The result is short enough for any file system.
func besidePath(filePath string, token Token) string {
	const maxStem = 200
	stem := path.Base(filePath)
	if len(stem) > maxStem {
		stem = contentKey(chunk.Sum([]byte(stem)))
	}
	return path.Join(path.Dir(filePath), stem+".ferry-"+token.String()[:8])
}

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
	digest, err := r.store.cargo.Digest(context.Background(), chunk.Digester{}, file, size)
	return err == nil && digest.Hash == hash
}
