package replica

import (
	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// indexed has one row once the content index and inPlaceFolders cover all the holdings. The first release did not keep
// those tables complete.
var indexed = kv.Table[bool]("holdings-indexed")

// upgradeBatch is how many files are indexed in one transaction.
const upgradeBatch = 8192

// Upgrade indexes the holdings that the first release recorded, unless that has been done. It must be called before any
// other method. If it is interrupted, the next call starts again.
func (s *Store) Upgrade() error {
	if _, done, err := indexed.Get(s.db, "all"); done || err != nil {
		return err
	}

	held, err := kv.Collect(s.HeldNames())
	if err != nil {
		return err
	}
	for _, name := range held {
		if err := s.indexDataset(name); err != nil {
			return err
		}
	}

	registers, err := kv.Collect(s.Registers())
	if err != nil {
		return err
	}
	for _, register := range registers {
		if err := s.indexRegister(register.Dataset); err != nil {
			return err
		}
	}
	return indexed.Save(s.db, "all", true)
}

// An indexer gathers rows for the content index, and writes them in batches.
type indexer struct {
	db     *kv.DB
	hashes []chunk.Hash
	places []location
}

func (x *indexer) add(hash chunk.Hash, at location) error {
	x.hashes = append(x.hashes, hash)
	x.places = append(x.places, at)
	if len(x.hashes) < upgradeBatch {
		return nil
	}
	return x.flush()
}

func (x *indexer) flush() error {
	hashes := x.hashes
	places := x.places
	x.hashes = nil
	x.places = nil

	return x.db.Update(func(tx *kv.Tx) error {
		for i, hash := range hashes {
			if err := indexContent(tx, hash, places[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

// indexDataset adds a dataset's copies and bad copies to the content index, and counts its files in each folder.
func (s *Store) indexDataset(name catalog.Name) error {
	x := &indexer{db: s.db}
	counts := folderCounts{}
	for row, err := range copies.Scan(s.db, catalogdb.FolderOf(name)) {
		if err != nil {
			return err
		}
		counts.add(row.Value.Place, 1)
		if err := x.add(row.Value.Entry.Hash, location{Dataset: name, Path: row.Key}); err != nil {
			return err
		}
	}
	for bad, err := range badCopies.Values(s.db, catalogdb.FolderOf(name)) {
		if err != nil {
			return err
		}
		if err := x.add(bad.Hash, location{Dataset: name, Path: bad.Path}); err != nil {
			return err
		}
	}
	if err := x.flush(); err != nil {
		return err
	}

	return s.db.Update(func(tx *kv.Tx) error {
		for folder, files := range counts {
			inPlaceFolders.Put(tx, folderKey(name, folder), inPlaceFolder{Folder: folder, Files: files})
		}
		return nil
	})
}

func (s *Store) indexRegister(name catalog.Name) error {
	x := &indexer{db: s.db}
	for file, err := range s.RegisteredFiles(name) {
		if err != nil {
			return err
		}
		if err := x.add(file.Entry.Hash, location{Dataset: name, Path: file.Entry.Path}); err != nil {
			return err
		}
	}
	return x.flush()
}
