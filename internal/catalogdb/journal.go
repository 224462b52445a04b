package catalogdb

import (
	"fmt"
	"iter"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

var (
	counterRows = kv.Table[changeCounters]("pulse")
	// These have a folder for each dataset.
	journal      = kv.Table[chunk.Hash]("journal") // pages, in the order in which this site folded them
	bookmarks    = kv.Table[Bookmark]("bookmark")
	cacheEntries = kv.Table[cacheEntry]("memo")
)

// A changeCounters counts what has happened to a dataset at this site, so that work can follow the changes.
type changeCounters struct {
	// Folds is the length of the journal, and Upset its length when something happened that it does not show.
	Folds         int64 `cbor:"1,keyasint,omitempty"`
	InvalidatedAt int64 `cbor:"2,keyasint,omitempty"`
	// Churn counts the times that an entry or a copy has been changed, as opposed to added.
	Churn int64 `cbor:"3,keyasint,omitempty"`
	// Segment is the one of the search index that is being filled.
	Segment int64 `cbor:"4,keyasint,omitempty"`
	// HadBadCopies is set once a copy has been condemned.
	HadBadCopies bool `cbor:"5,keyasint,omitempty"`
}

func (p *changeCounters) invalidate() {
	p.Folds, p.InvalidatedAt, p.Churn = p.Folds+1, p.Folds+1, p.Churn+1
}

func updateCounters(tx *kv.Tx, name Name, change func(*changeCounters)) error {
	p, _, err := counterRows.Get(tx, folderOf(name))
	change(&p)
	counterRows.Put(tx, folderOf(name), p)
	return err
}

func sequenceKey(name Name, n int64) string { return fmt.Sprintf("%s/%012x", folderOf(name), n) }

// A Bookmark says up to where in a dataset's changes one wish has been met.
type Bookmark struct {
	// Want is a hash of all that decides which files are wanted.
	Want  chunk.Hash `cbor:"1,keyasint"`
	Folds int64      `cbor:"2,keyasint"`
}

// Delta is the pages that have been folded since a bookmark, unless everything must be looked at.
type Delta struct {
	Everything bool
	// Next is the bookmark to set once they have been dealt with.
	Next Bookmark
	from int64
}

// None reports whether there is nothing to look at.
func (n Delta) None() bool { return !n.Everything && n.from == n.Next.Folds }

// Delta returns what has changed since the bookmark with a label was set for the same wish.
func (c *Catalog) Delta(name Name, label string, want chunk.Hash) (Delta, error) {
	p, _, err := counterRows.Get(c.db, folderOf(name))
	if err != nil {
		return Delta{}, err
	}
	last, found, err := bookmarks.Get(c.db, folderOf(name)+"/"+label)
	return Delta{!found || last.Want != want || last.Folds < p.InvalidatedAt, Bookmark{want, p.Folds}, last.Folds}, err
}

// Pages yields the pages of some news.
func (c *Catalog) Pages(name Name, delta Delta) iter.Seq2[chunk.Hash, error] {
	return func(yield func(chunk.Hash, error) bool) {
		for n := delta.from; n < delta.Next.Folds; n++ {
			if page, found, err := journal.Get(c.db, sequenceKey(name, n)); (found || err != nil) && !yield(page, err) {
				return
			}
		}
	}
}

// SetBookmark need not be durable, since an older one only costs time.
func (c *Catalog) SetBookmark(name Name, label string, b Bookmark) error {
	return c.db.Update(func(tx *kv.Tx) error { bookmarks.Put(tx, folderOf(name)+"/"+label, b); return nil })
}

type cacheEntry struct {
	Churn int64  `cbor:"1,keyasint"`
	Data  []byte `cbor:"2,keyasint"`
}

// SaveCache keeps something that holds for as long as none of a dataset's entries and copies changes.
func (c *Catalog) SaveCache(name Name, about chunk.Hash, data []byte) error {
	return c.db.Update(func(tx *kv.Tx) error {
		p, _, err := counterRows.Get(tx, folderOf(name))
		cacheEntries.Put(tx, folderOf(name)+"/"+about.String(), cacheEntry{p.Churn, data})
		return err
	})
}

// LoadCache returns what was memorised if it still holds, and else nil.
func (c *Catalog) LoadCache(name Name, about chunk.Hash) []byte {
	m, _, memoErr := cacheEntries.Get(c.db, folderOf(name)+"/"+about.String())
	if p, _, err := counterRows.Get(c.db, folderOf(name)); err != nil || memoErr != nil || p.Churn != m.Churn {
		return nil
	}
	return m.Data
}

// FoldedPages yields all the pages of a dataset that this site has folded, those of past versions too.
func (c *Catalog) FoldedPages(name Name) iter.Seq2[chunk.Hash, error] {
	return journal.Values(c.db, folderOf(name))
}

// NoteChurn records that one of this site's copies of a dataset has been replaced or removed.
func NoteChurn(tx *kv.Tx, name Name) error {
	return updateCounters(tx, name, func(p *changeCounters) { p.Churn++ })
}

// Invalidate makes the next [Catalog.News] of a dataset say that everything must be looked at.
func Invalidate(tx *kv.Tx, name Name) error {
	return updateCounters(tx, name, (*changeCounters).invalidate)
}

// NoteBadCopy is Invalidate for a copy that was found to be damaged.
func NoteBadCopy(tx *kv.Tx, name Name) error {
	return updateCounters(tx, name, func(p *changeCounters) {
		p.HadBadCopies = true
		p.invalidate()
	})
}

// HadBadCopies reports whether [NoteBadCopy] was ever called for a dataset.
func HadBadCopies(tx *kv.Tx, name Name) (bool, error) {
	p, _, err := counterRows.Get(tx, folderOf(name))
	return p.HadBadCopies, err
}
