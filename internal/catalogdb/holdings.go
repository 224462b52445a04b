package catalogdb

import (
	"cmp"
	"iter"
	"time"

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
	imported  = kv.Table[bool]("imported") // by path and hash
)

// A Place is where a file lies.
type Place struct {
	// Folder is where it was published from or adopted in, or empty if it is in the site's replica.
	Folder string `cbor:"2,keyasint,omitempty"`
	// Stamp is the file's when its hash was last known to be right.
	Stamp disk.Stamp `cbor:"3,keyasint"`
}

// A Copy is one entry as this site holds it. It has no attributes.
type Copy struct {
	manifest.Item
	Place
}

type copyRow struct {
	Entry manifest.Entry `cbor:"1,keyasint"` // with no path
	Place
	Page  chunk.Hash `cbor:"4,keyasint"`
	First int64      `cbor:"5,keyasint,omitempty"`
}

func newCopyRow(c Copy) copyRow {
	row := copyRow{*c.Entry, c.Place, c.Page, c.Chunks.Lo}
	row.Entry.Path, row.Entry.Attrs = "", ""
	return row
}

func (r *copyRow) item() manifest.Item {
	return (&claim{Entry: r.Entry, Page: r.Page, First: r.First}).item()
}

// Copy returns what this site holds at a path, which may have been superseded since.
func (c *Catalog) Copy(name Name, path string) (Copy, bool, error) {
	row, found, err := copies.Get(c.db, folderOf(name)+"/"+path)
	row.Entry.Path = path
	return Copy{row.item(), row.Place}, found, err
}

// WillImport durably notes files that are about to be copied into a replica. If their publication comes to nothing,
// nothing else shows that ferry wrote them.
func (c *Catalog) WillImport(name Name, entries []manifest.Entry) error {
	return c.db.Commit(func(tx *kv.Tx) error {
		for i := range entries {
			imported.Put(tx, subkey(name, entries[i].Path, entries[i].Hash.String()), true)
		}
		return nil
	})
}

// Imported reports whether [Catalog.WillImport] has been told of some content at a path.
func (c *Catalog) Imported(name Name, path string, hash chunk.Hash) (bool, error) {
	_, found, err := imported.Get(c.db, subkey(name, path, hash.String()))
	return found, err
}

// Hold durably records copies that are themselves durable, each in place of any other at its path.
func (c *Catalog) Hold(name Name, held []Copy) error {
	return c.db.Commit(func(tx *kv.Tx) error { return hold(tx, name, held) })
}

func hold(tx *kv.Tx, name Name, held []Copy) error {
	folder, changes, churned := folderOf(name)+"/", tallies{}, false
	var grown int64
	state, _, err := pulses.Get(tx, folderOf(name))
	if err != nil {
		return err
	}
	for _, h := range held {
		if state.Flawed {
			flaws.Delete(tx, folder+h.Path)
		}
		old, found, err := copies.Get(tx, folder+h.Path)
		grown += h.rooted(h.Size) - old.rooted(old.Entry.Size)
		if old.Entry.Path = h.Path; found {
			changes.remove(old.item())
			if churned = true; old.Entry.Hash != h.Hash && old.Folder != h.Folder && old.Folder != "" {
				err = putAside(tx, name, Copy{old.item(), old.Place}, false)
			}
		}
		if err == nil && h.Size > 0 {
			contents.Put(tx, contentKey(h.Hash), whereabouts{Dataset: name, Path: h.Path})
		}
		if err != nil {
			return err
		}
		copies.Put(tx, folder+h.Path, newCopyRow(h))
		changes.add(h.Item)
	}
	if len(held) > 0 {
		heldNames.Put(tx, folderOf(name), name)
	}
	if churned {
		if err := beat(tx, name, func(p *pulse) { p.Churn++ }); err != nil {
			return err
		}
	}
	return cmp.Or(changes.apply(tx, heldPages, folder), restock(tx, name, func(s *Stock) {
		s.Replica, s.Partial, s.Used = s.Replica+grown, max(s.Partial-max(grown, 0), 0), time.Now().UnixMilli()
	}))
}

// Release stops counting copies, unless they have been replaced since.
func (c *Catalog) Release(name Name, gone ...Copy) error {
	folder, changes := folderOf(name)+"/", tallies{}
	return c.db.Update(func(tx *kv.Tx) error {
		var freed int64
		for _, held := range gone {
			if row, found, err := copies.Get(tx, folder+held.Path); err != nil {
				return err
			} else if found && row.Place == held.Place {
				copies.Delete(tx, folder+held.Path)
				changes.remove(row.item())
				freed += row.rooted(row.Entry.Size)
			}
		}
		return cmp.Or(changes.apply(tx, heldPages, folder), beat(tx, name, func(p *pulse) { p.Churn++ }), restock(tx, name, func(s *Stock) { s.Replica -= freed }))
	})
}

// Upset has whatever wants a dataset look at all of it again, since this site has more or less of it than the journal
// shows. It then counts as having been held.
func (c *Catalog) Upset(name Name) error {
	return c.db.Update(func(tx *kv.Tx) error {
		heldNames.Put(tx, folderOf(name), name)
		return beat(tx, name, (*pulse).upset)
	})
}

// HasHeld reports whether this site holds, or has held, something of a dataset.
func (c *Catalog) HasHeld(name Name) bool {
	_, found, _ := heldNames.Get(c.db, folderOf(name))
	return found
}

// Held returns the chunks of a page that this site holds.
func (c *Catalog) Held(name Name, page chunk.Hash) (ranges.Set, error) {
	part, _, err := heldPages.Get(c.db, folderOf(name)+"/"+page.String())
	return part.Chunks, err
}

// Holdings yields what this site holds of a dataset, page by page.
func (c *Catalog) Holdings(name Name) iter.Seq2[Part, error] {
	return heldPages.Values(c.db, folderOf(name))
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
		complete, part.Chunks = false, part.Chunks.Intersect(held)
		for item, err := range c.Within(name, part) {
			if err != nil {
				return share, false, err
			}
			share.Add(item.Totals())
		}
	}
	return share, complete, nil
}

// Folder returns that of one of this site's copies of a dataset.
func (c *Catalog) Folder(name Name) string {
	for row, err := range copies.Values(c.db, folderOf(name)) {
		if err == nil {
			return row.Folder
		}
	}
	return ""
}
