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

// This file has the changes to the holdings that must share a transaction with a change to the catalog.

// catalogView implements [catalogdb.Holdings], through which the catalog updates the holdings when it folds a list.
type catalogView struct{ store *Store }

// Carry makes an existing copy count for a new entry that has the same path and content. A publication that only
// corrects attributes then moves no data. Carry returns the pages whose held chunks have changed.
func (catalogView) Carry(tx *kv.Tx, name catalog.Name, entries []manifest.Item) ([]chunk.Hash, error) {
	changes := catalogdb.Tallies{}
	for _, item := range entries {
		old, found, err := readCopy(tx, name, item.Path)
		if err != nil {
			return nil, err
		}
		countsAlready := old.Page == item.Page && old.Chunks.Lo == item.Chunks.Lo
		if !found || !old.SameContent(item.Entry) || countsAlready {
			continue
		}
		changes.Remove(old.Item)
		changes.Add(item)
		copies.Put(tx, rowKey(name, item.Path), newCopyRow(Copy{item, old.Place}))
	}
	return slices.Collect(maps.Keys(changes)), changes.Apply(tx, heldPages, name)
}

// Carried tells the site of the pages that Carry has changed, once the transaction is done.
func (v catalogView) Carried(name catalog.Name, pages []chunk.Hash) {
	v.store.site.Changed(name, pages...)
}

// A Draft is a publication that is being built. Unlike a [catalogdb.Draft], it also records the site's copies of the
// published files, page by page.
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

// Add adds an entry to the publication. The place is where this site has the file, or nil if it has no copy.
func (d *Draft) Add(entry manifest.Entry, place *Place) error {
	if err := d.Draft.Add(entry); err != nil {
		return err
	}
	d.places = append(d.places, place)
	return nil
}

// holdPage records the copies of a finished page's entries, in the transaction that stores the page.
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
