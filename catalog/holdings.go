package catalog

import (
	"iter"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

var (
	copies    = kv.Table[copyRow]("copy") // by path
	heldPages = kv.Table[Part]("held")    // by page
	heldNames = kv.Table[Name]("holding")
)

// A Copy is one entry as this site holds it.
type Copy struct {
	manifest.Item
	// Folder is where the file was published from, or empty if it is in the site's replica.
	Folder string
	// Stamp is the file's when its hash was last known to be right.
	Stamp disk.Stamp
}

type copyRow struct {
	Winner winner     `cbor:"1,keyasint"` // with no path or rank
	Folder string     `cbor:"2,keyasint,omitempty"`
	Stamp  disk.Stamp `cbor:"3,keyasint"`
}

// Copy returns what this site holds at a path, which may have been superseded since.
func (c *Catalog) Copy(name Name, path string) (Copy, bool, error) {
	row, found, err := copies.Get(c.db, name.key()+"/"+path)
	row.Winner.Entry.Path = path
	return Copy{row.Winner.item(), row.Folder, row.Stamp}, found, err
}

// Hold durably records copies that are themselves durable, each in place of any other at its path.
func (c *Catalog) Hold(name Name, held []Copy) error {
	return c.db.Commit(func(tx *kv.Tx) error { return hold(tx, name, held) })
}

func hold(tx *kv.Tx, name Name, held []Copy) error {
	folder, changes := name.key()+"/", tallies{}
	for _, h := range held {
		old, found, err := copies.Get(tx, folder+h.Path)
		if err != nil {
			return err
		}
		if found {
			changes.remove(old.Winner.item())
		}
		row := copyRow{winner{Entry: *h.Entry, Page: h.Page, First: h.Chunks.Lo}, h.Folder, h.Stamp}
		row.Winner.Entry.Path = ""
		copies.Put(tx, folder+h.Path, row)
		changes.add(h.Item)
	}
	if len(held) > 0 {
		heldNames.Put(tx, name.key(), name)
	}
	return changes.apply(tx, heldPages, folder)
}

// Release stops counting a copy that has vanished or changed, unless it has been replaced since.
func (c *Catalog) Release(name Name, lost Copy) error {
	folder := name.key() + "/"
	return c.db.Update(func(tx *kv.Tx) error {
		row, found, err := copies.Get(tx, folder+lost.Path)
		if !found || row.Stamp != lost.Stamp || row.Folder != lost.Folder {
			return err
		}
		copies.Delete(tx, folder+lost.Path)
		changes := tallies{}
		changes.remove(row.Winner.item())
		return changes.apply(tx, heldPages, folder)
	})
}

// Held returns the chunks of a page that this site holds.
func (c *Catalog) Held(name Name, page chunk.Hash) (ranges.Set, error) {
	part, _, err := heldPages.Get(c.db, name.key()+"/"+page.String())
	return part.Chunks, err
}

// Holdings yields what this site holds of a dataset, page by page.
func (c *Catalog) Holdings(name Name) iter.Seq2[Part, error] {
	return heldPages.Values(c.db, name.key())
}

// HeldNames yields the datasets of which this site holds, or has held, something.
func (c *Catalog) HeldNames() iter.Seq2[Name, error] { return heldNames.Values(c.db, "") }

// Share returns how much of a dataset as it now is this site holds, and whether that is all.
func (c *Catalog) Share(name Name) (share manifest.Totals, complete bool, err error) {
	s, found, err := summaries.Get(c.db, summaryKey(name))
	if !found {
		return share, false, err
	}
	complete = s.whole()
	for part, err := range c.Parts(name) {
		if err != nil {
			return share, false, err
		}
		held, err := c.Held(name, part.Page)
		if err != nil {
			return share, false, err
		}
		if len(part.Chunks.Subtract(held)) == 0 {
			share.Add(part.Totals)
			continue
		}
		if complete = false; len(held) == 0 {
			continue
		}
		page, err := c.Page(name, part.Page)
		if err != nil {
			return share, false, err
		}
		for item := range page.Within(part.Chunks.Intersect(held)) {
			share.Add(item.Totals())
		}
	}
	return share, complete, nil
}
