package replica

import (
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

var asides = kv.Table[Aside]("aside") // by dataset and hash

// An Aside is a file that has left its path, because it was replaced, withdrawn or repaired, and whose content this
// site still has. The site serves asides to readers of earlier versions.
type Aside struct {
	Dataset catalog.Name `cbor:"1,keyasint"`
	Path    string       `cbor:"2,keyasint"`
	Hash    chunk.Hash   `cbor:"3,keyasint"`
	Size    int64        `cbor:"4,keyasint"`
	// Since is when the file was set aside.
	Since int64 `cbor:"5,keyasint"` // Unix milliseconds
	// Place is where the file was. A managed file has moved to the pool's aside area. A file in place has not moved.
	Place Place `cbor:"6,keyasint"`
	// Key 7 must not be reused. The first release marked a file that was being dropped with it.

	// OtherPaths are the other paths that the same content had, up to maxOtherPaths of them.
	OtherPaths []string `cbor:"8,keyasint,omitempty"`
}

const maxOtherPaths = 1000

func asideKey(name catalog.Name, hash chunk.Hash) string { return rowKey(name, hash.String()) }

// putAside records a copy as set aside, and updates the disk usage. All files of a dataset with the same content share
// one row. An empty file gets no row.
func putAside(tx *kv.Tx, name catalog.Name, c Copy) error {
	if c.Size == 0 {
		return nil
	}
	old, found, err := asides.Get(tx, asideKey(name, c.Hash))
	if err != nil {
		return err
	}

	row := Aside{Dataset: name, Path: c.Path, Hash: c.Hash, Size: c.Size, Since: time.Now().UnixMilli(), Place: c.Place}
	// The user may delete a file in place at any time, so a row that points to a managed file keeps pointing there.
	if found && old.Place.Managed() && !c.Managed() {
		row.Path = old.Path
		row.Place = old.Place
	}
	row.OtherPaths = old.OtherPaths
	for _, path := range []string{old.Path, c.Path} {
		isNew := path != "" && path != row.Path && !slices.Contains(row.OtherPaths, path)
		if isNew && len(row.OtherPaths) < maxOtherPaths {
			row.OtherPaths = append(row.OtherPaths, path)
		}
	}

	asides.Put(tx, asideKey(name, c.Hash), row)
	return changeUsage(tx, name, func(u *DiskUsage) {
		u.Aside += row.Place.pooledBytes(c.Size) - old.Place.pooledBytes(old.Size)
	})
}

// noteAside records that copies are about to be set aside. It does not sync: the pool syncs the database, through
// BeforeSetAside, before it moves a file.
func (s *Store) noteAside(name catalog.Name, leaving ...Copy) error {
	return s.db.Update(func(tx *kv.Tx) error {
		for _, c := range leaving {
			if err := putAside(tx, name, c); err != nil {
				return err
			}
		}
		return nil
	})
}

// ForgetAsides removes the rows of files that are no longer aside.
func (s *Store) ForgetAsides(gone []Aside) error {
	defer func() {
		for _, a := range gone {
			s.site.Changed(a.Dataset)
		}
	}()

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

// Aside returns the aside of a dataset that has a hash, if there is one.
func (s *Store) Aside(name catalog.Name, hash chunk.Hash) (Aside, bool, error) {
	return asides.Get(s.db, asideKey(name, hash))
}

// Asides yields the asides of the datasets that match a pattern. It skips an aside whose file cannot be opened now.
func (s *Store) Asides(pattern catalog.Pattern) iter.Seq2[Aside, error] {
	return func(yield func(Aside, error) bool) {
		for a, err := range s.AsideRows(pattern) {
			if err != nil {
				yield(a, err)
				return
			}
			exists, _ := s.HasAside(a) // A file that cannot be read now is left out.
			if exists && !yield(a, nil) {
				return
			}
		}
	}
}

// HasAside reports whether an aside's file still exists unchanged. For a managed file, it fails if it cannot tell, as
// when the pool is offline.
func (s *Store) HasAside(a Aside) (bool, error) {
	r := s.Reader(a.Dataset)
	defer r.Close()

	file, err := r.openAside(a)
	switch {
	case err == nil:
		return true, file.Close()
	case !a.Place.Managed():
		return false, nil
	case isAbsent(err), errors.Is(err, pool.ErrChanged):
		return false, s.replica(a.Dataset).Aside().Online()
	default:
		return false, err
	}
}

// AsideLocation returns where a file that has been set aside lies.
func (s *Store) AsideLocation(a Aside) string {
	if a.Place.Managed() {
		return s.replica(a.Dataset).Aside().Location(a.Hash.String())
	}
	return s.filesIn(a.Dataset, a.Place.Folder).Location(a.Path)
}
