package catalogdb

import (
	"bytes"
	"cmp"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// These have a folder for each dataset.
var (
	winners    = kv.Table[winner]("file")     // by path
	livePages  = kv.Table[Part]("live")       // by page
	conflicts  = kv.Table[bool]("conflict")   // by path
	replaced   = kv.Table[bool]("replaced")   // by path, and the tag of a publication whose entry there is
	superseded = kv.Table[bool]("superseded") // by path, and a hash that has lost it
)

// A rankedEntry is an entry with the publication that made it.
type rankedEntry struct {
	Entry manifest.Entry `cbor:"1,keyasint"`
	Rank  rank           `cbor:"2,keyasint"`
	Page  chunk.Hash     `cbor:"3,keyasint"`
	First int64          `cbor:"4,keyasint"`
}

func (c *rankedEntry) item() manifest.Item {
	return manifest.Item{Entry: &c.Entry, Page: c.Page, Chunks: ranges.New(c.First, c.First+chunk.Count(c.Entry.Size))}
}

func (c *rankedEntry) live() bool  { return c.Entry.Kind != manifest.Withdrawn }
func (c *rankedEntry) tag() string { return string(c.Rank.ID[:manifest.TagLen]) }

// compareRanked is a total order even on a manifest that names a path twice.
func compareRanked(c, d rankedEntry) int {
	return cmp.Or(c.Rank.compare(d.Rank), bytes.Compare(c.Page[:], d.Page[:]), cmp.Compare(c.First, d.First))
}

// A winner is the claim that has the last word on a path.
type winner struct {
	rankedEntry
	// Rivals are the others that no author has knowingly replaced, the highest first.
	Rivals []rankedEntry `cbor:"5,keyasint,omitempty"`
}

func (w *winner) conflicted() bool {
	return slices.ContainsFunc(w.Rivals, func(c rankedEntry) bool { return !c.Entry.Resembles(&w.Entry) })
}

// A Part is some entries of one page.
type Part struct {
	Page   chunk.Hash      `cbor:"1,keyasint"`
	Chunks ranges.Set      `cbor:"2,keyasint"`
	Totals manifest.Totals `cbor:"3,keyasint"`
}

// WholePage returns the part that has all the entries of a page, however many those are. It has no totals.
func WholePage(page chunk.Hash) Part {
	return Part{Page: page, Chunks: ranges.Of(ranges.New(0, math.MaxInt64))}
}

// TotalsOf adds up the totals of some parts.
func TotalsOf(parts []Part) (all manifest.Totals) {
	for _, part := range parts {
		all.Add(part.Totals)
	}
	return all
}

// ValidParts reports whether some parts that came from a peer are well formed, and no more than a limit.
func ValidParts(parts []Part, limit int) bool {
	return len(parts) <= limit && !slices.ContainsFunc(parts, func(part Part) bool { return !part.Chunks.Valid() })
}

// Include adds an entry that comes after those that the part has.
func (p *Part) Include(item manifest.Item) {
	p.Chunks = p.Chunks.Append(item.Chunks)
	p.Totals.Add(item.Totals())
}

func pathKey(name Name, path, detail string) string {
	return folderOf(name) + "/" + path + "\x00" + detail + "\x00"
}

// Superseded reports whether some publication gave a path this content, and lost to another.
func (c *Catalog) Superseded(name Name, path string, hash chunk.Hash) (bool, error) {
	_, found, err := superseded.Get(c.db, pathKey(name, path, hash.String()))
	return found, err
}

// KnowinglyReplaced reports whether a publication gave a path some content, and an author who knew of that has since
// replaced or withdrawn it. That is not so for the loser of a conflict, nor for a publication that is void.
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

func (c *Catalog) winner(name Name, path string) (winner, bool, error) {
	if manifest.CheckPath(path) != nil {
		return winner{}, false, nil //nolint:nilerr // no dataset has such a path
	}
	return winners.Get(c.db, folderOf(name)+"/"+path)
}

// Lookup returns the entry at a path, as far as Resolve has got.
func (c *Catalog) Lookup(name Name, path string) (manifest.Item, bool, error) {
	w, found, err := c.winner(name, path)
	return w.item(), found && w.live(), err
}

// Entries yields the entries below a folder, or all if it is "", by path.
func (c *Catalog) Entries(name Name, folder string) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for w, err := range winners.Values(c.db, folderOf(name)+"/"+folder) {
			if w.live() && !yield(w.item(), err) {
				return
			}
		}
	}
}

