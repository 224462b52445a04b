package catalogdb

import (
	"cmp"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// Tallies collects the entries that one transaction adds to, or removes from, a table of parts. It groups them by page,
// so that [Tallies.Apply] rewrites each page's row only once.
type Tallies map[chunk.Hash]*tally

// A tally holds the changes to one page's part, and their net effect on its totals.
type tally struct {
	changes []chunkChange
	totals  manifest.Totals
}

// A chunkChange adds or removes the chunks of one entry.
type chunkChange struct {
	chunks ranges.Range
	added  bool
}

// of returns a page's tally, and creates it if necessary.
func (t Tallies) of(page chunk.Hash) *tally {
	if t[page] == nil {
		t[page] = &tally{}
	}
	return t[page]
}

// Add adds an entry to its page's part.
func (t Tallies) Add(item manifest.Item) {
	page := t.of(item.Page)
	page.changes = append(page.changes, chunkChange{item.Chunks, true})
	page.totals.Add(item.Totals())
}

// Remove removes an entry from its page's part.
func (t Tallies) Remove(item manifest.Item) {
	page := t.of(item.Page)
	page.changes = append(page.changes, chunkChange{item.Chunks, false})
	page.totals.Remove(item.Totals())
}

// Apply writes the changes to a table that holds a dataset's parts by page. It deletes the parts that become empty.
func (t Tallies) Apply(tx *kv.Tx, table kv.Table[Part], name Name) error {
	folder := folderOf(name) + "/"
	for id, page := range t {
		key := folder + id.String()
		part, _, err := table.Get(tx, key)
		if err != nil {
			return err
		}

		part.Page = id
		part.Chunks = page.applyTo(part.Chunks)
		part.Totals.Add(page.totals)
		if len(part.Chunks) == 0 {
			table.Delete(tx, key)
		} else {
			table.Put(tx, key, part)
		}
	}
	return nil
}

// applyTo returns a set of chunks with the tally's changes applied. If an entry was changed several times, its last
// change counts.
func (t *tally) applyTo(chunks ranges.Set) ranges.Set {
	slices.SortStableFunc(t.changes, func(a, b chunkChange) int { return cmp.Compare(a.chunks.Lo, b.chunks.Lo) })

	var touched, added ranges.Set
	for i, change := range t.changes {
		touched = touched.Append(change.chunks)
		isLast := i+1 == len(t.changes) || t.changes[i+1].chunks != change.chunks
		if change.added && isLast {
			added = added.Append(change.chunks)
		}
	}
	return chunks.Subtract(touched).Union(added)
}
