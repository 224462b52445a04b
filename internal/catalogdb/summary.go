package catalogdb

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	// maxAuthors is how many of a dataset's authors are remembered as likely holders.
	maxAuthors = 8
	// maxListedHeads is how many heads a summary lists. A long history that arrives in no order has thousands
	// for a while, which are then only counted.
	maxListedHeads = 64
	maxWaiting     = 8
)

var (
	summaries      = kv.Table[summary]("dataset")
	summaryHeaders = kv.Table[summaryHeader]("dataset")
	// These have a folder for each dataset.
	history   = kv.Table[historyEntry]("publication") // by ID
	attrRanks = kv.Table[rank]("attr-rank")           // by name, in lower case
	unfolded  = kv.Table[pendingList]("unfolded")     // by rank: those whose manifests have not been applied
)

// A summaryHeader is the part of a summary that a query needs, and is quicker to decode.
type summaryHeader struct {
	Name  Name           `cbor:"1,keyasint"`
	Attrs manifest.Attrs `cbor:"3,keyasint,omitempty"`
	// Shown is the best that is known of the totals.
	Shown manifest.Totals `cbor:"8,keyasint"`
	// These are of the publication with the highest rank.
	Time      int64 `cbor:"9,keyasint,omitempty"` // Unix milliseconds
	Withdrawn bool  `cbor:"10,keyasint,omitempty"`
}

// A summary is the row of one dataset.
type summary struct {
	summaryHeader
	// Heads are the publications that none follows, by rank, unless there are fewer than HeadCount.
	Heads     []head    `cbor:"2,keyasint,omitempty"`
	HeadCount int       `cbor:"11,keyasint"`
	Last      rank      `cbor:"12,keyasint"`
	Authors   []peer.ID `cbor:"4,keyasint"`
	// Folded counts the files that are in the index, and Unfolded the publications that are not.
	Folded   manifest.Totals `cbor:"5,keyasint"`
	Unfolded int64           `cbor:"6,keyasint,omitempty"`
	// Waiting is some of the latter. While that is all, nobody need scan past the rows of those that were.
	Waiting []rank `cbor:"15,keyasint,omitempty"`
	// Gaps counts the parents that have not arrived.
	Gaps      int64    `cbor:"7,keyasint,omitempty"`
	Conflicts int64    `cbor:"13,keyasint,omitempty"`
	Closing   *closing `cbor:"14,keyasint,omitempty"`
	// Refolded is set once it has been begun again without some publications.
	Refolded bool `cbor:"16,keyasint,omitempty"`
	// Mended is set once a publication has been written off.
	Mended bool `cbor:"20,keyasint,omitempty"`
}

type head struct {
	Rank   rank             `cbor:"1,keyasint"`
	Totals *manifest.Totals `cbor:"2,keyasint,omitempty"`
}

// An historyEntry is a publication as the history keeps it.
type historyEntry struct {
	// Publication is nil while it is known only as a parent.
	Publication *publication `cbor:"1,keyasint,omitempty"`
	ID          chunk.Hash   `cbor:"2,keyasint"`
	Author      peer.ID      `cbor:"3,keyasint,omitempty"`
	Time        int64        `cbor:"4,keyasint,omitempty"`
	Followed    bool         `cbor:"5,keyasint,omitempty"`
	// Void is set if it only links others, because its author had no right to it.
	Void bool `cbor:"6,keyasint,omitempty"`

	listLost bool // set by ancestry, and not stored
}

func (e historyEntry) rank() rank { return rank{Depth: e.Publication.Depth, ID: e.ID} }
func (e historyEntry) head() head { return head{e.rank(), e.Publication.Totals} }

func (e historyEntry) list() pendingList {
	return pendingList{Rank: e.rank(), Pages: e.Publication.Pages, Indexed: e.Publication.Indexed}
}

type pendingList struct {
	Rank    rank         `cbor:"1,keyasint"`
	Pages   []chunk.Hash `cbor:"2,keyasint"`
	Indexed bool         `cbor:"3,keyasint,omitempty"`
	// Steps counts those that have been taken to fold it.
	Steps int `cbor:"4,keyasint,omitempty"`
}

// summaryKey sorts by name. A name may end in a slash, and a key may not.
func summaryKey(name Name) string { return string(name) + "\x00" }

// Add takes in a publication or a decree that is new to this node, within the transaction that logs it.
func (c *Catalog) Add(tx *kv.Tx, r record.Record, now time.Time) error {
	if r.Kind == record.Decree {
		return addControlRecord(tx, r, now)
	}
	name, p, err := decodePublication(r)
	if err = cmp.Or(err, addAccess(tx, statements, name, r.Author, p.Access)); err != nil {
		return err
	}
	if len(p.Inline) > 0 {
		p.Pages = []chunk.Hash{chunk.Sum(p.Inline)}
		blobs.Put(tx, folderOf(name)+"/"+p.Pages[0].String(), p.Inline)
	}
	p.Inline, p.Access = nil, nil
	return updateSummary(tx, name, func(s *summary) error {
		e := historyEntry{Publication: &p, ID: r.ID, Author: r.Author, Time: r.Time}
		s.Name = name
		s.Authors = slices.Insert(slices.DeleteFunc(s.Authors, func(id peer.ID) bool { return id == r.Author }), 0, r.Author)
		s.Authors = s.Authors[:min(len(s.Authors), maxAuthors)]
		if err := s.queueList(tx, e); err != nil {
			return err
		}
		if err := s.mend(tx, e); err != nil {
			return err
		}
		return cmp.Or(s.link(tx, e), s.applyMetadata(tx, e))
	})
}

