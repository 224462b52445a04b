package catalogdb

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A version is written as the first hex digits of its publication's ID. If a dataset has several concurrent heads, its
// version is a shorter prefix of each head's ID, joined by "+". Such a version can be cited before anyone has
// published on top of all the heads.
const (
	// versionLen is the number of digits in the version of a single head.
	versionLen = 16
	// joinedIDLen is the number of digits for each head in a joined version.
	joinedIDLen = 10
	// minIDPrefix is the fewest digits with which a user can name a publication.
	minIDPrefix = 6
	// maxJoinedIDs is the most heads that a version spells out.
	maxJoinedIDs = 64
)

// VersionAfter returns the version that consists of one publication and its ancestors. That is the version which the
// author had just after publishing.
func VersionAfter(publication chunk.Hash) Version { return Version(publication.String()[:versionLen]) }

// versionOf returns the version that consists of the given heads and their ancestors.
func versionOf(heads []head) Version {
	if len(heads) == 1 {
		return VersionAfter(heads[0].Rank.ID)
	}

	ids := make([]string, len(heads))
	for i, h := range heads {
		ids[i] = h.Rank.ID.String()[:joinedIDLen]
	}
	joined := strings.Join(ids, "+")
	if len(heads) > maxJoinedIDs { // this happens only while publications are still arriving
		return Version(chunk.Sum([]byte(joined)).String()[:versionLen])
	}
	return Version(joined)
}

// arrivedPublications returns the publications of a dataset whose records have arrived, by ID.
func (c *Catalog) arrivedPublications(name Name) (map[chunk.Hash]historyEntry, error) {
	arrived := map[chunk.Hash]historyEntry{}
	for e, err := range history.Values(c.db, folderOf(name)) {
		if err != nil {
			return nil, err
		}
		if e.Publication != nil {
			arrived[e.ID] = e
		}
	}
	return arrived, nil
}

// walkParents returns the given heads and all their ancestors, highest rank first, and reports whether all of them
// have arrived. It skips the records that lost marks as [LostRecord], and does not follow their parents.
func walkParents(
	arrived map[chunk.Hash]historyEntry, heads []head, lost map[chunk.Hash]Loss,
) (ancestors []historyEntry, complete bool) {
	var queue []chunk.Hash
	for _, h := range heads {
		queue = append(queue, h.Rank.ID)
	}

	complete = true
	seen := map[chunk.Hash]bool{}
	for len(queue) > 0 {
		id := queue[0]
		queue = queue[1:]
		if lost[id] == LostRecord || seen[id] {
			continue
		}

		e, found := arrived[id]
		if !found {
			complete = false
			continue
		}
		seen[id] = true
		ancestors = append(ancestors, e)
		queue = append(queue, e.Publication.Parents...)
	}

	slices.SortFunc(ancestors, latestFirst)
	return ancestors, complete
}

// latestFirst sorts publications by falling rank.
func latestFirst(a, b historyEntry) int { return b.rank().compare(a.rank()) }

// Log returns a dataset's publications, the latest first.
func (c *Catalog) Log(name Name) ([]catalog.Publication, error) {
	s, _, err := c.loadSummary(name)
	if err != nil {
		return nil, err
	}
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return nil, err
	}

	valid := map[chunk.Hash]bool{}
	ancestors, complete := ancestry(arrived, s.versionHeads()...)
	for _, e := range ancestors {
		valid[e.ID] = true
	}

	var log []catalog.Publication
	for _, e := range slices.SortedFunc(maps.Values(arrived), latestFirst) {
		void := e.Void || complete && !valid[e.ID]
		log = append(log, e.logEntry(void))
	}
	return log, nil
}

// logEntry describes a publication for [Catalog.Log].
func (e historyEntry) logEntry(void bool) catalog.Publication {
	p := e.Publication
	parents := []Version{}
	for _, id := range p.Parents {
		parents = append(parents, VersionAfter(id))
	}

	return catalog.Publication{
		Version:   VersionAfter(e.ID),
		Parents:   parents,
		Author:    e.Author.String(),
		Time:      time.UnixMilli(e.Time).UTC(),
		Message:   p.Message,
		Changes:   p.Changes,
		Attrs:     p.Attrs,
		Unset:     p.Unset,
		Withdraws: p.Withdraws,
		Closes:    p.Closes,
		Void:      void,
	}
}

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

// findHeads returns the publications that a version names. Each ID in the version may be abbreviated.
func findHeads(arrived map[chunk.Hash]historyEntry, version Version) ([]head, error) {
	var heads []head
	for prefix := range strings.SplitSeq(strings.ToLower(string(version)), "+") {
		isHex := strings.Trim(prefix, "0123456789abcdef") == ""
		if len(prefix) < minIDPrefix || !isHex || len(heads) == maxJoinedIDs {
			return nil, errkind.Invalid(
				"%.80q is not a version, which has at least %d hex digits; `ferry log` lists them",
				version, minIDPrefix)
		}

		var matches []head
		for id, e := range arrived {
			if strings.HasPrefix(id.String(), prefix) {
				matches = append(matches, e.head())
			}
		}
		if len(matches) == 0 {
			return nil, errkind.NotFound("it has no version %s; `ferry log` lists them", version)
		}
		if len(matches) > 1 {
			return nil, errkind.Invalid("several versions start with %s; give more digits", prefix)
		}
		heads = append(heads, matches[0])
	}
	return sortHeads(heads), nil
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
		return d.Before != nil && d.After != nil && d.Before.Resembles(d.After) && d.Before.Attrs == d.After.Attrs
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

// Published returns every entry that one publication lists, even entries that have since been replaced. It fetches the
// publication's pages if necessary, and returns nil if the publication has not arrived.
func (c *Catalog) Published(ctx context.Context, name Name, id chunk.Hash, fetch Fetch) (parts []Part, _ error) {
	e, _ := c.historyEntry(name, id)
	if e.Publication == nil {
		return nil, nil
	}
	if err := c.Ensure(ctx, name, namedPages([]pendingList{e.list()}), fetch); err != nil {
		return nil, err
	}

	entryPages, err := c.entryPages(ctx, name, e.list(), fetch)
	for _, page := range entryPages {
		parts = append(parts, WholePage(page))
	}
	return parts, err
}
