package catalogdb

import (
	"context"
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// This file keeps what it takes to list the files of void publications, and to publish them again. A publication that
// a closing has voided stays in the history. One whose author had lost the right to it leaves the log, so its record is
// kept here. The pages of both stay among the dataset's blobs.

var (
	voidedRecords = kv.Table[[]byte]("voided")             // by dataset and ID
	voidedAccess  = kv.Table[[]Statement]("voided-access") // what those records said of the readers
)

// A VoidPublication is a publication that does not count.
type VoidPublication struct {
	ID     chunk.Hash
	Author peer.ID
	// Closed is set if the dataset was closed without it. Otherwise, its author had lost the right to it.
	Closed bool
	// Access is whom the author allowed to read, if that does not count either.
	Access *Access
	// Attrs were set on the dataset.
	Attrs map[string]string

	manifest pendingList
}

// KeepVoided keeps a record that does not count because its author had lost the right to it, if it is a publication.
// A dataset that is not known otherwise becomes known as withdrawn.
func (c *Catalog) KeepVoided(tx *kv.Tx, r record.Record) error {
	if r.Kind != record.Publication {
		return nil
	}
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}

	voidedRecords.Put(tx, folderOf(name)+"/"+r.ID.String(), r.Raw)
	if len(p.Inline) > 0 {
		blobs.Put(tx, folderOf(name)+"/"+chunk.Sum(p.Inline).String(), p.Inline)
	}
	if err := addAccess(tx, voidedAccess, name, r.Author, p.Access); err != nil {
		return err
	}

	_, known, err := summaryHeaders.Get(tx, summaryKey(name))
	if err == nil && !known {
		summaries.Put(tx, summaryKey(name), summary{summaryHeader: summaryHeader{Name: name, Withdrawn: true}, Refolded: true})
	}
	return err
}

// voidedStatements returns who may read a dataset of which no publication counts. Its files must not become open to
// every member just because the words that restricted them are void too.
func (c *Catalog) voidedStatements(name Name) ([]Statement, error) {
	stated, found, err := voidedAccess.Get(c.db, folderOf(name))
	if err != nil || !found {
		return nil, err
	}
	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || len(s.Authors) > 0 {
		return nil, err
	}
	return stated, nil
}

// VoidedRecords yields the records that [Catalog.KeepVoided] has kept of the datasets that match.
func (c *Catalog) VoidedRecords(pattern catalog.Pattern) iter.Seq2[record.Record, error] {
	folder := ""
	if name, err := catalog.ParseName(string(pattern)); err == nil {
		folder = folderOf(name)
	}
	return func(yield func(record.Record, error) bool) {
		for row, err := range voidedRecords.From(c.db, folder, "") {
			var r record.Record
			if err == nil {
				r, err = record.Parse(row.Value)
			}
			if (err != nil || pattern.Match(Name(r.Subject))) && !yield(r, err) {
				return
			}
		}
	}
}

// VoidPublications returns those of a dataset that this site knows, the latest first.
func (c *Catalog) VoidPublications(name Name) ([]VoidPublication, error) {
	void, err := c.voidedByClosing(name)
	if err != nil {
		return nil, err
	}

	for r, err := range c.VoidedRecords(catalog.Pattern(name)) {
		if err != nil {
			return nil, err
		}
		if e, _ := c.historyEntry(name, r.ID); e.Publication != nil && !e.Void { // its author has regained the right
			continue
		}
		_, p, err := decodePublication(r)
		if err != nil {
			return nil, err
		}
		if len(p.Inline) > 0 {
			p.Pages = []chunk.Hash{chunk.Sum(p.Inline)}
		}
		void = append(void, describeVoid(historyEntry{Publication: &p, ID: r.ID, Author: r.Author}, false))
	}

	slices.SortFunc(void, func(a, b VoidPublication) int { return b.manifest.Rank.compare(a.manifest.Rank) })
	return void, nil
}

// voidedByClosing returns the publications that a dataset's closing does not follow.
func (c *Catalog) voidedByClosing(name Name) ([]VoidPublication, error) {
	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || s.Closing == nil {
		return nil, err
	}
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return nil, err
	}
	valid, whole := ancestry(arrived, s.Closing.Head)
	if !whole { // it cannot be told yet which count
		return nil, nil
	}

	for _, e := range valid {
		if !e.listLost { // a list that was written off can no longer be restored
			delete(arrived, e.ID)
		}
	}
	var void []VoidPublication
	for _, e := range arrived {
		if !e.Void {
			void = append(void, describeVoid(e, true))
		}
	}
	return void, nil
}

func describeVoid(e historyEntry, closed bool) VoidPublication {
	return VoidPublication{
		ID: e.ID, Author: e.Author, Closed: closed, Access: e.Publication.Access, Attrs: e.Publication.Attrs,
		manifest: e.list(),
	}
}

// VoidPages fetches the pages of entries that a void publication lists, and returns their IDs.
func (c *Catalog) VoidPages(ctx context.Context, name Name, p VoidPublication, fetch Fetch) ([]chunk.Hash, error) {
	if err := c.Ensure(ctx, name, namedPages([]pendingList{p.manifest}), fetch); err != nil {
		return nil, err
	}
	return c.entryPages(ctx, name, p.manifest, fetch)
}