// updateSummary changes a dataset's summary.
func updateSummary(tx *kv.Tx, name Name, change func(*summary) error) error {
	s, _, err := summaries.Get(tx, summaryKey(name))
	if err == nil {
		err = change(&s)
	}
	s.Shown, _ = s.totals()
	summaries.Put(tx, summaryKey(name), s)
	return err
}

// link enters a publication in the history, between its parents and any children that came first.
func (s *summary) link(tx *kv.Tx, e historyEntry) error {
	folder, listed := folderOf(s.Name)+"/", len(s.Heads) == s.HeadCount
	for _, id := range e.Publication.Parents {
		parent, known, err := history.Get(tx, folder+id.String())
		switch {
		case err != nil:
			return err
		case parent.Followed:
			continue
		case known:
			s.HeadCount--
			s.Heads = slices.DeleteFunc(s.Heads, func(h head) bool { return h.Rank.ID == id })
		default:
			if err := s.countGap(tx, id, 1); err != nil {
				return err
			}
		}
		parent.ID, parent.Followed = id, true
		history.Put(tx, folder+id.String(), parent)
	}
	_, followed, err := history.Get(tx, folder+e.ID.String())
	if err != nil {
		return err
	}
	e.Followed = followed
	if followed {
		err = s.countGap(tx, e.ID, -1)
	} else if s.HeadCount++; listed && s.HeadCount <= maxListedHeads {
		s.Heads = sortHeads(append(s.Heads, e.head()))
	} else {
		s.Heads = nil
	}
	history.Put(tx, folder+e.ID.String(), e)
	return err
}

func sortHeads(heads []head) []head {
	slices.SortFunc(heads, func(a, b head) int { return a.Rank.compare(b.Rank) })
	return heads
}

// applyMetadata applies what a publication says of the dataset as a whole.
func (s *summary) applyMetadata(tx *kv.Tx, e historyEntry) error {
	p, own := e.Publication, e.rank()
	if p.Closes && (s.Closing == nil || own.compare(s.Closing.Head.Rank) < 0) {
		s.Closing, s.Time, s.Withdrawn = &closing{Head: e.head()}, e.Time, p.Withdraws
		s.Attrs, _ = manifest.PackAttrs(p.Attrs) // they have been checked
	}
	if s.Closing != nil {
		return nil
	}
	if own.compare(s.Last) > 0 {
		s.Last, s.Time, s.Withdrawn = own, e.Time, p.Withdraws
	}
	set, unset := map[string]string{}, []string(nil)
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(p.Attrs)), p.Unset) {
		key := folderOf(s.Name) + "/" + strings.ToLower(name)
		if last, _, err := attrRanks.Get(tx, key); err != nil {
			return err
		} else if own.compare(last) <= 0 {
			continue
		}
		if value, isSet := p.Attrs[name]; isSet {
			set[name] = value
		} else {
			unset = append(unset, name)
		}
		attrRanks.Put(tx, key, own)
	}
	s.Attrs, _ = s.Attrs.With(set, unset) // concurrent writers may pass the limit together, and are all kept
	return nil
}

// loadSummary returns a dataset's summary, with all its heads.
func (c *Catalog) loadSummary(name Name) (s summary, found bool, err error) {
	if s, found, err = summaries.Get(c.db, summaryKey(name)); err != nil || len(s.Heads) == s.HeadCount {
		return s, found, err
	}
	err = c.db.Update(func(tx *kv.Tx) error {
		return updateSummary(tx, name, func(stored *summary) error {
			s = *stored
			s.Heads = nil
			for e, err := range history.Values(c.db, folderOf(name)) {
				if err != nil {
					return err
				} else if !e.Followed {
					s.Heads = append(s.Heads, e.head())
				}
			}
			sortHeads(s.Heads)
			if len(s.Heads) <= maxListedHeads {
				stored.Heads = s.Heads
			}
			return nil
		})
	})
	return s, true, err
}

// versionHeads returns the publications that make the present version, with all that they follow.
func (s summary) versionHeads() []head {
	if s.Closing != nil {
		return []head{s.Closing.Head}
	}
	return s.Heads
}

// isComplete reports whether the index has all the files of the version.
func (s summary) isComplete() bool {
	return s.Unfolded == 0 && (s.Closing == nil && s.Gaps == 0 || s.Closing != nil && s.Closing.Settled)
}

func (s summary) totals() (totals manifest.Totals, exact bool) {
	totals, exact = s.Folded, s.isComplete()
	for _, h := range s.versionHeads() {
		if h.Totals != nil && !s.isComplete() {
			totals, exact = *h.Totals, len(s.versionHeads()) == 1
		}
	}
	return totals, exact
}

func (s summary) dataset() catalog.Dataset {
	totals, exact := s.totals()
	return catalog.Dataset{
		Name: s.Name, Version: versionOf(s.versionHeads()), Files: totals.Files, Bytes: totals.Bytes, Attrs: s.Attrs.Map(),
		Updated: time.UnixMilli(s.Time).UTC(), Conflicts: s.Conflicts, Closed: s.Closing != nil, Withdrawn: s.isWithdrawn(), Estimated: !exact,
	}
}

// isWithdrawn is false again if a concurrent publication has added files.
func (g summaryHeader) isWithdrawn() bool { return g.Withdrawn && g.Shown.Files == 0 }
