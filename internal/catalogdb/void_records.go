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

// This file keeps enough about void publications to list their files, and to publish those files again. A publication
// that a closing has voided stays in the history. A publication whose author had lost the right to publish is removed
// from the log, so its record is kept here. In both cases the pages stay among the dataset's blobs.

var (
	// voidedRecords holds the signed records of void publications, by dataset and ID.
	voidedRecords = kv.Table[[]byte]("voided")
	// voidedAccess holds the statements about readers that those records carry, by dataset.
	voidedAccess = kv.Table[[]Statement]("voided-access")
)

// A VoidPublication describes a publication that is not part of its dataset.
type VoidPublication struct {
	ID     chunk.Hash
	Author peer.ID
	// Closed is set if the dataset was closed without this publication. Otherwise the author had no right to publish.
	Closed bool
	// Access is the readers that the publication names. It is nil if Closed is set, because the statement still counts.
	Access *Access
	// Attrs are the dataset attributes that the publication would have set.
	Attrs map[string]string

	manifest pendingList
}

// KeepVoided keeps the record of a publication whose author had lost the right to publish, and ignores other kinds of
// record. If the dataset is otherwise unknown, it becomes known as a withdrawn dataset.
func (c *Catalog) KeepVoided(tx *kv.Tx, r record.Record) error {
	if r.Kind != record.Publication {
		return nil
	}
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}

	voidedRecords.Put(tx, hashKey(name, r.ID), r.Raw)
	if len(p.Inline) > 0 {
		blobs.Put(tx, hashKey(name, chunk.Sum(p.Inline)), p.Inline)
	}
	if err := addAccess(tx, voidedAccess, name, r.Author, p.Access); err != nil {
		return err
	}

	_, known, err := summaryHeaders.Get(tx, summaryKey(name))
	if err == nil && !known {
		summaries.Put(tx, summaryKey(name), emptySummary(name))
	}
	return err
}

// voidedStatements returns the void statements about a dataset's readers, if all the dataset's publications are void.
// Its files must not become open to every member just because the records that restricted them are void too.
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

// VoidedRecords yields the records that [Catalog.KeepVoided] has kept, for the datasets that match a pattern.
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

// VoidPublications returns the void publications of a dataset that this site knows, the latest first.
func (c *Catalog) VoidPublications(name Name) ([]VoidPublication, error) {
	void, err := c.voidedByClosing(name)
	if err != nil {
		return nil, err
	}

	for r, err := range c.VoidedRecords(catalog.Pattern(name)) {
		if err != nil {
			return nil, err
		}
		e, _ := c.historyEntry(name, r.ID)
		if e.Publication != nil && !e.Void { // the author has regained the right to publish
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

// voidedByClosing returns the publications that a dataset's closing leaves out. It returns nil if the dataset is open.
func (c *Catalog) voidedByClosing(name Name) ([]VoidPublication, error) {
	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || s.Closing == nil {
		return nil, err
	}
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return nil, err
	}
	valid, complete := ancestry(arrived, s.Closing.Head)
	if !complete { // until all the closing's ancestors have arrived, any publication might be among them
		return nil, nil
	}

	for _, e := range valid {
		if !e.listLost { // a written-off list counts as void, because a closed dataset cannot restore it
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
		ID:       e.ID,
		Author:   e.Author,
		Closed:   closed,
		Access:   e.Publication.Access,
		Attrs:    e.Publication.Attrs,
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
