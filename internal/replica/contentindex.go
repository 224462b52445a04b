package replica

import (
	"encoding/hex"
	"path"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// These tables are the content index, which maps a hash to the locations that have held that content. A row may be out
// of date, so a caller must check the copy that the row points to. Most content has only one location, and then costs
// one row.
var (
	// contents has the latest location of each content.
	contents = kv.Table[location]("content")
	// moreContents has the earlier locations and the registered files, by hash and file name.
	moreContents = kv.Table[location]("more-content")
)

// A location names a copy or a registered file.
type location struct {
	_       struct{} `cbor:",toarray"`
	Dataset catalog.Name
	Path    string
}

// contentKey shortens a hash for use in a key. A collision is harmless, since callers check the copy.
func contentKey(hash chunk.Hash) string { return hex.EncodeToString(hash[:12]) }

// contentNameKey returns the folder of moreContents for the files that have a hash and the same base name as a path.
// The name is part of the key because two datasets can share a physical file only under one name, apart from letter
// case.
func contentNameKey(hash chunk.Hash, filePath string) string {
	name := chunk.Sum([]byte(strings.ToLower(path.Base(filePath))))
	return contentKey(hash) + "/" + hex.EncodeToString(name[:6])
}

// key returns the location's key in moreContents.
func (l location) key(hash chunk.Hash) string {
	locationHash := chunk.Sum([]byte(string(l.Dataset) + "\x00" + l.Path))
	return contentNameKey(hash, l.Path) + "/" + contentKey(locationHash)
}

// indexContent records that a location holds the content with a hash.
func indexContent(tx *kv.Tx, hash chunk.Hash, at location) error {
	last, found, err := contents.Get(tx, contentKey(hash))
	if err != nil || last == at {
		return err
	}
	if found {
		moreContents.Put(tx, last.key(hash), last)
	}
	contents.Put(tx, contentKey(hash), at)
	return nil
}

// FindContent returns the dataset and path at which this site last stored the content with a hash. The copy may be gone
// by now.
func (s *Store) FindContent(hash chunk.Hash) (name catalog.Name, path string, found bool, err error) {
	last, found, err := contents.Get(s.db, contentKey(hash))
	return last.Dataset, last.Path, found, err
}

// soleLocations returns, for each file, the only location that has ever had the file's content. It returns the zero
// location for content that has been in several locations, or in none.
func (s *Store) soleLocations(files []Copy) ([]location, error) {
	keys := make([]string, len(files))
	for i, file := range files {
		keys[i] = contentKey(file.Hash)
	}

	// A location moves from contents to moreContents, so reading the tables in that order cannot miss it.
	sole := make([]location, len(files))
	err := seekEach(s.db, contents, "", keys, func(i int, row kv.Row[location]) {
		if row.Key == keys[i] {
			sole[i] = row.Value
		}
	})
	if err != nil {
		return nil, err
	}

	err = seekEach(s.db, moreContents, "", keys, func(i int, row kv.Row[location]) {
		if strings.HasPrefix(row.Key, keys[i]) {
			sole[i] = location{}
		}
	})
	return sole, err
}

// locationsOf returns the locations that have held a content under the same base name as filePath. The result may have
// duplicates.
func (s *Store) locationsOf(hash chunk.Hash, filePath string) ([]location, error) {
	var all []location
	folder := contentNameKey(hash, filePath)

	last, found, err := contents.Get(s.db, contentKey(hash))
	if err != nil {
		return nil, err
	}
	if found && contentNameKey(hash, last.Path) == folder {
		all = append(all, last)
	}

	for row, err := range moreContents.From(s.db, folder, "") {
		if err != nil {
			return nil, err
		}
		all = append(all, row.Value)
	}
	return all, nil
}
