package replica

import (
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// This file has the changes of the holdings that share a transaction with a change of the catalog.

// catalogView is the [catalogdb.Holdings] of a store.
type catalogView struct{ store *Store }

// Carry counts existing copies for new entries with the same content, so that correcting attributes moves no data.
func (catalogView) Carry(tx *kv.Tx, name catalog.Name, entries []manifest.Item) ([]chunk.Hash, error) {
	changes := catalogdb.Tallies{}
	for _, item := range entries {
		old, found, err := readCopy(tx, name, item.Path)
		if err != nil {
			return nil, err
		}
		countsAlready := old.Page == item.Page && old.Chunks.Lo == item.Chunks.Lo
		if !found || !old.Resembles(item.Entry) || countsAlready {
			continue
		}
		changes.Remove(old.Item)
		changes.Add(item)
		copies.Put(tx, rowKey(name, item.Path), newCopyRow(Copy{item, old.Place}))
	}
	return slices.Collect(maps.Keys(changes)), changes.Apply(tx, heldPages, name)
}

func (v catalogView) Carried(name catalog.Name, pages []chunk.Hash) {
	v.store.site.Changed(name, pages...)
}

// A Draft is a publication in the making that also records where this site has the files.
type Draft struct {
	*catalogdb.Draft
	name   catalog.Name
	add    addFunc
	places []*Place // of the entries of the page that is being filled
}

// Draft starts a publication on top of the publications that are known now.
func (s *Store) Draft(name catalog.Name, intent catalogdb.Intent) (*Draft, error) {
	inner, err := s.catalog.Draft(name, intent)
	if err != nil {
		return nil, err
	}
	d := &Draft{Draft: inner, name: name, add: s.chooseAddFunc(name)}
	inner.OnPage = d.holdPage
	return d, nil
}

// Add lists an entry. Unless place is nil, this site has the entry's content there.
func (d *Draft) Add(entry manifest.Entry, place *Place) error {
	if err := d.Draft.Add(entry); err != nil {
		return err
	}
	d.places = append(d.places, place)
	return nil
}

func (d *Draft) holdPage(tx *kv.Tx, page *manifest.Page) error {
	var held []Copy
	for i, place := range d.places {
		if place == nil {
			continue
		}
		item := page.Item(i)
		held = append(held, Copy{item, *place})
		if place.Managed() { // From now on, the copy's own row shows that ferry wrote the file.
			imported.Delete(tx, importKey(d.name, item.Path, item.Hash))
		}
	}
	d.places = d.places[:0]
	return d.add(tx, d.name, held)
}
