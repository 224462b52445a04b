package catalogdb

import (
	"bytes"
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// These tables make up the index, which is the result of folding. Each has a folder for each dataset.
var (
	// winners holds the winning entry at each path, which may be a withdrawal.
	winners = kv.Table[winner]("file")
	// livePages says, for each page, which of its entries are in the current version.
	livePages = kv.Table[Part]("live")
	// conflicts has a row for each path that has a conflict.
	conflicts = kv.Table[bool]("conflict")
	// replaced has a row for each entry that an author knowingly replaced, by path and the tag of its publication.
	replaced = kv.Table[bool]("replaced")
	// superseded has a row for each content that has lost a path to another entry, by path and hash.
	superseded = kv.Table[bool]("superseded")
)

// A rankedEntry is an entry together with the rank of its publication and its position in that publication's pages.
type rankedEntry struct {
	Entry manifest.Entry `cbor:"1,keyasint"`
	Rank  rank           `cbor:"2,keyasint"`
	Page  chunk.Hash     `cbor:"3,keyasint"`
	// First is the number, within Page, of the entry's first chunk.
	First int64 `cbor:"4,keyasint"`
}

func (e *rankedEntry) item() manifest.Item {
	chunks := ranges.New(e.First, e.First+chunk.Count(e.Entry.Size))
	return manifest.Item{Entry: &e.Entry, Page: e.Page, Chunks: chunks}
}

// live reports whether the entry is a file or a folder, and not a withdrawal.
func (e *rankedEntry) live() bool { return e.Entry.Kind != manifest.Withdrawn }

// tag returns the short ID by which [manifest.Entry.Replaces] refers to the entry's publication.
func (e *rankedEntry) tag() string { return string(e.Rank.ID[:manifest.TagLen]) }

// compareRanked orders the entries at one path; the greatest entry wins. The page and the position break the tie if
// one manifest names the path twice.
func compareRanked(c, d rankedEntry) int {
	return cmp.Or(c.Rank.compare(d.Rank), bytes.Compare(c.Page[:], d.Page[:]), cmp.Compare(c.First, d.First))
}

// A winner is the highest-ranking entry at a path.
type winner struct {
	rankedEntry
	// Rivals are the other entries at the path that no author has knowingly replaced, highest rank first.
	Rivals []rankedEntry `cbor:"5,keyasint,omitempty"`
}

// conflicted reports whether a rival has different content from the winner.
func (w *winner) conflicted() bool {
	return slices.ContainsFunc(w.Rivals, func(c rankedEntry) bool { return !c.Entry.SameContent(&w.Entry) })
}

// pathKey returns the key of a row about one path of a dataset. The detail tells several such rows apart.
func pathKey(name Name, path, detail string) string {
	return folderOf(name) + "/" + path + "\x00" + detail + "\x00"
}

// Superseded reports whether some publication put this content at the path, and another entry then outranked it.
func (c *Catalog) Superseded(name Name, path string, hash chunk.Hash) (bool, error) {
	_, found, err := superseded.Get(c.db, pathKey(name, path, hash.String()))
	return found, err
}

// KnowinglyReplaced reports whether some publication put this content at the path, and an author who knew that has
// since replaced or withdrawn it. The result is false for the loser of a conflict, and for a void publication.
func (c *Catalog) KnowinglyReplaced(name Name, path string, hash chunk.Hash) (bool, error) {
	lost, err := c.Superseded(name, path, hash)
	if err != nil || !lost {
		return false, err
	}
	w, _, err := c.winner(name, path)
	if err != nil {
		return false, err
	}
	isRival := slices.ContainsFunc(w.Rivals, func(rival rankedEntry) bool { return rival.Entry.Hash == hash })
	return !isRival, nil
}

// winner returns the winning entry at a path, which may be a withdrawal.
func (c *Catalog) winner(name Name, path string) (winner, bool, error) {
	if manifest.CheckPath(path) != nil {
		return winner{}, false, nil //nolint:nilerr // no dataset has such a path
	}
	return winners.Get(c.db, folderOf(name)+"/"+path)
}

// Lookup returns the file or folder entry at a path. It sees only publications that [Catalog.Resolve] has folded.
func (c *Catalog) Lookup(name Name, path string) (manifest.Item, bool, error) {
	w, found, err := c.winner(name, path)
	return w.item(), found && w.live(), err
}

// Entries yields the entries at any depth below a folder, sorted by path. The folder "" is the whole dataset.
func (c *Catalog) Entries(name Name, folder string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for w, err := range winners.Values(c.db, folderOf(name)+"/"+folder) {
			if w.live() && !yield(w.item(), err) {
				return
			}
		}
	}
}

// HasLeft reports whether a file that this site holds is no longer in its dataset: its path has been withdrawn, or the
// publication that listed it has become void.
func (c *Catalog) HasLeft(name Name, held manifest.Item) (bool, error) {
	w, found, err := c.winner(name, held.Path)
	if err != nil {
		return false, err
	}
	if found {
		// If the held entry replaces the withdrawal, it belongs to a publication that this site is still drafting.
		return w.Entry.Kind == manifest.Withdrawn && !strings.Contains(held.Replaces, w.tag()), nil
	}

	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || !s.isComplete() {
		return false, err
	}
	if s.Closing != nil {
		return true, nil
	}
	_, refolded, err := formerPages.Get(c.db, hashKey(name, held.Page))
	return refolded, err
}
