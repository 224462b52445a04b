package catalogdb

import (
	"cmp"
	"encoding/hex"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

var (
	// contents leads from a hash to the copy that last had it. That may have changed since.
	contents = kv.Table[whereabouts]("content")
	asides   = kv.Table[Aside]("aside") // by dataset and hash
)

type whereabouts struct {
	_       struct{} `cbor:",toarray"`
	Dataset Name
	Path    string
}

func contentKey(hash chunk.Hash) string { return hex.EncodeToString(hash[:12]) }

// An Aside is content that has been replaced or withdrawn, and that this site still has.
type Aside struct {
	Dataset Name       `cbor:"1,keyasint"`
	Path    string     `cbor:"2,keyasint"`
	Hash    chunk.Hash `cbor:"3,keyasint"`
	Size    int64      `cbor:"4,keyasint"`
	Since   int64      `cbor:"5,keyasint"` // Unix milliseconds
	// Place has no folder if the file is the replica's, which is then moved out of it.
	Place Place `cbor:"6,keyasint"`
	// Dropped is set if it is only on its way to being deleted.
	Dropped bool `cbor:"7,keyasint,omitempty"`
}

func asideKey(name Name, hash chunk.Hash) string { return folderOf(name) + "/" + hash.String() }

func putAside(tx *kv.Tx, name Name, c Copy, dropped bool) error {
	// An original may be gone tomorrow, so it does not take the place of a file that ferry keeps.
	old, found, err := asides.Get(tx, asideKey(name, c.Hash))
	if err != nil || c.Size == 0 || found && old.Place.Folder == "" && c.Folder != "" {
		return err
	}
	asides.Put(tx, asideKey(name, c.Hash), Aside{name, c.Path, c.Hash, c.Size, time.Now().UnixMilli(), c.Place, dropped})
	return restock(tx, name, func(s *Stock) { s.Aside += c.rooted(c.Size) - old.Place.rooted(old.Size) })
}

// SetAside notes that copies are about to leave their paths. It is durable after the next [Catalog.Sync].
func (c *Catalog) SetAside(name Name, dropped bool, leaving ...Copy) error {
	return c.db.Update(func(tx *kv.Tx) (err error) {
		for i := 0; i < len(leaving) && err == nil; i++ {
			err = putAside(tx, name, leaving[i], dropped)
		}
		return err
	})
}

// Sync makes all changes so far durable.
func (c *Catalog) Sync() error { return c.db.Sync() }

// Vigil is [kv.DB.Vigil].
func (c *Catalog) Vigil() func() error { return c.db.Vigil() }

// Aside returns what has been set aside of a dataset with some content.
func (c *Catalog) Aside(name Name, hash chunk.Hash) (Aside, bool, error) {
	return asides.Get(c.db, asideKey(name, hash))
}

// Asides yields all that has been set aside, dataset by dataset.
func (c *Catalog) Asides() iter.Seq2[Aside, error] { return asides.Values(c.db, "") }

// Dropped returns what a deletion that was cut short has left aside of a dataset.
func (c *Catalog) Dropped(name Name) ([]Aside, error) {
	all, err := asides.All(c.db, folderOf(name))
	return slices.DeleteFunc(all, func(a Aside) bool { return !a.Dropped }), err
}

// Forget removes the notes of what is no longer aside.
func (c *Catalog) Forget(gone []Aside) error {
	return c.db.Update(func(tx *kv.Tx) error {
		for _, a := range gone {
			old, _, err := asides.Get(tx, asideKey(a.Dataset, a.Hash))
			if err = cmp.Or(err, restock(tx, a.Dataset, func(s *Stock) { s.Aside -= old.Place.rooted(old.Size) })); err != nil {
				return err
			}
			asides.Delete(tx, asideKey(a.Dataset, a.Hash))
		}
		return nil
	})
}

// Twin returns the dataset and path at which this site last stored some content.
func (c *Catalog) Twin(hash chunk.Hash) (name Name, path string, found bool, err error) {
	w, found, err := contents.Get(c.db, contentKey(hash))
	return w.Dataset, w.Path, found, err
}

// Retired reports whether a copy's path has left its dataset.
func (c *Catalog) Retired(name Name, held Copy) (bool, error) {
	w, found, err := c.winner(name, held.Path)
	if err != nil || found {
		// A copy that replaces the withdrawal belongs to a publication that is still being made.
		return err == nil && w.Entry.Kind == manifest.Withdrawn && !strings.Contains(held.Over, w.tag()), err
	}
	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || !s.whole() || s.Closing != nil {
		return s.whole(), err
	}
	_, refolded, err := formerPages.Get(c.db, folderOf(name)+"/"+held.Page.String())
	return refolded, err
}
