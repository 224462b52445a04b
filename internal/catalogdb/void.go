package catalogdb

import (
	"cmp"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// A publication is void if its author had lost the right to it. It then leaves the history, unless someone who had
// not heard of that has published on top of it; in that case it stays as a link, and changes nothing.

// formerPages are those that a dataset had before it was folded again.
var formerPages = kv.Table[bool]("former")

func (c *Catalog) historyEntry(name Name, id chunk.Hash) (e historyEntry, found bool) {
	e, found, _ = history.Get(c.db, folderOf(name)+"/"+id.String()) // it is asked again at the next comparison of logs
	return e, found
}

// Awaits reports whether a publication is known only as the parent of another.
func (c *Catalog) Awaits(name Name, id chunk.Hash) bool {
	e, found := c.historyEntry(name, id)
	return found && e.Publication == nil
}

// IsVoid reports whether a publication is in the history only as a link.
func (c *Catalog) IsVoid(name Name, id chunk.Hash) bool {
	e, _ := c.historyEntry(name, id)
	return e.Void
}

// AddVoid is [Catalog.Add] for such a link.
func (c *Catalog) AddVoid(tx *kv.Tx, r record.Record) error {
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}
	if err := c.KeepVoided(tx, r); err != nil {
		return err
	}
	link := historyEntry{Publication: &publication{Parents: p.Parents, Depth: p.Depth}, ID: r.ID, Author: r.Author, Time: r.Time, Void: true}
	return updateSummary(tx, name, func(s *summary) error { return s.link(tx, link) })
}

// Links returns those of a dataset's void records that valid ones follow.
func Links(valid, void []record.Record) (links []record.Record) {
	unseen := map[chunk.Hash]record.Record{}
	for _, r := range void {
		unseen[r.ID] = r
	}
	for queue := slices.Clone(valid); len(queue) > 0; queue = queue[1:] {
		if queue[0].Kind != record.Publication {
			continue
		}
		_, p, _ := decodePublication(queue[0]) // it was checked when it was logged
		for _, id := range p.Parents {
			if parent, isVoid := unseen[id]; isVoid && parent.Kind == record.Publication {
				links, queue = append(links, parent), append(queue, parent)
				delete(unseen, id)
			}
		}
	}
	return links
}

// Unfold forgets all that follows from a dataset's publications. It reads as incomplete until [Catalog.Restart].
func (c *Catalog) Unfold(name Name) error {
	err := c.db.Update(func(tx *kv.Tx) error {
		for part, err := range c.Parts(name) {
			if err != nil {
				return err
			}
			formerPages.Put(tx, folderOf(name)+"/"+part.Page.String(), true)
		}
		return cmp.Or(unfolded.Clear(tx, folderOf(name)), updateSummary(tx, name, func(s *summary) error {
			s.Name, s.Gaps, s.Closing = name, 1, nil
			return nil
		}))
	})
	for _, table := range append([]kv.Table[kv.Raw]{history.Raw(), attrRanks.Raw(), writeOffs.Raw()}, foldedTables...) {
		for more := true; more && err == nil; {
			err = c.db.Update(func(tx *kv.Tx) (err error) {
				more, err = table.ClearSome(tx, folderOf(name), 50_000)
				return err
			})
		}
	}
	return err
}

// Restart leaves an unfolded dataset withdrawn, for the same transaction to add the records that still count.
func (c *Catalog) Restart(tx *kv.Tx, name Name) error {
	statements.Delete(tx, folderOf(name))
	if err := forgetOrders(tx, name); err != nil {
		return err
	}
	summaries.Put(tx, summaryKey(name), summary{summaryHeader: summaryHeader{Name: name, Withdrawn: true}, Refolded: true})
	return updateCounters(tx, name, (*changeCounters).invalidate)
}
