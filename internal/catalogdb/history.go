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

const (
	// A version is the start of its publication's ID. Where several are concurrent, it is shorter starts of
	// theirs joined by +, so that it can be cited before anyone has published on top of them.
	versionLen, joinedIDLen, minIDPrefix = 16, 10, 6
	maxJoinedIDs                         = 64
)

// VersionAfter returns the version that a publication made for its author.
func VersionAfter(publication chunk.Hash) Version { return Version(publication.String()[:versionLen]) }

func versionOf(heads []head) Version {
	if len(heads) == 1 {
		return VersionAfter(heads[0].Rank.ID)
	}
	ids := make([]string, len(heads))
	for i, h := range heads {
		ids[i] = h.Rank.ID.String()[:joinedIDLen]
	}
	joined := strings.Join(ids, "+")
	if len(heads) > maxJoinedIDs { // only while publications are still arriving
		return Version(chunk.Sum([]byte(joined)).String()[:versionLen])
	}
	return Version(joined)
}

// arrivedPublications returns the publications that have arrived.
func (c *Catalog) arrivedPublications(name Name) (map[chunk.Hash]historyEntry, error) {
	arrived := map[chunk.Hash]historyEntry{}
	for e, err := range history.Values(c.db, folderOf(name)) {
		if err != nil {
			return nil, err
		} else if e.Publication != nil {
			arrived[e.ID] = e
		}
	}
	return arrived, nil
}

// walkParents returns some publications and all that they follow, the highest rank first, and whether all of
// those have arrived. It stops at records that are lost.
func walkParents(arrived map[chunk.Hash]historyEntry, heads []head, lost map[chunk.Hash]Loss) (ancestors []historyEntry, whole bool) {
	var queue []chunk.Hash
	for _, h := range heads {
		queue = append(queue, h.Rank.ID)
	}
	seen, whole := map[chunk.Hash]bool{}, true
	for ; len(queue) > 0; queue = queue[1:] {
		if lost[queue[0]] == LostRecord {
			continue
		}
		if e, arrived := arrived[queue[0]]; !arrived {
			whole = false
		} else if !seen[e.ID] {
			ancestors, queue, seen[e.ID] = append(ancestors, e), append(queue, e.Publication.Parents...), true
		}
	}
	slices.SortFunc(ancestors, latestFirst)
	return ancestors, whole
}

func latestFirst(a, b historyEntry) int { return b.rank().compare(a.rank()) }

// Log returns a dataset's publications, the latest first.
func (c *Catalog) Log(name Name) ([]catalog.Publication, error) {
	s, _, err := c.loadSummary(name)
	arrived, eventsErr := c.arrivedPublications(name)
	valid := map[chunk.Hash]bool{}
	ancestors, whole := ancestry(arrived, s.versionHeads()...)
	for _, e := range ancestors {
		valid[e.ID] = true
	}
	var log []catalog.Publication
	for _, e := range slices.SortedFunc(maps.Values(arrived), latestFirst) {
		p := e.Publication
		entry := catalog.Publication{
			Version: versionOf([]head{e.head()}), Parents: []Version{}, Author: e.Author.String(), Time: time.UnixMilli(e.Time).UTC(), Message: p.Message,
			Changes: p.Changes, Attrs: p.Attrs, Unset: p.Unset, Withdraws: p.Withdraws, Closes: p.Closes, Void: e.Void || whole && !valid[e.ID],
		}
		for _, id := range p.Parents {
			entry.Parents = append(entry.Parents, VersionAfter(id))
		}
		log = append(log, entry)
	}
	return log, cmp.Or(err, eventsErr)
}

// A Snapshot is a dataset at one version.
type Snapshot struct {
	Version Version
	Attrs   manifest.Attrs
	Parts   []Part
}

// At works out a version, or the present one if that is empty. It needs memory for each of its paths.
func (c *Catalog) At(ctx context.Context, name Name, version Version, fetch Fetch) (snapshot Snapshot, err error) {
	ancestors, err := c.publicationsOf(name, version, &snapshot)
	if err != nil {
		return snapshot, err
	}
	var all []pendingList
	for _, e := range slices.Backward(ancestors) {
		all = append(all, e.list())
		snapshot.Attrs, _ = snapshot.Attrs.With(e.Publication.Attrs, e.Publication.Unset)
	}
	if err := c.Ensure(ctx, name, namedPages(all), fetch); err != nil {
		return snapshot, &IncompleteError{err}
	}
	seenPaths := map[[16]byte]struct{}{}
	for _, p := range slices.Backward(all) {
		entryPages, err := c.entryPages(ctx, name, p, fetch)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return snapshot, &IncompleteError{err}
		}
		// As in the fold, a later page and a later entry win within a publication.
		for _, id := range slices.Backward(slices.SortedFunc(slices.Values(entryPages), func(a, b chunk.Hash) int { return bytes.Compare(a[:], b[:]) })) {
			page, err := c.Page(name, id)
			if err != nil {
				return snapshot, err
			}
			if part := winningEntries(page, seenPaths); len(part.Chunks) > 0 {
				snapshot.Parts = append(snapshot.Parts, part)
			}
		}
	}
	return snapshot, nil
}

