package catalogdb

import (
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
	// maxListedHeads is the most heads that a summary lists. While a long history arrives out of order, it can have
	// thousands of heads, and the summary then only counts them.
	maxListedHeads = 64
	// maxWaiting is the most unfolded publications that a summary lists.
	maxWaiting = 8
)

// summaries has one row for each dataset, and summaryHeaders reads only the headers of the same rows.
var (
	summaries      = kv.Table[summary]("dataset")
	summaryHeaders = kv.Table[summaryHeader]("dataset")
)

// These tables have a folder for each dataset.
var (
	// history holds the graph of publications, by ID.
	history = kv.Table[historyEntry]("publication")
	// attrRanks holds the rank of the publication that last set or unset a dataset attribute, by lower-case name.
	attrRanks = kv.Table[rank]("attr-rank")
	// unfolded is the queue of lists that have yet to be folded, by rank.
	unfolded = kv.Table[pendingList]("unfolded")
)

// A summaryHeader is the part of a summary that a search over datasets needs. It is quicker to decode than the whole.
type summaryHeader struct {
	Name  Name           `cbor:"1,keyasint"`
	Attrs manifest.Attrs `cbor:"3,keyasint,omitempty"`
	// Shown is the totals to show to users. They may be an estimate; see summary.totals.
	Shown manifest.Totals `cbor:"8,keyasint"`
	// Time and Withdrawn come from the closing if there is one, and otherwise from the highest-ranking publication.
	Time      int64 `cbor:"9,keyasint,omitempty"` // Unix milliseconds
	Withdrawn bool  `cbor:"10,keyasint,omitempty"`
}

// A summary is the stored state of a dataset as a whole: its heads, its totals, and how far folding has got.
type summary struct {
	summaryHeader
	// Heads lists the heads, lowest rank first. The list is incomplete if it is shorter than HeadCount, which happens
	// after there have been more than maxListedHeads. Catalog.loadSummary then rebuilds it.
	Heads     []head `cbor:"2,keyasint,omitempty"`
	HeadCount int    `cbor:"11,keyasint"`
	// Last is the highest rank among the publications that arrived while the dataset was open.
	Last rank `cbor:"12,keyasint"`
	// Authors lists the most recent authors; see [Catalog.Authors].
	Authors []peer.ID `cbor:"4,keyasint"`
	// Folded counts the files that are in the index.
	Folded manifest.Totals `cbor:"5,keyasint"`
	// Unfolded counts the publications whose lists have yet to be folded.
	Unfolded int64 `cbor:"6,keyasint,omitempty"`
	// Waiting lists up to maxWaiting of those publications. While it lists them all, Resolve need not scan the unfolded
	// table, where it would have to skip many deleted rows.
	Waiting []rank `cbor:"15,keyasint,omitempty"`
	// Gaps counts the parents that have not arrived and are not written off.
	Gaps int64 `cbor:"7,keyasint,omitempty"`
	// Conflicts counts the paths that have a conflict.
	Conflicts int64 `cbor:"13,keyasint,omitempty"`
	// Closing is nil unless the dataset has been closed.
	Closing *closing `cbor:"14,keyasint,omitempty"`
	// Refolded is set once the dataset has been restarted without its void publications.
	Refolded bool `cbor:"16,keyasint,omitempty"`
	// Mended is set once a publication has been written off.
	Mended bool `cbor:"20,keyasint,omitempty"`
}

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

// A pendingList names the pages of a publication's list of files, and says how many have been folded.
type pendingList struct {
	Rank rank `cbor:"1,keyasint"`
	// Pages and Indexed are copied from the publication.
	Pages   []chunk.Hash `cbor:"2,keyasint"`
	Indexed bool         `cbor:"3,keyasint,omitempty"`
	// Steps counts the pages of entries that have been folded, so that folding can resume after a restart.
	Steps int `cbor:"4,keyasint,omitempty"`
}

// summaryKey returns the key of a dataset's summary. The keys sort by name. The final NUL is there because a name may
// end in a slash, and a key may not.
func summaryKey(name Name) string { return string(name) + "\x00" }