// Parts yields the dataset as it now is, page by page, in no order that means anything.
func (c *Catalog) Parts(name Name) iter.Seq2[Part, error] {
	return livePages.Values(c.db, folderOf(name))
}

// Part returns what belongs to the dataset now of one page.
func (c *Catalog) Part(name Name, page chunk.Hash) (Part, error) {
	part, _, err := livePages.Get(c.db, folderOf(name)+"/"+page.String())
	return part, err
}

// Within yields a part's entries.
func (c *Catalog) Within(name Name, part Part) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		if len(part.Chunks) == 0 {
			return
		}
		page, err := c.Page(name, part.Page)
		if err != nil {
			yield(manifest.Item{}, err)
			return
		}
		for item := range page.Within(part.Chunks) {
			if !yield(item, nil) {
				return
			}
		}
	}
}

// Narrow keeps the entries of a part that pass.
func (c *Catalog) Narrow(name Name, part Part, pass func(manifest.Item) bool) (Part, error) {
	kept := Part{Page: part.Page}
	for item, err := range c.Within(name, part) {
		if err != nil {
			return kept, err
		} else if pass(item) {
			kept.Include(item)
		}
	}
	return kept, nil
}

// A Contender is one side of a conflict.
type Contender struct {
	Entry manifest.Entry
	// Version is one in which it has the path.
	Version Version
}

// Contenders returns the different things that concurrent publications have put at a path, the winner
// first, or nil if there is no conflict.
func (c *Catalog) Contenders(name Name, path string) (all []Contender, err error) {
	w, _, err := c.winner(name, path)
	if !w.conflicted() {
		return nil, err
	}
	for _, each := range append([]rankedEntry{w.rankedEntry}, w.Rivals...) {
		if !slices.ContainsFunc(all, func(c Contender) bool { return c.Entry.Resembles(&each.Entry) }) {
			all = append(all, Contender{each.Entry, versionOf([]head{{Rank: each.Rank}})})
		}
	}
	return all, nil
}

// Conflicts yields the paths that have one, in order.
func (c *Catalog) Conflicts(name Name) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for row, err := range conflicts.Scan(c.db, folderOf(name)) {
			if !yield(row.Key, err) {
				return
			}
		}
	}
}

// WithinAll yields the entries of some parts.
func (c *Catalog) WithinAll(name Name, parts []Part) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for _, part := range parts {
			for item, err := range c.Within(name, part) {
				if !yield(item, err) {
					return
				}
			}
		}
	}
}

// HasLeft reports whether the path of an entry that this site holds has left its dataset.
func (c *Catalog) HasLeft(name Name, held manifest.Item) (bool, error) {
	w, found, err := c.winner(name, held.Path)
	if err != nil {
		return false, err
	}
	if found {
		// An entry that replaces the withdrawal belongs to a publication that is still being made.
		return w.Entry.Kind == manifest.Withdrawn && !strings.Contains(held.Over, w.tag()), nil
	}

	s, _, err := summaries.Get(c.db, summaryKey(name))
	if err != nil || !s.isComplete() {
		return false, err
	}
	if s.Closing != nil {
		return true, nil
	}
	_, refolded, err := formerPages.Get(c.db, folderOf(name)+"/"+held.Page.String())
	return refolded, err
}
