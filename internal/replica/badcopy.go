package replica

import (
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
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
	// Hashed is set if the file was read while it had the stamp Found, so that reading it again would show nothing new.
	Hashed bool `cbor:"8,keyasint,omitempty"`
}

func newBadCopy(name catalog.Name, held Copy) BadCopy {
	return BadCopy{Dataset: name, Path: held.Path, Hash: held.Hash, Place: held.Place}
}

// Due reports whether a good copy is to replace this one. Rot is repaired unasked. Other damage waits for consent,
// because someone may have meant to change or delete the file.
func (b BadCopy) Due() bool { return b.Place.Managed() && (b.Consent || b.Damage == Rotten) }

// A damagedCopy is a copy with the damage that has just been found in it.
type damagedCopy struct {
	held Copy
	bad  BadCopy
}

// isKnownAt reports whether the database still has a copy at a place, sound or damaged. A finding about any other copy
// is out of date, because that copy has been deleted or replaced since it was looked at.
func isKnownAt(tx *kv.Tx, name catalog.Name, path string, place Place) (bool, error) {
	held, found, err := readCopy(tx, name, path)
	if err != nil || found {
		return found && held.Place == place, err
	}
	bad, found, err := badCopies.Get(tx, rowKey(name, path))
	return found && bad.Place == place, err
}

// recordBad stops counting a copy and records why. It reports false if the finding is out of date.
func recordBad(tx *kv.Tx, bad BadCopy) (bool, error) {
	known, err := isKnownAt(tx, bad.Dataset, bad.Path, bad.Place)
	if err != nil || !known {
		return false, err
	}

	gone := Copy{Item: manifest.Item{Entry: &manifest.Entry{Path: bad.Path}}, Place: bad.Place}
	if err := removeCopies(tx, bad.Dataset, gone); err != nil {
		return false, err
	}
	return true, putBad(tx, bad)
}

func putBad(tx *kv.Tx, bad BadCopy) error {
	badCopies.Put(tx, rowKey(bad.Dataset, bad.Path), bad)
	return catalogdb.NoteBadCopy(tx, bad.Dataset)
}

// markBad records damage that has just been found, and tells the site.
func (s *Store) markBad(held Copy, bad BadCopy) error {
	return s.markAllBad([]damagedCopy{{held, bad}})
}

// markAllBad is markBad for several copies of one dataset.
func (s *Store) markAllBad(damaged []damagedCopy) error {
	damaged = slices.DeleteFunc(slices.Clone(damaged), func(d damagedCopy) bool { return s.isOnlyHidden(d.bad) })
	if len(damaged) == 0 {
		return nil
	}

	var first BadCopy
	var lost []Copy
	err := s.db.Update(func(tx *kv.Tx) error {
		for _, d := range damaged {
			recorded, err := recordBad(tx, d.bad)
			if err != nil {
				return err
			}
			if !recorded {
				continue
			}
			if len(lost) == 0 {
				first = d.bad
			}
			lost = append(lost, d.held)
		}
		return nil
	})
	if err != nil || len(lost) == 0 {
		return err
	}

	s.log.Warn("a file no longer counts as a copy",
		"dataset", first.Dataset, "path", first.Path, "reason", first.Damage, "others", len(lost)-1)
	s.watch.scheduleRecheck(first.Dataset)
	s.site.Changed(first.Dataset, pagesOf(lost)...)
	s.site.Lost(first)
	return nil
}

// AllowRepair records that the site's admin wants good copies to replace some bad copies. It uses one transaction.
func (s *Store) AllowRepair(all ...BadCopy) error {
	return s.db.Update(func(tx *kv.Tx) error {
		for _, bad := range all {
			bad.Consent = true
			if _, err := recordBad(tx, bad); err != nil {
				return err
			}
		}
		return nil
	})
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
