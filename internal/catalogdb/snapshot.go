package catalogdb

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A Snapshot is a dataset at one version.
type Snapshot struct {
	Version Version
	Attrs   manifest.Attrs
	Parts   []Part
}

// A pathSet is a set of paths. To save memory, it holds only 16 bytes of each path's hash.
type pathSet map[[16]byte]struct{}

// add adds a path, and reports whether the path is new to the set.
func (set pathSet) add(path string) bool {
	sum := chunk.Sum([]byte(path))
	key := [16]byte(sum[:])
	_, known := set[key]
	set[key] = struct{}{}
	return !known
}

// At returns a dataset at a version, or at the current version if version is empty. It replays the version's
// publications instead of reading the index, so its memory use grows with the number of paths.
func (c *Catalog) At(ctx context.Context, name Name, version Version, fetch Fetch) (snapshot Snapshot, err error) {
	ancestors, err := c.publicationsOf(name, version, &snapshot)
	if err != nil {
		return snapshot, err
	}

	var lists []pendingList // oldest first
	for _, e := range slices.Backward(ancestors) {
		lists = append(lists, e.list())
		snapshot.Attrs, _ = snapshot.Attrs.With(e.Publication.Attrs, e.Publication.Unset)
	}
	if err := c.Ensure(ctx, name, namedPages(lists), fetch); err != nil {
		return snapshot, &IncompleteError{err}
	}

	// Visit the entries in falling order of compareRanked, so that the first entry seen at each path is its winner.
	seen := pathSet{}
	for _, list := range slices.Backward(lists) {
		ids, err := c.entryPages(ctx, name, list, fetch)
		if ctx.Err() != nil {
			return snapshot, &IncompleteError{ctx.Err()}
		}
		if err != nil {
			return snapshot, &IncompleteError{err}
		}

		highestFirst := func(a, b chunk.Hash) int { return bytes.Compare(b[:], a[:]) }
		for _, id := range slices.SortedFunc(slices.Values(ids), highestFirst) {
			page, err := c.Page(name, id)
			if err != nil {
				return snapshot, err
			}
			if part := winningEntries(page, seen); len(part.Chunks) > 0 {
				snapshot.Parts = append(snapshot.Parts, part)
			}
		}
	}
	return snapshot, nil
}

// winningEntries returns the files and folders of a page whose paths are not in seen, and adds all the page's paths to
// seen. If the page names a path twice, the later entry wins.
func winningEntries(page *manifest.Page, seen pathSet) Part {
	var live []manifest.Item
	for i := range slices.Backward(page.Entries) {
		item := page.Item(i)
		isNew := seen.add(item.Path)
		if isNew && item.Kind != manifest.Withdrawn {
			live = append(live, item)
		}
	}

	part := Part{Page: page.ID}
	for _, item := range slices.Backward(live) {
		part.Include(item)
	}
	return part
}

// publicationsOf returns the publications that make up a version, highest rank first. The version may be abbreviated
// or empty, so publicationsOf also sets snapshot.Version to its full form.
func (c *Catalog) publicationsOf(name Name, version Version, snapshot *Snapshot) ([]historyEntry, error) {
	s, _, err := c.loadSummary(name)
	if err != nil {
		return nil, err
	}
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return nil, err
	}

	heads := s.versionHeads()
	if version != "" && version != versionOf(heads) {
		heads, err = findHeads(arrived, version)
		if err != nil {
			return nil, err
		}
	}
	snapshot.Version = versionOf(heads)

	ancestors, complete := ancestry(arrived, heads...)
	if !complete {
		return nil, errGap
	}
	return ancestors, nil
}

// A Difference holds the entries that two versions have at one path. Before is nil if the path was added, and After is
// nil if it was removed.
type Difference struct{ Before, After *manifest.Entry }

// Path returns the path at which the versions differ.
func (d Difference) Path() string { return cmp.Or(d.After, d.Before).Path }

// Diff returns the paths at which two versions differ in content or attributes, sorted by path.
func (c *Catalog) Diff(name Name, from, to Snapshot) ([]Difference, error) {
	byPath := map[string]Difference{}
	for item, err := range c.WithinAll(name, subtractParts(from.Parts, to.Parts)) {
		if err != nil {
			return nil, err
		}
		byPath[item.Path] = Difference{Before: item.Entry}
	}
	for item, err := range c.WithinAll(name, subtractParts(to.Parts, from.Parts)) {
		if err != nil {
			return nil, err
		}
		byPath[item.Path] = Difference{Before: byPath[item.Path].Before, After: item.Entry}
	}

	// A file that was published again unchanged has a new entry, but is no difference.
	maps.DeleteFunc(byPath, func(_ string, d Difference) bool {
		return d.Before != nil && d.After != nil && d.Before.SameContent(d.After) && d.Before.Attrs == d.After.Attrs
	})

	comparePaths := func(a, b Difference) int { return strings.Compare(a.Path(), b.Path()) }
	return slices.SortedFunc(maps.Values(byPath), comparePaths), nil
}

// subtractParts returns the entries of parts that are not in other. The results have no totals.
func subtractParts(parts, other []Part) []Part {
	otherByPage := map[chunk.Hash]Part{}
	for _, part := range other {
		otherByPage[part.Page] = part
	}

	var rest []Part
	for _, part := range parts {
		rest = append(rest, Part{Page: part.Page, Chunks: part.Chunks.Subtract(otherByPage[part.Page].Chunks)})
	}
	return rest
}
