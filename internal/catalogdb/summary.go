package catalogdb

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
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

// sortHeads sorts heads in place, lowest rank first, and returns them.
func sortHeads(heads []head) []head {
	slices.SortFunc(heads, func(a, b head) int { return a.Rank.compare(b.Rank) })
	return heads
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
