package catalogdb

import (
	"iter"
	"math"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Part is a subset of the entries of one page. A set of files of any size is described as a list of parts.
type Part struct {
	Page chunk.Hash `cbor:"1,keyasint"`
	// Chunks selects the entries by the numbers of their chunks within the page.
	Chunks ranges.Set      `cbor:"2,keyasint"`
	Totals manifest.Totals `cbor:"3,keyasint"`
}

// WholePage returns a part that selects every entry of a page, without reading the page. Its Totals are zero.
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

// ValidParts checks a list of parts from a peer. It reports whether all are well formed and there are at most limit.
func ValidParts(parts []Part, limit int) bool {
	return len(parts) <= limit && !slices.ContainsFunc(parts, func(part Part) bool { return !part.Chunks.Valid() })
}

// Include adds an entry to the part. Entries must be added in the order in which the page lists them.
func (p *Part) Include(item manifest.Item) {
	p.Chunks = p.Chunks.Append(item.Chunks)
	p.Totals.Add(item.Totals())
}

// Parts yields the current version of a dataset as one part for each page, in no particular order.
func (c *Catalog) Parts(name Name) iter.Seq2[Part, error] {
	return livePages.Values(c.db, folderOf(name))
}

// Part returns the entries of a page that are in the dataset's current version.
func (c *Catalog) Part(name Name, page chunk.Hash) (Part, error) {
	part, _, err := livePages.Get(c.db, hashKey(name, page))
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

// Narrow returns the subset of a part for whose entries pass returns true.
func (c *Catalog) Narrow(name Name, part Part, pass func(manifest.Item) bool) (Part, error) {
	kept := Part{Page: part.Page}
	for item, err := range c.Within(name, part) {
		if err != nil {
			return kept, err
		}
		if pass(item) {
			kept.Include(item)
		}
	}
	return kept, nil
}
