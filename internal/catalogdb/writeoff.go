package catalogdb

import (
	"iter"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

// A publication can write off earlier publications whose lists of files, or whose records, are lost. The dataset is
// then complete without them. Nothing is deleted: if a lost list turns up, a further publication restores it, and its
// entries take their original place in the fold. If several publications mention an ID, the highest rank decides.
//
// The first release of ferry ignores write-offs and restorations. It keeps waiting for the list, and so never treats
// the dataset as complete without it.

// MaxMended is the most publications that one publication writes off or restores.
const MaxMended = 4096

// writeOffs holds the latest decision about each publication that has been written off, by dataset and ID.
var writeOffs = kv.Table[WriteOff]("write-off")

// A Mending is the part of a publication that writes off or restores other publications.
type Mending struct {
	// LostLists are publications whose lists of files are written off. Their attributes and parents still count.
	LostLists []chunk.Hash `cbor:"1,keyasint,omitempty"`
	// LostRecords are parents that never arrived, and are written off altogether.
	LostRecords []chunk.Hash `cbor:"2,keyasint,omitempty"`
	// Restored are publications that were written off earlier, and count again.
	Restored []chunk.Hash `cbor:"3,keyasint,omitempty"`
}

// Len returns the number of publications that a mending mentions. A nil mending mentions none.
func (m *Mending) Len() int {
	if m == nil {
		return 0
	}
	return len(m.LostLists) + len(m.LostRecords) + len(m.Restored)
}

// totalsAfter returns the dataset's totals after a mending, given those of the lists that its author has folded. It
// returns nil if the mending restores lists, since they are folded only afterwards.
func (m *Mending) totalsAfter(folded manifest.Totals) *manifest.Totals {
	if len(m.Restored) > 0 {
		return nil
	}
	return &folded
}

// A Loss says which part of a publication is missing or written off.
type Loss uint8

// The kinds of loss.
const (
	NoLoss     Loss = iota // nothing is lost
	LostList               // the record is known, but its list of files is lost
	LostRecord             // the record itself is lost
)

// losses yields the state in which a mending leaves each publication that it mentions.
func (m *Mending) losses() iter.Seq2[chunk.Hash, Loss] {
	return func(yield func(chunk.Hash, Loss) bool) {
		if m == nil {
			return
		}
		byLoss := [][]chunk.Hash{NoLoss: m.Restored, LostList: m.LostLists, LostRecord: m.LostRecords}
		for loss, ids := range byLoss {
			for _, id := range ids {
				if !yield(id, Loss(loss)) {
					return
				}
			}
		}
	}
}

// A WriteOff is the latest decision to write off or restore one publication.
type WriteOff struct {
	Dataset     Name       `cbor:"1,keyasint"`
	Publication chunk.Hash `cbor:"2,keyasint"`
	// Loss is NoLoss once the publication has been restored.
	Loss Loss `cbor:"3,keyasint,omitempty"`
	// By is the author of the publication that decided, and Rank is that publication's rank.
	By   peer.ID `cbor:"4,keyasint"`
	Rank rank    `cbor:"5,keyasint"`
}

// lossOf returns which part of a publication is written off.
func (s *summary) lossOf(tx *kv.Tx, id chunk.Hash) (Loss, error) {
	if !s.Mended {
		return NoLoss, nil
	}
	w, _, err := writeOffs.Get(tx, hashKey(s.Name, id))
	return w.Loss, err
}

// countGap adds change to the number of awaited parents, unless this parent's record has been written off.
func (s *summary) countGap(tx *kv.Tx, parent chunk.Hash, change int64) error {
	loss, err := s.lossOf(tx, parent)
	if loss != LostRecord {
		s.Gaps += change
	}
	return err
}

// mend applies the write-offs and restorations of a publication. Applying them again changes nothing.
func (s *summary) mend(tx *kv.Tx, by historyEntry) error {
	if s.Closing != nil && s.Closing.Settled {
		return nil
	}
	for id, loss := range by.Publication.Mending.losses() {
		key := hashKey(s.Name, id)
		old, _, err := writeOffs.Get(tx, key)
		if err != nil {
			return err
		}
		if by.rank().compare(old.Rank) <= 0 {
			continue
		}

		s.Mended = true
		writeOffs.Put(tx, key, WriteOff{Dataset: s.Name, Publication: id, Loss: loss, By: by.Author, Rank: by.rank()})
		if err := s.changeLoss(tx, id, old.Loss, loss); err != nil {
			return err
		}
	}
	return nil
}

// changeLoss updates the count of gaps and the queue of lists after a publication has been written off or restored.
func (s *summary) changeLoss(tx *kv.Tx, id chunk.Hash, before, after Loss) error {
	e, known, err := history.Get(tx, hashKey(s.Name, id))
	if err != nil || !known {
		return err
	}
	if e.Publication == nil {
		if before == LostRecord {
			s.Gaps++
		}
		if after == LostRecord {
			s.Gaps--
		}
		return nil
	}

	list, queued, err := unfolded.Get(tx, rankKey(s.Name, e.rank()))
	switch {
	case err != nil:
		return err
	case after == NoLoss && !queued:
		return s.queueList(tx, e) // folding a list for the second time changes nothing
	case after != NoLoss && queued && list.Steps == 0:
		// If folding had begun, this site would have the whole list, and would finish folding it.
		s.dequeueList(tx, list.Rank)
	}
	return nil
}

// ancestry returns the given heads and all their ancestors, highest rank first, and reports whether all of them have
// arrived. It honours the write-offs among those publications: it leaves out written-off records, and returns
// publications with written-off lists without their pages.
func ancestry(arrived map[chunk.Hash]historyEntry, heads ...head) (ancestors []historyEntry, complete bool) {
	ancestors, complete = walkParents(arrived, heads, nil)

	lost := map[chunk.Hash]Loss{}
	for _, e := range slices.Backward(ancestors) {
		maps.Insert(lost, e.Publication.Mending.losses())
	}
	if len(lost) == 0 {
		return ancestors, complete
	}

	ancestors, complete = walkParents(arrived, heads, lost)
	for i, e := range ancestors {
		if lost[e.ID] == LostList {
			withoutList := *e.Publication
			withoutList.Pages = nil
			withoutList.Indexed = false
			ancestors[i].Publication = &withoutList
			ancestors[i].listLost = true
		}
	}
	return ancestors, complete
}

// hasLostList reports whether [ancestry] has left out a list.
func hasLostList(ancestors []historyEntry) bool {
	return slices.ContainsFunc(ancestors, func(e historyEntry) bool { return e.listLost })
}

// WriteOffs returns the publications of a dataset that are written off now, or of all datasets if name is empty.
func (c *Catalog) WriteOffs(name Name) ([]WriteOff, error) {
	folder := ""
	if name != "" {
		folder = folderOf(name)
	}
	all, err := writeOffs.All(c.db, folder)
	return slices.DeleteFunc(all, func(w WriteOff) bool { return w.Loss == NoLoss }), err
}

// IsMended reports whether any publication of a dataset has ever been written off.
func (c *Catalog) IsMended(name Name) bool {
	s, _, _ := summaries.Get(c.db, summaryKey(name))
	return s.Mended
}

// IsWrittenOff reports whether a publication is written off now.
func (c *Catalog) IsWrittenOff(name Name, id chunk.Hash) bool {
	w, _, _ := writeOffs.Get(c.db, hashKey(name, id))
	return w.Loss != NoLoss
}

// RereadMending applies the mending in a publication that the first release of ferry stored without understanding it.
// It does nothing for any other record.
func (c *Catalog) RereadMending(r record.Record) error {
	if r.Kind != record.Publication {
		return nil
	}
	name, p, err := decodePublication(r)
	if err != nil || p.Mending == nil {
		return nil //nolint:nilerr // a mending that is malformed stays ignored
	}

	return c.db.Update(func(tx *kv.Tx) error {
		key := hashKey(name, r.ID)
		e, _, err := history.Get(tx, key)
		if err != nil || e.Publication == nil || e.Void || e.Publication.Mending != nil {
			return err
		}
		e.Publication.Mending = p.Mending
		history.Put(tx, key, e)
		return updateSummary(tx, name, func(s *summary) error { return s.mend(tx, e) })
	})
}
