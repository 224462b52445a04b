package catalogdb

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A head is a publication that no other publication names as a parent.
type head struct {
	Rank rank `cbor:"1,keyasint"`
	// Totals are the dataset's totals as the publication states them, or nil.
	Totals *manifest.Totals `cbor:"2,keyasint,omitempty"`
}

// A historyEntry is a publication as the history table stores it.
type historyEntry struct {
	// Publication is nil if the record has not arrived, and the ID is known only because a child names it.
	Publication *publication `cbor:"1,keyasint,omitempty"`
	ID          chunk.Hash   `cbor:"2,keyasint"`
	Author      peer.ID      `cbor:"3,keyasint,omitempty"`
	Time        int64        `cbor:"4,keyasint,omitempty"` // Unix milliseconds
	// Followed is set once another publication names this one as a parent.
	Followed bool `cbor:"5,keyasint,omitempty"`
	// Void is set if the author had no right to publish. The entry then only links its children to its parents.
	Void bool `cbor:"6,keyasint,omitempty"`

	listLost bool // set by ancestry if the list is written off; not stored
}

func (e historyEntry) rank() rank { return rank{Depth: e.Publication.Depth, ID: e.ID} }
func (e historyEntry) head() head { return head{e.rank(), e.Publication.Totals} }

// list returns the publication's list of files, with nothing folded yet.
func (e historyEntry) list() pendingList {
	return pendingList{Rank: e.rank(), Pages: e.Publication.Pages, Indexed: e.Publication.Indexed}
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
