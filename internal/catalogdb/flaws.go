package catalogdb

import (
	"cmp"
	"iter"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// flaws has a folder for each dataset, and a row for each path until a good copy is there again.
var flaws = kv.Table[Flaw]("flaw")

// A Damage is what is wrong with a copy.
type Damage string

// The kinds of damage.
const (
	Missing Damage = "missing"
	// Changed is a file that something has written to, and Rotten one that differs though its size and time are
	// as they were.
	Changed Damage = "changed"
	Rotten  Damage = "rotten"
)

// A Flaw is a copy that has stopped counting.
type Flaw struct {
	Dataset Name       `cbor:"1,keyasint"`
	Path    string     `cbor:"2,keyasint"`
	Hash    chunk.Hash `cbor:"3,keyasint"`
	Place   Place      `cbor:"4,keyasint"`
	Damage  Damage     `cbor:"5,keyasint"`
	// Found is the stamp of what is there now.
	Found disk.Stamp `cbor:"6,keyasint"`
	// Consent is set once the site's admin has asked for it to be mended.
	Consent bool `cbor:"7,keyasint,omitempty"`
}

// Due reports whether a good copy is to take its place. Someone may have meant to change or delete a file, and
// nobody means it to rot.
func (f Flaw) Due() bool { return f.Mendable() && (f.Consent || f.Damage == Rotten) }

// Mendable reports whether the copy was ferry's own, as opposed to a file that was published or adopted in place.
func (f Flaw) Mendable() bool { return f.Place.Folder == "" }

// Condemn stops counting a copy, unless another has taken its place, and notes why. Whatever wants the
// dataset then looks at all of it again.
func (c *Catalog) Condemn(f Flaw) error {
	folder, changes := folderOf(f.Dataset)+"/", tallies{}
	return c.db.Update(func(tx *kv.Tx) error {
		row, found, err := copies.Get(tx, folder+f.Path)
		if err != nil || found && row.Place != f.Place {
			return err
		} else if found {
			copies.Delete(tx, folder+f.Path)
			changes.remove(row.item())
		}
		flaws.Put(tx, folder+f.Path, f)
		return cmp.Or(changes.apply(tx, heldPages, folder), restock(tx, f.Dataset, func(s *Stock) { s.Replica -= row.rooted(row.Entry.Size) }), beat(tx, f.Dataset, func(p *pulse) { p.Flawed = true; p.upset() }))
	})
}

// Pardon forgets those of some flaws that are in the replica, once that is no longer wanted.
func (c *Catalog) Pardon(some []Flaw) error {
	return c.db.Commit(func(tx *kv.Tx) error {
		for _, f := range some {
			if f.Mendable() {
				flaws.Delete(tx, folderOf(f.Dataset)+"/"+f.Path)
			}
		}
		return nil
	})
}

// Flaw returns the one at a path.
func (c *Catalog) Flaw(name Name, path string) (Flaw, bool, error) {
	return flaws.Get(c.db, folderOf(name)+"/"+path)
}

// Flaws yields those of a dataset by path, or of all if the name is empty. It forgets any whose path has left
// its dataset.
func (c *Catalog) Flaws(name Name) iter.Seq2[Flaw, error] {
	return func(yield func(Flaw, error) bool) {
		folder := ""
		if name != "" {
			folder = folderOf(name)
		}
		for f, err := range flaws.Values(c.db, folder) {
			live := false
			if err == nil {
				_, live, err = c.Lookup(f.Dataset, f.Path)
			}
			if err == nil && !live {
				err = c.db.Update(func(tx *kv.Tx) error { flaws.Delete(tx, folderOf(f.Dataset)+"/"+f.Path); return nil })
			}
			if (live || err != nil) && !yield(f, err) {
				return
			}
		}
	}
}
