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
	versionLen, tipLen, shortestTip = 16, 10, 6
	maxTips                         = 64
)

// VersionAfter returns the version that a publication made for its author.
func VersionAfter(publication chunk.Hash) Version { return Version(publication.String()[:versionLen]) }

func versionOf(tips []head) Version {
	if len(tips) == 1 {
		return VersionAfter(tips[0].Rank.ID)
	}
	ids := make([]string, len(tips))
	for i, h := range tips {
		ids[i] = h.Rank.ID.String()[:tipLen]
	}
	joined := strings.Join(ids, "+")
	if len(tips) > maxTips { // only while publications are still arriving
		return Version(chunk.Sum([]byte(joined)).String()[:versionLen])
	}
	return Version(joined)
}

// events returns the publications that have arrived.
func (c *Catalog) events(name Name) (map[chunk.Hash]event, error) {
	events := map[chunk.Hash]event{}
	for e, err := range history.Values(c.db, folderOf(name)) {
		if err != nil {
			return nil, err
		} else if e.Publication != nil {
			events[e.ID] = e
		}
	}
	return events, nil
}

// walkParents returns some publications and all that they follow, the highest rank first, and whether all of
// those have arrived. It stops at records that are lost.
func walkParents(events map[chunk.Hash]event, tips []head, lost map[chunk.Hash]Loss) (line []event, whole bool) {
	var due []chunk.Hash
	for _, h := range tips {
		due = append(due, h.Rank.ID)
	}
	seen, whole := map[chunk.Hash]bool{}, true
	for ; len(due) > 0; due = due[1:] {
		if lost[due[0]] == LostRecord {
			continue
		}
		if e, arrived := events[due[0]]; !arrived {
			whole = false
		} else if !seen[e.ID] {
			line, due, seen[e.ID] = append(line, e), append(due, e.Publication.Parents...), true
		}
	}
	slices.SortFunc(line, latestFirst)
	return line, whole
}

func latestFirst(a, b event) int { return b.rank().compare(a.rank()) }

// Log returns a dataset's publications, the latest first.
func (c *Catalog) Log(name Name) ([]catalog.Publication, error) {
	s, _, err := c.load(name)
	events, eventsErr := c.events(name)
	valid := map[chunk.Hash]bool{}
	line, whole := ancestry(events, s.tips()...)
	for _, e := range line {
		valid[e.ID] = true
	}
	var log []catalog.Publication
	for _, e := range slices.SortedFunc(maps.Values(events), latestFirst) {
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
	line, err := c.lineOf(name, version, &snapshot)
	if err != nil {
		return snapshot, err
	}
	var all []pending
	for _, e := range slices.Backward(line) {
		all = append(all, e.pending())
		snapshot.Attrs, _ = snapshot.Attrs.With(e.Publication.Attrs, e.Publication.Unset)
	}
	if err := c.Ensure(ctx, name, firstPages(all), fetch); err != nil {
		return snapshot, &IncompleteError{err}
	}
	spokenFor := map[[16]byte]struct{}{}
	for _, p := range slices.Backward(all) {
		leaves, err := c.leaves(ctx, name, p, fetch)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return snapshot, &IncompleteError{err}
		}
		// As in the fold, a later page and a later entry win within a publication.
		for _, id := range slices.Backward(slices.SortedFunc(slices.Values(leaves), func(a, b chunk.Hash) int { return bytes.Compare(a[:], b[:]) })) {
			page, err := c.Page(name, id)
			if err != nil {
				return snapshot, err
			}
			if part := lastWords(page, spokenFor); len(part.Chunks) > 0 {
				snapshot.Parts = append(snapshot.Parts, part)
			}
		}
	}
	return snapshot, nil
}

// lastWords returns the entries of a page on whose paths nothing later has spoken.
func lastWords(page *manifest.Page, spokenFor map[[16]byte]struct{}) Part {
	var live []manifest.Item
	for i := range slices.Backward(page.Entries) {
		item := page.Item(i)
		sum := chunk.Sum([]byte(item.Path))
		if _, taken := spokenFor[[16]byte(sum[:])]; !taken && item.Kind != manifest.Withdrawn {
			live = append(live, item)
		}
		spokenFor[[16]byte(sum[:])] = struct{}{}
	}
	part := Part{Page: page.ID}
	for _, item := range slices.Backward(live) {
		part.Include(item)
	}
	return part
}

// lineOf returns the publications of a version, and spells that in full.
func (c *Catalog) lineOf(name Name, version Version, snapshot *Snapshot) ([]event, error) {
	s, _, err := c.load(name)
	events, eventsErr := c.events(name)
	if err = cmp.Or(err, eventsErr); err != nil {
		return nil, err
	}
	tips := s.tips()
	if version != "" && version != versionOf(tips) {
		if tips, err = findTips(events, version); err != nil {
			return nil, err
		}
	}
	line, whole := ancestry(events, tips...)
	snapshot.Version = versionOf(tips)
	if !whole {
		return nil, errGap
	}
	return line, nil
}

func findTips(events map[chunk.Hash]event, version Version) (tips []head, _ error) {
	for start := range strings.SplitSeq(strings.ToLower(string(version)), "+") {
		if len(start) < shortestTip || strings.Trim(start, "0123456789abcdef") != "" || len(tips) == maxTips {
			return nil, errkind.Invalid("%.80q is not a version, which has at least %d hex digits; `ferry log` lists them", version, shortestTip)
		}
		before := len(tips)
		for id, e := range events {
			if strings.HasPrefix(id.String(), start) {
				tips = append(tips, e.head())
			}
		}
		if len(tips) == before {
			return nil, errkind.NotFound("it has no version %s; `ferry log` lists them", version)
		} else if len(tips) > before+1 {
			return nil, errkind.Invalid("several versions start with %s; give more digits", start)
		}
	}
	return sortHeads(tips), nil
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
	e, _ := c.event(name, id)
	if e.Publication == nil {
		return nil, nil
	}
	if err := c.Ensure(ctx, name, firstPages([]pending{e.pending()}), fetch); err != nil {
		return nil, err
	}
	leaves, err := c.leaves(ctx, name, e.pending(), fetch)
	for _, page := range leaves {
		parts = append(parts, WholePage(page))
	}
	return parts, err
}
