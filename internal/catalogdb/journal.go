package catalogdb

import (
	"fmt"
	"iter"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// counterRows holds the change counters of each dataset.
var counterRows = kv.Table[changeCounters]("pulse")

// These tables have a folder for each dataset.
var (
	// journal lists the pages that this site has folded, by sequence number.
	journal = kv.Table[chunk.Hash]("journal")
	// bookmarks holds each caller's position in the journal, by the caller's label.
	bookmarks = kv.Table[Bookmark]("bookmark")
	// cacheEntries holds the results that [Catalog.SaveCache] has saved.
	cacheEntries = kv.Table[cacheEntry]("memo")
)

// changeCounters counts the changes to a dataset at this site. With them, a sync task can look at only what has changed
// since its last pass.
type changeCounters struct {
	// Folds is the next sequence number of the journal. Each folded page uses one number, as does each invalidation.
	Folds int64 `cbor:"1,keyasint,omitempty"`
	// InvalidatedAt is the value of Folds after the latest change that the journal does not show, such as a lost copy.
	// A caller whose bookmark is older must look at the whole dataset.
	InvalidatedAt int64 `cbor:"2,keyasint,omitempty"`
	// Churn counts how often an entry or a copy has been replaced or removed. Additions do not count.
	Churn int64 `cbor:"3,keyasint,omitempty"`
	// Segment is the number of the search index segment that is being filled.
	Segment int64 `cbor:"4,keyasint,omitempty"`
	// HadBadCopies is set once one of this site's copies has been marked bad.
	HadBadCopies bool `cbor:"5,keyasint,omitempty"`
}

// invalidate makes every bookmark and cache entry out of date. It uses up a sequence number, for which the journal has
// no row.
func (c *changeCounters) invalidate() {
	c.Folds++
	c.InvalidatedAt = c.Folds
	c.Churn++
}

// updateCounters reads a dataset's counters, calls change on them, and writes them back.
func updateCounters(tx *kv.Tx, name Name, change func(*changeCounters)) error {
	counters, _, err := counterRows.Get(tx, folderOf(name))
	if err != nil {
		return err
	}
	change(&counters)
	counterRows.Put(tx, folderOf(name), counters)
	return nil
}

// sequenceKey returns the key of a dataset's nth row, in a form that sorts by n.
func sequenceKey(name Name, n int64) string { return fmt.Sprintf("%s/%012x", folderOf(name), n) }

// A Bookmark is a position in a dataset's journal, up to which a want has been satisfied.
type Bookmark struct {
	// Want is a hash of everything that decides which files are wanted. The bookmark is of no use for another want.
	Want chunk.Hash `cbor:"1,keyasint"`
	// Folds is the sequence number of the first page that has not been dealt with.
	Folds int64 `cbor:"2,keyasint"`
}

// A Delta describes how a dataset has changed since a bookmark. [Catalog.Pages] lists the pages that are new.
type Delta struct {
	// Everything is set if the bookmark is missing or out of date, so the caller must look at the whole dataset.
	Everything bool
	// Next is the bookmark to set once the changes have been dealt with.
	Next Bookmark
	from int64 // the sequence number of the first new page
}

// None reports whether nothing has changed.
func (d Delta) None() bool { return !d.Everything && d.from == d.Next.Folds }

// Delta returns how a dataset has changed since the bookmark with the given label was set for the same want.
func (c *Catalog) Delta(name Name, label string, want chunk.Hash) (Delta, error) {
	counters, _, err := counterRows.Get(c.db, folderOf(name))
	if err != nil {
		return Delta{}, err
	}

	last, found, err := bookmarks.Get(c.db, folderOf(name)+"/"+label)
	return Delta{
		Everything: !found || last.Want != want || last.Folds < counters.InvalidatedAt,
		Next:       Bookmark{Want: want, Folds: counters.Folds},
		from:       last.Folds,
	}, err
}

// Pages yields the pages that were folded in the period that a delta covers.
func (c *Catalog) Pages(name Name, delta Delta) iter.Seq2[chunk.Hash, error] {
	return func(yield func(chunk.Hash, error) bool) {
		for n := delta.from; n < delta.Next.Folds; n++ {
			page, found, err := journal.Get(c.db, sequenceKey(name, n))
			if (found || err != nil) && !yield(page, err) {
				return
			}
		}
	}
}

// SetBookmark saves a bookmark under a label. It does not sync the database, because falling back to an older bookmark
// only repeats some work.
func (c *Catalog) SetBookmark(name Name, label string, b Bookmark) error {
	return c.db.Update(func(tx *kv.Tx) error {
		bookmarks.Put(tx, folderOf(name)+"/"+label, b)
		return nil
	})
}

// A cacheEntry is a saved result, with the dataset's churn counter at the time when it was saved.
type cacheEntry struct {
	Churn int64  `cbor:"1,keyasint"`
	Data  []byte `cbor:"2,keyasint"`
}

// SaveCache saves a caller's result under a key. The result stays valid until one of the dataset's entries or copies
// is replaced or removed.
func (c *Catalog) SaveCache(name Name, key chunk.Hash, data []byte) error {
	return c.db.Update(func(tx *kv.Tx) error {
		counters, _, err := counterRows.Get(tx, folderOf(name))
		if err != nil {
			return err
		}
		cacheEntries.Put(tx, hashKey(name, key), cacheEntry{Churn: counters.Churn, Data: data})
		return nil
	})
}

// LoadCache returns the result that [Catalog.SaveCache] saved under a key, or nil if there is no valid result.
func (c *Catalog) LoadCache(name Name, key chunk.Hash) []byte {
	entry, _, err := cacheEntries.Get(c.db, hashKey(name, key))
	if err != nil {
		return nil
	}
	counters, _, err := counterRows.Get(c.db, folderOf(name))
	if err != nil || counters.Churn != entry.Churn {
		return nil
	}
	return entry.Data
}

// FoldedPages yields every page of a dataset that this site has folded, including the pages of past versions.
func (c *Catalog) FoldedPages(name Name) iter.Seq2[chunk.Hash, error] {
	return journal.Values(c.db, folderOf(name))
}

// NoteChurn records that one of this site's copies of a dataset has been replaced or removed.
func NoteChurn(tx *kv.Tx, name Name) error {
	return updateCounters(tx, name, func(c *changeCounters) { c.Churn++ })
}

// Invalidate makes all of a dataset's bookmarks out of date, so that the next [Catalog.Delta] has Everything set.
func Invalidate(tx *kv.Tx, name Name) error {
	return updateCounters(tx, name, (*changeCounters).invalidate)
}

// NoteBadCopy records that one of this site's copies of a dataset is damaged. It also has the effect of [Invalidate].
func NoteBadCopy(tx *kv.Tx, name Name) error {
	return updateCounters(tx, name, func(c *changeCounters) {
		c.HadBadCopies = true
		c.invalidate()
	})
}

// HadBadCopies reports whether [NoteBadCopy] was ever called for a dataset.
func HadBadCopies(tx *kv.Tx, name Name) (bool, error) {
	counters, _, err := counterRows.Get(tx, folderOf(name))
	return counters.HadBadCopies, err
}
