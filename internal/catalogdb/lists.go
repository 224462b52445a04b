package catalogdb

import (
	"context"
	"errors"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

// A publication's list of files is the pages of its manifest. Every member gets the record, but the list reaches only
// the sites that fetch it or are given it. The functions here store and read lists without folding them.

// HasSeparateList reports whether a record is a publication whose list of files does not travel in the record. It
// also returns the readers that the publication names.
func HasSeparateList(r record.Record) (readers Access, separate bool) {
	if r.Kind != record.Publication {
		return Access{}, false
	}
	_, p, err := decodePublication(r)
	if err != nil || len(p.Pages) == 0 {
		return Access{}, false
	}
	if p.Access == nil {
		return Access{Open: true}, true
	}
	return *p.Access, true
}

// NeedsList reports whether a publication has arrived and is not void, so that its list is worth keeping.
func (c *Catalog) NeedsList(name Name, id chunk.Hash) bool {
	e, _ := c.historyEntry(name, id)
	return e.Publication != nil && !e.Void
}

// ListPages returns the pages of a publication's list, index pages included, and whether all of them are stored here.
func (c *Catalog) ListPages(name Name, id chunk.Hash) (pages []chunk.Hash, stored bool, err error) {
	e, _, err := history.Get(c.db, hashKey(name, id))
	if err != nil || e.Publication == nil {
		return nil, false, err
	}

	pages, err = c.allPages(name, e.Publication)
	if isUnusableList(err) {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, err
	}

	for _, page := range pages {
		data, err := c.Blob(name, page)
		if err != nil || data == nil {
			return nil, false, err
		}
	}
	return pages, true, nil
}

// allPages returns the pages that a publication names. If they are index pages, it adds the pages that they list.
func (c *Catalog) allPages(name Name, p *publication) ([]chunk.Hash, error) {
	pages := append([]chunk.Hash(nil), p.Pages...)
	if !p.Indexed {
		return pages, nil
	}
	for _, id := range p.Pages {
		index, err := c.Page(name, id)
		if err != nil {
			return nil, err
		}
		pages = append(pages, index.Pages...)
	}
	return pages, nil
}

// isUnusableList reports whether an error means that a page is absent or malformed, and not that the database failed.
func isUnusableList(err error) bool {
	return errors.Is(err, errkind.ErrNotFound) || errors.Is(err, errkind.ErrInvalid)
}

// FetchLists fetches as much as it can of the lists of some publications, and returns the publications whose lists are
// then stored in full. A failure to fetch is not an error.
func (c *Catalog) FetchLists(ctx context.Context, name Name, ids []chunk.Hash, fetch Fetch) ([]chunk.Hash, error) {
	var arrived []historyEntry
	var named []pendingList
	for _, id := range ids {
		e, _ := c.historyEntry(name, id)
		if e.Publication != nil {
			arrived = append(arrived, e)
			named = append(named, e.list())
		}
	}
	_ = c.Ensure(ctx, name, namedPages(named), fetch) // the check below shows which lists are still missing

	var complete []chunk.Hash
	for _, e := range arrived {
		if e.Publication.Indexed {
			pages, _ := c.allPages(name, e.Publication) // none if an index page is missing
			_ = c.Ensure(ctx, name, namedPages([]pendingList{{Pages: pages}}), fetch)
		}

		_, stored, err := c.ListPages(name, e.ID)
		if err != nil {
			return nil, err
		}
		if stored {
			complete = append(complete, e.ID)
		}
	}
	return complete, ctx.Err()
}

// hasUsableList reports whether a publication's list is stored here and is well formed.
func (c *Catalog) hasUsableList(ctx context.Context, name Name, p pendingList) (bool, error) {
	noFetch := func(context.Context, []manifest.Blob, func(chunk.Hash, []byte) error) error { return nil }
	_, err := c.entryPages(ctx, name, p, noFetch)
	if isUnusableList(err) {
		return false, nil
	}
	return err == nil, err
}

// StorePageInFolder stores a page under its hash. It serves callers that know a dataset's [FolderOf] but not its name.
func (c *Catalog) StorePageInFolder(folder string, page []byte) error {
	return c.db.Update(func(tx *kv.Tx) error {
		blobs.Put(tx, folder+"/"+chunk.Sum(page).String(), page)
		return nil
	})
}

// OuterPaths returns the first and last paths of the last page of a publication's list, if the list is here.
func (c *Catalog) OuterPaths(name Name, id chunk.Hash) []string {
	e, _ := c.historyEntry(name, id)
	if e.Publication == nil {
		return nil
	}
	pages, _ := c.allPages(name, e.Publication)
	if len(pages) == 0 {
		return nil
	}
	page, err := c.Page(name, pages[len(pages)-1])
	if err != nil || len(page.Entries) == 0 {
		return nil
	}
	return []string{page.Entries[0].Path, page.Entries[len(page.Entries)-1].Path}
}

// StoredVoidPages returns the pages of a dataset's void publications that are stored here, index pages included.
func (c *Catalog) StoredVoidPages(name Name) (stored []chunk.Hash, _ error) {
	void, err := c.VoidPublications(name)
	if err != nil {
		return nil, err
	}
	for _, p := range void {
		pages, err := c.allPages(name, &publication{Pages: p.manifest.Pages, Indexed: p.manifest.Indexed})
		if err != nil && !isUnusableList(err) {
			return nil, err
		}
		for _, id := range pages {
			_, err := c.Page(name, id)
			if err == nil {
				stored = append(stored, id)
			} else if !isUnusableList(err) {
				return nil, err
			}
		}
	}
	return stored, nil
}
