package replica

import (
	"iter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

var asides = kv.Table[Aside]("aside") // by dataset and hash

// An Aside is content that has been replaced or withdrawn, and that this site still has.
type Aside struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Path    string       `cbor:"2,keyasint"`
	Hash    chunk.Hash   `cbor:"3,keyasint"`
	Size    int64        `cbor:"4,keyasint"`
	Since   int64        `cbor:"5,keyasint"` // Unix milliseconds
	// Place says whether the file was managed, in which case it has moved out of the replica.
	Place Place `cbor:"6,keyasint"`
	// Dropped is set if it is only on its way to being deleted.
	Dropped bool `cbor:"7,keyasint,omitempty"`
}

func asideKey(name catalog.Name, hash chunk.Hash) string { return rowKey(name, hash.String()) }

func putAside(tx *kv.Tx, name catalog.Name, c Copy, dropped bool) error {
	if c.Size == 0 {
		return nil
	}
	old, found, err := asides.Get(tx, asideKey(name, c.Hash))
	if err != nil {
		return err
	}
	// A file in place may be gone tomorrow, so its row does not replace the row of a managed file.
	if found && old.Place.Managed() && !c.Managed() {
		return nil
	}

	asides.Put(tx, asideKey(name, c.Hash), Aside{name, c.Path, c.Hash, c.Size, time.Now().UnixMilli(), c.Place, dropped})
	return changeUsage(tx, name, func(u *DiskUsage) {
		u.Aside += c.pooledBytes(c.Size) - old.Place.pooledBytes(old.Size)
	})
}

// noteAside records that copies are about to leave their paths. The pool has the rows synced before it moves a file.
func (s *Store) noteAside(name catalog.Name, dropped bool, leaving ...Copy) error {
	return s.db.Update(func(tx *kv.Tx) error {
		for _, c := range leaving {
			if err := putAside(tx, name, c, dropped); err != nil {
				return err
			}
		}
		return nil
	})
}

// forgetAsides removes the rows of files that are no longer aside.
func (s *Store) forgetAsides(gone []Aside) error {
	return s.db.Update(func(tx *kv.Tx) error {
		for _, a := range gone {
			old, _, err := asides.Get(tx, asideKey(a.Dataset, a.Hash))
			if err != nil {
				return err
			}
			err = changeUsage(tx, a.Dataset, func(u *DiskUsage) { u.Aside -= old.Place.pooledBytes(old.Size) })
			if err != nil {
				return err
			}
			asides.Delete(tx, asideKey(a.Dataset, a.Hash))
		}
		return nil
	})
}

// Aside returns the row of some content of a dataset, if that has been set aside.
func (s *Store) Aside(name catalog.Name, hash chunk.Hash) (Aside, bool, error) {
	return asides.Get(s.db, asideKey(name, hash))
}

// Asides yields what has been set aside of the datasets that match, and is still there.
func (s *Store) Asides(pattern catalog.Pattern) iter.Seq2[Aside, error] {
	return func(yield func(Aside, error) bool) {
		for a, err := range asides.Values(s.db, "") {
			if err == nil && (!pattern.Match(a.Dataset) || !s.hasAside(a)) {
				continue
			}
			if !yield(a, err) {
				return
			}
		}
	}
}

func (s *Store) hasAside(a Aside) bool {
	r := s.Reader(a.Dataset)
	defer r.Close()

	file, err := r.openAside(a)
	return err == nil && file.Close() == nil
}

// AsideLocation returns where a file that has been set aside lies.
func (s *Store) AsideLocation(a Aside) string {
	if a.Place.Managed() {
		return s.replica(a.Dataset).Aside().Location(a.Hash.String())
	}
	return s.filesIn(a.Dataset, a.Place.Folder).Location(a.Path)
}
