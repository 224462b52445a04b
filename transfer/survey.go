package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// todo is the chunks that a copier has yet to bring.
type todo struct {
	pages  []chunk.Hash
	chunks map[chunk.Hash]ranges.Set
	bytes  int64
}

func (t *todo) add(page chunk.Hash, chunks ranges.Set, bytes int64) {
	if t.chunks == nil {
		t.chunks = map[chunk.Hash]ranges.Set{}
	}
	if t.chunks[page] == nil {
		t.pages = append(t.pages, page)
	}
	t.chunks[page], t.bytes = t.chunks[page].Union(chunks), t.bytes+bytes
}

// trimmed returns the files to do that fit in so many bytes.
func (c *copier) trimmed(room int64) (fitting todo) {
	for _, page := range c.todo.pages {
		for item, err := range c.engine.catalog.Within(c.Dataset, catalogdb.Part{Page: page, Chunks: c.todo.chunks[page]}) {
			if err == nil && fitting.bytes+item.Size <= room {
				fitting.add(page, ranges.Of(item.Chunks), item.Size)
			}
		}
	}
	return fitting
}

// survey works out what is to do, and returns how many chunks are wanted.
func (c *copier) survey(ctx context.Context) (wanted int64, err error) {
	var all, done manifest.Totals
	attrs := c.engine.catalog.Attrs(c.Dataset)
	if c.snapshot != nil {
		attrs = c.snapshot.Attrs
	}
	copies := c.engine.copies.Reader(c.Dataset)
	defer copies.Close()
	for part, err := range c.parts() {
		var held ranges.Set
		if err = errors.Join(err, ctx.Err()); err == nil {
			held, err = c.held(copies, part)
		}
		if len(c.Want) == 0 { // it only keeps up, and need not count what is here
			part.Chunks = part.Chunks.Subtract(held)
		}
		if err == nil && !c.Want.PassesAll() {
			part, err = c.engine.catalog.Narrow(c.Dataset, part, func(item manifest.Item) bool { return c.Want.Passes(item.Entry, attrs) || c.outdated(item, held) })
		}
		missing := part
		if len(part.Chunks.Intersect(held)) > 0 && err == nil {
			missing.Chunks = part.Chunks.Subtract(held)
			missing, err = c.engine.catalog.Narrow(c.Dataset, missing, func(manifest.Item) bool { return true })
		}
		if err != nil {
			return 0, err
		}
		wanted += part.Chunks.Len()
		if len(missing.Chunks) > 0 {
			c.todo.add(part.Page, missing.Chunks, missing.Totals.Bytes)
		}
		all.Add(part.Totals)
		done.Add(part.Totals)
		done.Remove(missing.Totals)
	}
	c.tracker.expect(all, done)
	return wanted, nil
}

// parts yields all that might be wanted, and as little else as it can.
func (c *copier) parts() iter.Seq2[catalogdb.Part, error] {
	cat := c.engine.catalog
	return func(yield func(catalogdb.Part, error) bool) {
		var parts []catalogdb.Part
		switch {
		case c.snapshot != nil:
			parts = c.snapshot.Parts
		case !c.news.Everything:
			seen := map[chunk.Hash]bool{}
			for page, err := range cat.Pages(c.Dataset, c.news) {
				part, partErr := cat.Part(c.Dataset, page)
				if (!seen[page] && len(part.Chunks) > 0 || err != nil || partErr != nil) && !yield(part, cmp.Or(err, partErr)) {
					return
				}
				seen[page] = true
			}
		default:
			items, found, err := c.shortlist()
			parts = gather(items)
			if err != nil {
				yield(catalogdb.Part{}, err)
			} else if !found {
				cat.Parts(c.Dataset)(yield)
			}
		}
		for i := 0; i < len(parts) && yield(parts[i], nil); {
			i++
		}
	}
}

func (c *copier) shortlist() ([]manifest.Item, bool, error) {
	if c.Sync != nil { // what the replica has already need not pass
		return nil, false, nil
	}
	return c.engine.catalog.Search(c.Dataset, c.Want)
}

func gather(items []manifest.Item) (parts []catalogdb.Part) {
	slices.SortFunc(items, func(a, b manifest.Item) int {
		return cmp.Or(bytes.Compare(a.Page[:], b.Page[:]), cmp.Compare(a.Chunks.Lo, b.Chunks.Lo))
	})
	for i, item := range items {
		if i == 0 || item.Page != items[i-1].Page {
			parts = append(parts, catalogdb.Part{Page: item.Page})
		}
		parts[len(parts)-1].Include(item)
	}
	return parts
}

// outdated reports whether the replica has something else at an entry's path, and should keep up or be mended.
func (c *copier) outdated(item manifest.Item, held ranges.Set) bool {
	if c.Sync == nil || held.Covers(item.Chunks) {
		return false
	}
	old, found, _ := c.engine.copies.Copy(c.Dataset, item.Path) // if this fails, so do the next reads
	if !found {
		flaw, flawed, _ := c.engine.copies.BadCopy(c.Dataset, item.Path)
		return flawed && flaw.Due()
	}
	return old.Managed()
}

// held returns the chunks of a part that need no looking at.
func (c *copier) held(b *replica.Reader, part catalogdb.Part) (ranges.Set, error) {
	if !c.replica() {
		return nil, nil
	}
	if c.Audit {
		there, err := b.Audit(part)
		return there.Chunks, err
	}
	return c.engine.copies.Held(c.Dataset, part.Page)
}

// listed returns the paths that were asked for by name.
func (c *copier) listed() []string {
	if len(c.Want) != 1 {
		return nil
	}
	return c.Want[0].Globs.Only
}

// checkListed names those of them that do not exist.
func (c *copier) checkListed() error {
	if c.tracker.Progress().TotalFiles >= int64(len(c.listed())) {
		return nil
	}
	exists := make([]bool, len(c.listed()))
	parts := c.engine.catalog.Parts(c.Dataset)
	if c.snapshot != nil {
		parts = c.parts()
	}
	for part, err := range parts {
		if err == nil {
			_, err = c.engine.catalog.Narrow(c.Dataset, part, func(item manifest.Item) bool {
				if i, found := slices.BinarySearch(c.listed(), item.Path); found {
					exists[i] = true
				}
				return false
			})
		}
		if err != nil {
			return err
		}
	}
	for i, path := range c.listed() {
		if !exists[i] {
			c.tracker.fail(path, ErrNotListed)
		}
	}
	return nil
}