// winningEntries returns the entries of a page on whose paths nothing later has spoken.
func winningEntries(page *manifest.Page, seenPaths map[[16]byte]struct{}) Part {
	var live []manifest.Item
	for i := range slices.Backward(page.Entries) {
		item := page.Item(i)
		sum := chunk.Sum([]byte(item.Path))
		if _, taken := seenPaths[[16]byte(sum[:])]; !taken && item.Kind != manifest.Withdrawn {
			live = append(live, item)
		}
		seenPaths[[16]byte(sum[:])] = struct{}{}
	}
	part := Part{Page: page.ID}
	for _, item := range slices.Backward(live) {
		part.Include(item)
	}
	return part
}

// publicationsOf returns the publications of a version, and spells that in full.
func (c *Catalog) publicationsOf(name Name, version Version, snapshot *Snapshot) ([]historyEntry, error) {
	s, _, err := c.loadSummary(name)
	arrived, eventsErr := c.arrivedPublications(name)
	if err = cmp.Or(err, eventsErr); err != nil {
		return nil, err
	}
	heads := s.versionHeads()
	if version != "" && version != versionOf(heads) {
		if heads, err = findHeads(arrived, version); err != nil {
			return nil, err
		}
	}
	ancestors, whole := ancestry(arrived, heads...)
	snapshot.Version = versionOf(heads)
	if !whole {
		return nil, errGap
	}
	return ancestors, nil
}

func findHeads(arrived map[chunk.Hash]historyEntry, version Version) (heads []head, _ error) {
	for start := range strings.SplitSeq(strings.ToLower(string(version)), "+") {
		if len(start) < minIDPrefix || strings.Trim(start, "0123456789abcdef") != "" || len(heads) == maxJoinedIDs {
			return nil, errkind.Invalid("%.80q is not a version, which has at least %d hex digits; `ferry log` lists them", version, minIDPrefix)
		}
		before := len(heads)
		for id, e := range arrived {
			if strings.HasPrefix(id.String(), start) {
				heads = append(heads, e.head())
			}
		}
		if len(heads) == before {
			return nil, errkind.NotFound("it has no version %s; `ferry log` lists them", version)
		} else if len(heads) > before+1 {
			return nil, errkind.Invalid("several versions start with %s; give more digits", start)
		}
	}
	return sortHeads(heads), nil
}

// A Difference is what two versions have at a path. One of the two may be nil.
type Difference struct{ Before, After *manifest.Entry }

// Path returns the one that both have.
func (d Difference) Path() string { return cmp.Or(d.After, d.Before).Path }

// Diff returns what differs between two versions in content or attributes, by path.
func (c *Catalog) Diff(name Name, from, to Snapshot) ([]Difference, error) {
	byPath := map[string]Difference{}
	for side, pair := range [][2][]Part{{from.Parts, to.Parts}, {to.Parts, from.Parts}} {
		shared := map[chunk.Hash]Part{}
		for _, part := range pair[1] {
			shared[part.Page] = part
		}
		for _, part := range pair[0] {
			part.Chunks = part.Chunks.Subtract(shared[part.Page].Chunks)
			for item, err := range c.Within(name, part) {
				if err != nil {
					return nil, err
				}
				d := byPath[item.Path]
				if side == 0 {
					d.Before = item.Entry
				} else {
					d.After = item.Entry
				}
				byPath[item.Path] = d
			}
		}
	}
	maps.DeleteFunc(byPath, func(_ string, d Difference) bool {
		return d.Before != nil && d.After != nil && d.Before.Resembles(d.After) && d.Before.Attrs == d.After.Attrs
	})
	return slices.SortedFunc(maps.Values(byPath), func(a, b Difference) int { return strings.Compare(a.Path(), b.Path()) }), nil
}

// Published returns all that one publication lists.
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
