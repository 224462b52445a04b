package pull

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
)

// A workList is a set of whole files to fetch, given by their chunks.
type workList struct {
	pages  []chunk.Hash              // in the order in which they were added
	chunks map[chunk.Hash]ranges.Set // by page
	bytes  int64
}

func (w *workList) empty() bool { return len(w.pages) == 0 }

func (w *workList) add(page chunk.Hash, chunks ranges.Set, bytes int64) {
	if w.chunks == nil {
		w.chunks = map[chunk.Hash]ranges.Set{}
	}
	if w.chunks[page] == nil {
		w.pages = append(w.pages, page)
	}
	w.chunks[page] = w.chunks[page].Union(chunks)
	w.bytes += bytes
}

// pendingThatFits goes through the pending files in order, and returns each file that still fits into room bytes.
func (c *copier) pendingThatFits(room int64) (fitting workList) {
	for _, page := range c.pending.pages {
		part := catalogdb.Part{Page: page, Chunks: c.pending.chunks[page]}
		for item, err := range c.options.Catalog.Within(c.Dataset, part) {
			if err == nil && fitting.bytes+item.Size <= room {
				fitting.add(page, ranges.Of(item.Chunks), item.Size)
			}
		}
	}
	return fitting
}

// plan makes the wanted files that this site does not hold pending, and gives the tracker its totals. It reports
// whether any file is wanted, held or not.
func (c *copier) plan(ctx context.Context) (anyWanted bool, _ error) {
	attrs := c.options.Catalog.Attrs(c.Dataset)
	if c.snapshot != nil {
		attrs = c.snapshot.Attrs
	}
	copies := c.options.Copies.Reader(c.Dataset)
	defer copies.Close()

	var total, done manifest.Totals
	for part, err := range c.candidateParts() {
		if err != nil {
			return false, err
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		wanted, missing, err := c.planPart(copies, part, attrs)
		if err != nil {
			return false, err
		}

		anyWanted = anyWanted || len(wanted.Chunks) > 0
		if len(missing.Chunks) > 0 {
			c.pending.add(part.Page, missing.Chunks, missing.Totals.Bytes)
		}
		total.Add(wanted.Totals)
		done.Add(wanted.Totals)
		done.Remove(missing.Totals)
	}
	c.tracker.setTotals(total, done)
	return anyWanted, nil
}

// planPart returns the files of a part that are wanted, and the wanted files that are missing. attrs are the dataset's
// own attributes.
func (c *copier) planPart(
	copies *replica.Reader, part catalogdb.Part, attrs manifest.Attrs,
) (wanted, missing catalogdb.Part, err error) {
	held, err := c.heldChunks(copies, part)
	if err != nil {
		return wanted, missing, err
	}

	wanted = part
	if len(c.Want) == 0 { // The request only updates existing files, so its totals leave out the up-to-date files.
		wanted.Chunks = wanted.Chunks.Subtract(held)
	}
	if !c.Want.PassesAll() {
		wanted, err = c.options.Catalog.Narrow(c.Dataset, wanted, func(item manifest.Item) bool {
			return c.Want.Passes(item.Entry, attrs) || c.needsUpdate(item, held)
		})
		if err != nil {
			return wanted, missing, err
		}
	}

	missing = wanted
	if len(wanted.Chunks.Intersect(held)) > 0 {
		missing.Chunks = wanted.Chunks.Subtract(held)
		// Narrowing with a test that everything passes computes the totals anew.
		missing, err = c.options.Catalog.Narrow(c.Dataset, missing, func(manifest.Item) bool { return true })
	}
	return wanted, missing, err
}

// heldChunks returns the chunks of a part that the replica has already. For any other destination it returns none,
// because the writer compares each file with what is there.
func (c *copier) heldChunks(copies *replica.Reader, part catalogdb.Part) (ranges.Set, error) {
	if !c.toReplica() {
		return nil, nil
	}
	if c.Audit {
		onDisk, err := copies.Audit(part)
		return onDisk.Chunks, err
	}
	return c.options.Copies.Held(c.Dataset, part.Page)
}

// needsUpdate reports whether a sync task must fetch a file that its selections do not pass. It must if the replica has
// an older managed file at the path, or a bad copy that is due for repair.
func (c *copier) needsUpdate(item manifest.Item, held ranges.Set) bool {
	if c.Sync == nil || held.Covers(item.Chunks) {
		return false
	}
	// The errors are ignored here, because Puller.Copy checks at its end whether any read of the database has failed.
	if old, found, _ := c.options.Copies.Copy(c.Dataset, item.Path); found {
		return old.Managed()
	}
	bad, found, _ := c.options.Copies.BadCopy(c.Dataset, item.Path)
	return found && bad.RepairDue()
}

// candidateParts yields parts that contain all the files that might be wanted, and as few other files as it can.
func (c *copier) candidateParts() iter.Seq2[catalogdb.Part, error] {
	switch {
	case c.snapshot != nil:
		return eachPart(c.snapshot.Parts)
	case !c.changes.Everything:
		return c.changedParts
	case c.Sync != nil: // The index cannot help, because a sync task also wants files that its selections do not pass.
		return c.options.Catalog.Parts(c.Dataset)
	default:
		return c.selectedParts
	}
}

// changedParts yields the present files of each page that has changed since a sync task's bookmark.
func (c *copier) changedParts(yield func(catalogdb.Part, error) bool) {
	seen := map[chunk.Hash]bool{}
	for page, err := range c.options.Catalog.Pages(c.Dataset, c.changes) {
		if err != nil {
			yield(catalogdb.Part{}, err)
			return
		}
		if seen[page] {
			continue
		}
		seen[page] = true

		part, err := c.options.Catalog.Part(c.Dataset, page)
		if err != nil {
			yield(catalogdb.Part{}, err)
			return
		}
		if len(part.Chunks) > 0 && !yield(part, nil) {
			return
		}
	}
}

// selectedParts yields only the selected files if the catalog's index can find them, and otherwise the whole dataset.
func (c *copier) selectedParts(yield func(catalogdb.Part, error) bool) {
	items, found, err := c.options.Catalog.Search(c.Dataset, c.Want)
	switch {
	case err != nil:
		yield(catalogdb.Part{}, err)
	case found:
		eachPart(groupByPage(items))(yield)
	default:
		c.options.Catalog.Parts(c.Dataset)(yield)
	}
}

func eachPart(parts []catalogdb.Part) iter.Seq2[catalogdb.Part, error] {
	return func(yield func(catalogdb.Part, error) bool) {
		for _, part := range parts {
			if !yield(part, nil) {
				return
			}
		}
	}
}

// groupByPage returns one part for each page that some items are in. It sorts the items.
func groupByPage(items []manifest.Item) (parts []catalogdb.Part) {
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

// namedPaths returns, in order, the paths that the request asks for by name.
func (c *copier) namedPaths() []string {
	if len(c.Want) != 1 {
		return nil
	}
	return c.Want[0].Globs.Only
}

// reportUnlistedPaths adds a problem for each named path that the dataset does not have.
func (c *copier) reportUnlistedPaths() error {
	paths := c.namedPaths()
	if c.tracker.Progress().TotalFiles >= int64(len(paths)) {
		return nil // Every named path was found.
	}

	parts := c.options.Catalog.Parts(c.Dataset)
	if c.snapshot != nil {
		parts = eachPart(c.snapshot.Parts)
	}
	listed := make([]bool, len(paths))
	for part, err := range parts {
		if err != nil {
			return err
		}
		for item, err := range c.options.Catalog.Within(c.Dataset, part) {
			if err != nil {
				return err
			}
			if i, found := slices.BinarySearch(paths, item.Path); found {
				listed[i] = true
			}
		}
	}

	for i, path := range paths {
		if !listed[i] {
			c.tracker.addProblem(path, ErrNotListed)
		}
	}
	return nil
}
