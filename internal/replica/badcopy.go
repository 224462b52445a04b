package replica

import (
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// badCopies has a row for each damaged copy, by dataset and path. The row stays until the path has a good copy again.
var badCopies = kv.Table[BadCopy]("flaw")

// A Damage is what is wrong with a copy.
type Damage string

// The kinds of damage.
const (
	// Missing means that the file is gone, although its disk is mounted.
	Missing Damage = "missing"
	// Changed means that some program has written to the file, or has replaced it.
	Changed Damage = "changed"
	// Rotten means that the file's bytes are wrong, although its size and time have not changed.
	Rotten Damage = "rotten"
)

// A BadCopy is a copy that has stopped counting because it is damaged. Hash and Place describe the copy as it was.
type BadCopy struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Path    string       `cbor:"2,keyasint"`
	Hash    chunk.Hash   `cbor:"3,keyasint"`
	Place   Place        `cbor:"4,keyasint"`
	Damage  Damage       `cbor:"5,keyasint"`
	// Found is the stamp of the damaged file. It is zero if the file is missing.
	Found disk.Stamp `cbor:"6,keyasint"`
	// Consent is set once the site's admin has asked for a repair.
	Consent bool `cbor:"7,keyasint,omitempty"`
	// Hashed is set if the file was read while it had the stamp Found, so that reading it again would show nothing new.
	Hashed bool `cbor:"8,keyasint,omitempty"`
}

func newBadCopy(name catalog.Name, held Copy) BadCopy {
	return BadCopy{Dataset: name, Path: held.Path, Hash: held.Hash, Place: held.Place}
}

// RepairDue reports whether ferry should now fetch a good copy to replace this bad copy. Rot is repaired automatically.
// Other damage waits for the admin's consent, because someone may have meant to change or delete the file.
func (b BadCopy) RepairDue() bool { return b.Place.Managed() && (b.Consent || b.Damage == Rotten) }

// A damagedCopy is a copy with the damage that has just been found in it.
type damagedCopy struct {
	held Copy
	bad  BadCopy
}

// isKnownAt reports whether the database still has a sound or damaged copy with the given path and place. If not, the
// copy has been deleted or replaced since the caller examined it, and the caller's finding is out of date.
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

	gone := bareCopy(bad.Path, bad.Hash, bad.Place)
	if err := removeCopies(tx, bad.Dataset, gone); err != nil {
		return false, err
	}
	return true, putBad(tx, bad)
}

// putBad stores the row of a bad copy. The caller has made sure that the copy no longer counts.
func putBad(tx *kv.Tx, bad BadCopy) error {
	badCopies.Put(tx, rowKey(bad.Dataset, bad.Path), bad)
	return catalogdb.NoteBadCopy(tx, bad.Dataset)
}

// markBad records damage that has just been found, and tells the site.
func (s *Store) markBad(held Copy, bad BadCopy) error {
	return s.markAllBad([]damagedCopy{{held, bad}})
}

// markAllBad is markBad for several copies of one dataset. It ignores a file that is missing only because a deletion
// has hidden it.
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

// clearBad forgets a dataset's bad managed copies. It is for a replica that the site no longer wants.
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

// BadCopies yields the bad copies of a dataset in order of path, or the bad copies of all datasets if the name is
// empty. Along the way it forgets each bad copy whose path the dataset no longer lists.
func (s *Store) BadCopies(name catalog.Name) iter.Seq2[BadCopy, error] {
	folder := ""
	if name != "" {
		folder = catalogdb.FolderOf(name)
	}

	return func(yield func(BadCopy, error) bool) {
		for bad, err := range badCopies.Values(s.db, folder) {
			forgotten := false
			if err == nil {
				forgotten, err = s.forgetIfUnlisted(bad)
			}
			if forgotten {
				continue
			}
			if !yield(bad, err) {
				return
			}
		}
	}
}

// forgetIfUnlisted removes the row of a bad copy if the dataset no longer lists its path, and reports whether it did.
func (s *Store) forgetIfUnlisted(bad BadCopy) (forgotten bool, _ error) {
	_, listed, err := s.catalog.Lookup(bad.Dataset, bad.Path)
	if err != nil || listed {
		return false, err
	}
	err = s.db.Update(func(tx *kv.Tx) error {
		badCopies.Delete(tx, rowKey(bad.Dataset, bad.Path))
		return nil
	})
	return err == nil, err
}
