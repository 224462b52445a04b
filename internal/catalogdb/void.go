package catalogdb

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// A publication is void if its author had lost the right to publish. A void publication is removed from the history,
// unless a member who did not know that has published on top of it. In that case it stays as a link, which connects
// its children to its parents and changes no file. To remove publications, call [Catalog.Unfold] and then
// [Catalog.Restart], and add the remaining records again.

// formerPages lists the pages that were in a dataset before it was unfolded, by dataset and page.
var formerPages = kv.Table[bool]("former")

// historyEntry returns a publication's row of the history. A failed read counts as a missing row, which is safe
// because the question comes up again when sites next compare their logs.
func (c *Catalog) historyEntry(name Name, id chunk.Hash) (e historyEntry, found bool) {
	e, found, _ = history.Get(c.db, hashKey(name, id))
	return e, found
}

// Awaits reports whether a publication is named as a parent, but its record has not arrived.
func (c *Catalog) Awaits(name Name, id chunk.Hash) bool {
	e, found := c.historyEntry(name, id)
	return found && e.Publication == nil
}

// IsVoid reports whether a publication is void, and stays in the history only as a link.
func (c *Catalog) IsVoid(name Name, id chunk.Hash) bool {
	e, _ := c.historyEntry(name, id)
	return e.Void
}

// AddVoid is like [Catalog.Add], but adds a void publication as a link.
func (c *Catalog) AddVoid(tx *kv.Tx, r record.Record) error {
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}
	if err := c.KeepVoided(tx, r); err != nil {
		return err
	}

	link := historyEntry{
		Publication: &publication{Parents: p.Parents, Depth: p.Depth},
		ID:          r.ID,
		Author:      r.Author,
		Time:        r.Time,
		Void:        true,
	}
	return updateSummary(tx, name, func(s *summary) error { return s.link(tx, link) })
}

// Links returns the void records that must stay as links, because they are ancestors of valid publications.
func Links(valid, void []record.Record) (links []record.Record) {
	unseen := map[chunk.Hash]record.Record{}
	for _, r := range void {
		unseen[r.ID] = r
	}

	queue := slices.Clone(valid)
	for len(queue) > 0 {
		r := queue[0]
		queue = queue[1:]
		if r.Kind != record.Publication {
			continue
		}

		_, p, _ := decodePublication(r) // the record was checked when it was logged
		for _, id := range p.Parents {
			if parent, isVoid := unseen[id]; isVoid && parent.Kind == record.Publication {
				links = append(links, parent)
				queue = append(queue, parent)
				delete(unseen, id)
			}
		}
	}
	return links
}

// Unfold removes a dataset's history and index. The dataset counts as incomplete until [Catalog.Restart] is called.
func (c *Catalog) Unfold(name Name) error {
	if err := c.db.Update(func(tx *kv.Tx) error { return c.beginUnfold(tx, name) }); err != nil {
		return err
	}

	tables := append([]kv.Table[kv.Raw]{history.Raw(), attrRanks.Raw(), writeOffs.Raw()}, foldedTables...)
	for _, table := range tables {
		more := true
		for more {
			err := c.db.Update(func(tx *kv.Tx) (err error) {
				more, err = table.ClearSome(tx, folderOf(name), clearBatch)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// beginUnfold remembers a dataset's current pages, stops any folding, and marks the dataset as incomplete.
func (c *Catalog) beginUnfold(tx *kv.Tx, name Name) error {
	for part, err := range c.Parts(name) {
		if err != nil {
			return err
		}
		formerPages.Put(tx, hashKey(name, part.Page), true)
	}
	if err := unfolded.Clear(tx, folderOf(name)); err != nil {
		return err
	}

	return updateSummary(tx, name, func(s *summary) error {
		s.Name = name
		s.Gaps = 1 // any gap makes the dataset incomplete
		s.Closing = nil
		return nil
	})
}

// Restart resets an unfolded dataset to an empty, withdrawn dataset with no readers or orders. The caller then adds the
// records that are still valid, in the same transaction.
func (c *Catalog) Restart(tx *kv.Tx, name Name) error {
	statements.Delete(tx, folderOf(name))
	if err := forgetOrders(tx, name); err != nil {
		return err
	}
	summaries.Put(tx, summaryKey(name), emptySummary(name))
	return Invalidate(tx, name)
}

// emptySummary returns the summary of a dataset whose publications are all void.
func emptySummary(name Name) summary {
	return summary{summaryHeader: summaryHeader{Name: name, Withdrawn: true}, Refolded: true}
}