// Add adds a publication or a control record that is new to this node. It runs in the transaction that writes the
// record to the log. A publication's list of files is only queued; [Catalog.Resolve] folds it.
func (c *Catalog) Add(tx *kv.Tx, r record.Record, now time.Time) error {
	if r.Kind == record.Decree {
		return addControlRecord(tx, r, now)
	}
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}
	if err := addAccess(tx, statements, name, r.Author, p.Access); err != nil {
		return err
	}

	// Store an inline page like a fetched page, so that later code need not tell them apart.
	if len(p.Inline) > 0 {
		p.Pages = []chunk.Hash{chunk.Sum(p.Inline)}
		blobs.Put(tx, hashKey(name, p.Pages[0]), p.Inline)
	}

	// The page and the readers are now in tables of their own, so the history leaves them out.
	p.Inline = nil
	p.Access = nil

	e := historyEntry{Publication: &p, ID: r.ID, Author: r.Author, Time: r.Time}
	return updateSummary(tx, name, func(s *summary) error {
		s.Name = name
		s.noteAuthor(r.Author)
		if err := s.queueList(tx, e); err != nil {
			return err
		}
		if err := s.mend(tx, e); err != nil {
			return err
		}
		if err := s.link(tx, e); err != nil {
			return err
		}
		return s.applyMetadata(tx, e)
	})
}

// updateSummary reads a dataset's summary, calls change on it, and writes it back.
func updateSummary(tx *kv.Tx, name Name, change func(*summary) error) error {
	s, _, err := summaries.Get(tx, summaryKey(name))
	if err != nil {
		return err
	}
	if err := change(&s); err != nil {
		return err
	}

	s.Shown, _ = s.totals()
	summaries.Put(tx, summaryKey(name), s)
	return nil
}

// noteAuthor moves a member to the front of the list of recent authors.
func (s *summary) noteAuthor(author peer.ID) {
	others := slices.DeleteFunc(s.Authors, func(id peer.ID) bool { return id == author })
	authors := slices.Insert(others, 0, author)
	s.Authors = authors[:min(len(authors), maxAuthors)]
}

// link adds a publication to the history, and updates the heads and the count of gaps. The publication may arrive
// before its parents, or after its children.
func (s *summary) link(tx *kv.Tx, e historyEntry) error {
	allHeadsListed := len(s.Heads) == s.HeadCount
	for _, id := range e.Publication.Parents {
		if err := s.markFollowed(tx, id); err != nil {
			return err
		}
	}

	// The publication already has a row if a child arrived first.
	key := hashKey(s.Name, e.ID)
	_, hasChild, err := history.Get(tx, key)
	if err != nil {
		return err
	}
	e.Followed = hasChild
	history.Put(tx, key, e)
	if hasChild {
		return s.countGap(tx, e.ID, -1)
	}

	s.HeadCount++
	if allHeadsListed && s.HeadCount <= maxListedHeads {
		s.Heads = sortHeads(append(s.Heads, e.head()))
	} else {
		s.Heads = nil
	}
	return nil
}

// markFollowed records that a publication has a child. A parent that has arrived stops being a head, and a parent that
// has not arrived becomes a gap.
func (s *summary) markFollowed(tx *kv.Tx, id chunk.Hash) error {
	key := hashKey(s.Name, id)
	parent, arrived, err := history.Get(tx, key)
	if err != nil || parent.Followed {
		return err
	}

	parent.ID = id
	parent.Followed = true
	history.Put(tx, key, parent)
	if !arrived {
		return s.countGap(tx, id, 1)
	}

	s.HeadCount--
	s.Heads = slices.DeleteFunc(s.Heads, func(h head) bool { return h.Rank.ID == id })
	return nil
}

// sortHeads sorts heads in place, lowest rank first, and returns them.
func sortHeads(heads []head) []head {
	slices.SortFunc(heads, func(a, b head) int { return a.Rank.compare(b.Rank) })
	return heads
}

// applyMetadata applies what a publication says about the dataset as a whole: its time, its attributes, and whether it
// is withdrawn or closed. Once the dataset is closed, only a closing of lower rank can change these.
func (s *summary) applyMetadata(tx *kv.Tx, e historyEntry) error {
	p := e.Publication
	if p.Closes && (s.Closing == nil || e.rank().compare(s.Closing.Head.Rank) < 0) {
		s.Closing = &closing{Head: e.head()}
		s.Time = e.Time
		s.Withdrawn = p.Withdraws
		s.Attrs, _ = manifest.PackAttrs(p.Attrs) // decodePublication has checked them
	}
	if s.Closing != nil {
		return nil
	}

	if e.rank().compare(s.Last) > 0 {
		s.Last = e.rank()
		s.Time = e.Time
		s.Withdrawn = p.Withdraws
	}
	return s.applyAttrs(tx, e)
}

