package replica

import (
	"maps"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// This file looks up the rows of many files at once. Reading rows in key order costs a fraction of what a separate
// lookup costs for each row, and with small files the lookups would take longer than the work on the files.

// maxSkippedRows is how many unwanted rows in succession seekEach reads before it starts a new scan further on.
const maxSkippedRows = 3

// seekEach finds, for each key, the first row of a table's folder at or after that key. It calls visit with the key's
// index and the row, in key order. It makes no call for a key that comes after the last row.
//
// A scan also has to pass over rows that were deleted recently, and nothing limits their number. So seekEach does not
// suit keys whose rows may have been deleted in bulk.
func seekEach[V any](db *kv.DB, table kv.Table[V], folder string, keys []string, visit func(int, kv.Row[V])) error {
	pending := make([]int, len(keys))
	for i := range pending {
		pending[i] = i
	}
	slices.SortFunc(pending, func(a, b int) int { return strings.Compare(keys[a], keys[b]) })

	for len(pending) > 0 {
		skipped := 0
		reachedEnd := true
		for row, err := range table.From(db, folder, keys[pending[0]]) {
			if err != nil {
				return err
			}

			skipped++
			for len(pending) > 0 && keys[pending[0]] <= row.Key {
				visit(pending[0], row)
				pending = pending[1:]
				skipped = 0
			}
			if len(pending) == 0 || skipped == maxSkippedRows {
				reachedEnd = false
				break
			}
		}
		if reachedEnd {
			break
		}
	}
	return nil
}

// copiesByPath has some of a dataset's copies, as they were in the database when they were read.
type copiesByPath map[string]*Copy

// scanCopies returns the copies at some paths. It uses [seekEach], so it is fast only if most of the paths have a copy,
// or if the dataset has lost no copies.
func scanCopies(db *kv.DB, name catalog.Name, paths []string) (copiesByPath, error) {
	found := make(copiesByPath, len(paths))
	err := seekEach(db, copies, catalogdb.FolderOf(name), paths, func(i int, row kv.Row[copyRow]) {
		if row.Key == paths[i] {
			found[paths[i]] = new(row.Value.at(paths[i]))
		}
	})
	return found, err
}

// readCopies is like scanCopies, but looks each path up separately. It suits any paths, and works in a transaction.
func readCopies(from kv.Reader, name catalog.Name, paths []string) (copiesByPath, error) {
	found := copiesByPath{}
	for _, path := range paths {
		held, exists, err := readCopy(from, name, path)
		if err != nil {
			return nil, err
		}
		if exists {
			found[path] = new(held)
		}
	}
	return found, nil
}

func pathsOf(all []Copy) []string {
	paths := make([]string, len(all))
	for i, c := range all {
		paths[i] = c.Path
	}
	return paths
}

// A ListedFile is an entry of a dataset's list of files, together with this site's copy of it.
type ListedFile struct {
	manifest.Item
	// Copy is nil if the site has nothing at the entry's path, or a file with other content.
	Copy *Copy
}

// ListFiles returns the entries of a part, in order. It is much faster than calling [Store.CopyOf] for each entry.
func (s *Store) ListFiles(name catalog.Name, part catalogdb.Part) ([]ListedFile, error) {
	heldChunks, err := s.Held(name, part.Page)
	if err != nil {
		return nil, err
	}

	// An entry that is not among the held chunks may still have a copy, which is counted for another page.
	var files []ListedFile
	var heldPaths, otherPaths []string
	for item, err := range s.catalog.Within(name, part) {
		if err != nil {
			return nil, err
		}
		files = append(files, ListedFile{Item: item})
		if heldChunks.Covers(item.Chunks) {
			heldPaths = append(heldPaths, item.Path)
		} else {
			otherPaths = append(otherPaths, item.Path)
		}
	}

	found, err := scanCopies(s.db, name, heldPaths)
	if err != nil {
		return nil, err
	}
	others, err := readCopies(s.db, name, otherPaths)
	if err != nil {
		return nil, err
	}
	maps.Copy(found, others)

	for i, file := range files {
		if held := found[file.Path]; held != nil && held.Hash == file.Hash {
			files[i].Copy = held
		}
	}
	return files, nil
}
