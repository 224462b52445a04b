package replica

import (
	"iter"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// badCopies has a row, by dataset and path, until a good copy is at the path again.
var badCopies = kv.Table[BadCopy]("flaw")

// A Damage is what is wrong with a copy.
type Damage string

// The kinds of damage.
const (
	Missing Damage = "missing"
	// Changed is a file that something has written to.
	Changed Damage = "changed"
	// Rotten is a file whose bytes differ, though its size and time are as they were.
	Rotten Damage = "rotten"
)

// A BadCopy is a copy that has stopped counting.
type BadCopy struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Path    string       `cbor:"2,keyasint"`
	Hash    chunk.Hash   `cbor:"3,keyasint"`
	Place   Place        `cbor:"4,keyasint"`
	Damage  Damage       `cbor:"5,keyasint"`
	// Found is the stamp of the file that is there now.
	Found disk.Stamp `cbor:"6,keyasint"`
	// Consent is set once the site's admin has asked for a repair.
	Consent bool `cbor:"7,keyasint,omitempty"`
}

func newBadCopy(name catalog.Name, held Copy) BadCopy {
	return BadCopy{Dataset: name, Path: held.Path, Hash: held.Hash, Place: held.Place}
}

// Due reports whether a good copy is to replace this one. Rot is repaired unasked. Other damage waits for consent,
// because someone may have meant to change or delete the file.
func (b BadCopy) Due() bool { return b.Place.Managed() && (b.Consent || b.Damage == Rotten) }

// recordBad stops counting a copy and records why, unless another copy has taken its place.
func (s *Store) recordBad(bad BadCopy) error {
	return s.db.Update(func(tx *kv.Tx) error {
		held, found, err := readCopy(tx, bad.Dataset, bad.Path)
		if err != nil {
			return err
		}
		if found && held.Place != bad.Place {
			return nil
		}

		if err := removeCopies(tx, bad.Dataset, held); err != nil {
			return err
		}
		badCopies.Put(tx, rowKey(bad.Dataset, bad.Path), bad)
		return catalogdb.NoteBadCopy(tx, bad.Dataset)
	})
}

// markBad is recordBad for damage that has just been found. It also tells the site.
func (s *Store) markBad(held Copy, bad BadCopy) error {
	if err := s.recordBad(bad); err != nil {
		return err
	}

	s.log.Warn("a file no longer counts as a copy", "dataset", bad.Dataset, "path", bad.Path, "reason", bad.Damage)
	s.site.Changed(bad.Dataset, held.Page)
	s.site.Lost(bad)
	return nil
}

// AllowRepair records that the site's admin wants a good copy to replace a bad one.
func (s *Store) AllowRepair(bad BadCopy) error {
	bad.Consent = true
	return s.recordBad(bad)
}

// clearBad forgets the bad copies in a replica that is no longer wanted.
func (s *Store) clearBad(name catalog.Name) error {
	all, err := kv.Collect(s.BadCopies(name))
	if err != nil {
		return err
	}
	return s.db.Commit(func(tx *kv.Tx) error {
		for _, bad := range all {
			if bad.Place.Managed() {
				badCopies.Delete(tx, rowKey(name, bad.Path))
			}
		}
		return nil
	})
}

// BadCopy returns the bad copy at a path, if there is one.
func (s *Store) BadCopy(name catalog.Name, path string) (BadCopy, bool, error) {
	return badCopies.Get(s.db, rowKey(name, path))
}

// BadCopies yields the bad copies of a dataset by path, or those of all datasets if the name is empty. It forgets a bad
// copy whose path has left its dataset.
func (s *Store) BadCopies(name catalog.Name) iter.Seq2[BadCopy, error] {
	folder := ""
	if name != "" {
		folder = catalogdb.FolderOf(name)
	}

	return func(yield func(BadCopy, error) bool) {
		for bad, err := range badCopies.Values(s.db, folder) {
			listed := false
			if err == nil {
				_, listed, err = s.catalog.Lookup(bad.Dataset, bad.Path)
			}
			if err == nil && !listed {
				err = s.db.Update(func(tx *kv.Tx) error {
					badCopies.Delete(tx, rowKey(bad.Dataset, bad.Path))
					return nil
				})
			}
			if (listed || err != nil) && !yield(bad, err) {
				return
			}
		}
	}
}
