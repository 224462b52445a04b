package catalogdb

import (
	"cmp"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Tallies gathers the changes that one transaction makes to the parts of each page.
type Tallies map[chunk.Hash]*tally

type tally struct {
	changes []chunkChange
	totals  manifest.Totals
}

type chunkChange struct {
	chunks ranges.Range
	added  bool
}

func (t Tallies) of(page chunk.Hash) *tally {
	if t[page] == nil {
		t[page] = &tally{}
	}
	return t[page]
}

// Add counts an entry.
func (t Tallies) Add(item manifest.Item) {
	page := t.of(item.Page)
	page.changes = append(page.changes, chunkChange{item.Chunks, true})
	page.totals.Add(item.Totals())
}

// Remove stops counting an entry.
func (t Tallies) Remove(item manifest.Item) {
	page := t.of(item.Page)
	page.changes = append(page.changes, chunkChange{item.Chunks, false})
	page.totals.Remove(item.Totals())
}

// Apply writes the changes to a table that has a dataset's parts by page.
func (t Tallies) Apply(tx *kv.Tx, table kv.Table[Part], name Name) error {
	folder := folderOf(name) + "/"
	for id, page := range t {
		part, _, err := table.Get(tx, folder+id.String())
		if err != nil {
			return err
		}
		// Of several moves on one entry the last counts, and a stable sort keeps it last.
		slices.SortStableFunc(page.changes, func(a, b chunkChange) int { return cmp.Compare(a.chunks.Lo, b.chunks.Lo) })
		var touched, added ranges.Set
		for i, s := range page.changes {
			touched = touched.Append(s.chunks)
			if s.added && (i+1 == len(page.changes) || page.changes[i+1].chunks != s.chunks) {
				added = added.Append(s.chunks)
			}
		}
		part.Page, part.Chunks = id, part.Chunks.Subtract(touched).Union(added)
		part.Totals.Add(page.totals)
		if len(part.Chunks) == 0 {
			table.Delete(tx, folder+id.String())
		} else {
			table.Put(tx, folder+id.String(), part)
		}
	}
	return nil
}