// applyAttrs sets and unsets the dataset attributes that a publication names. For each attribute, the publication with
// the highest rank decides, whichever arrives first.
func (s *summary) applyAttrs(tx *kv.Tx, e historyEntry) error {
	p := e.Publication
	set := map[string]string{}
	var unset []string
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(p.Attrs)), p.Unset) {
		key := folderOf(s.Name) + "/" + strings.ToLower(name)
		last, _, err := attrRanks.Get(tx, key)
		if err != nil {
			return err
		}
		if e.rank().compare(last) <= 0 {
			continue
		}

		if value, isSet := p.Attrs[name]; isSet {
			set[name] = value
		} else {
			unset = append(unset, name)
		}
		attrRanks.Put(tx, key, e.rank())
	}

	// Concurrent writers can exceed the limit on attributes together. All their attributes are kept even so.
	s.Attrs, _ = s.Attrs.With(set, unset)
	return nil
}

// loadSummary returns a dataset's summary with a complete list of heads. If the stored list is incomplete, it rebuilds
// the list from the history, and stores it if it is short enough. It must not be called inside a transaction.
func (c *Catalog) loadSummary(name Name) (s summary, found bool, err error) {
	s, found, err = summaries.Get(c.db, summaryKey(name))
	if err != nil || len(s.Heads) == s.HeadCount {
		return s, found, err
	}

	err = c.db.Update(func(tx *kv.Tx) error {
		return updateSummary(tx, name, func(stored *summary) error {
			heads, err := c.scanHeads(name)
			if err != nil {
				return err
			}
			if len(heads) <= maxListedHeads {
				stored.Heads = heads
			}
			s = *stored
			s.Heads = heads
			return nil
		})
	})
	return s, true, err
}

// scanHeads finds a dataset's heads by reading its whole history.
func (c *Catalog) scanHeads(name Name) ([]head, error) {
	var heads []head
	for e, err := range history.Values(c.db, folderOf(name)) {
		if err != nil {
			return nil, err
		}
		if !e.Followed {
			heads = append(heads, e.head())
		}
	}
	return sortHeads(heads), nil
}

// versionHeads returns the publications that, with their ancestors, make up the current version.
func (s summary) versionHeads() []head {
	if s.Closing != nil {
		return []head{s.Closing.Head}
	}
	return s.Heads
}

// isComplete reports whether the index has all the files of the current version.
func (s summary) isComplete() bool {
	if s.Closing != nil {
		return s.Unfolded == 0 && s.Closing.Settled
	}
	return s.Unfolded == 0 && s.Gaps == 0
}

// totals returns the dataset's totals, and whether they are exact. While the index is incomplete, it prefers the totals
// that the highest-ranking head states. Those are exact only if there is no other head.
func (s summary) totals() (totals manifest.Totals, exact bool) {
	if s.isComplete() {
		return s.Folded, true
	}

	heads := s.versionHeads()
	for _, h := range slices.Backward(heads) {
		if h.Totals != nil {
			return *h.Totals, len(heads) == 1
		}
	}
	return s.Folded, false
}

// dataset converts the summary to its public form.
func (s summary) dataset() catalog.Dataset {
	totals, exact := s.totals()
	return catalog.Dataset{
		Name:      s.Name,
		Version:   versionOf(s.versionHeads()),
		Files:     totals.Files,
		Bytes:     totals.Bytes,
		Attrs:     s.Attrs.Map(),
		Updated:   time.UnixMilli(s.Time).UTC(),
		Conflicts: s.Conflicts,
		Closed:    s.Closing != nil,
		Withdrawn: s.isWithdrawn(),
		Estimated: !exact,
	}
}

// isWithdrawn reports whether the dataset was withdrawn and has no files. A concurrent publication that adds files
// brings a withdrawn dataset back.
func (h summaryHeader) isWithdrawn() bool { return h.Withdrawn && h.Shown.Files == 0 }
