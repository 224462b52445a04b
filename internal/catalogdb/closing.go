package catalogdb

import (
	"errors"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A closing is the publication that ends a dataset. A closed dataset consists of that publication and its ancestors.
// Every other publication is void, so a writer who had not heard of the closing cannot change a version that people
// have cited. If several publications close a dataset, the closing with the lowest rank counts.
type closing struct {
	Head head `cbor:"1,keyasint"`
	// Settled is set once no void publication is left in the index or in the queue of lists to fold.
	Settled bool `cbor:"2,keyasint,omitempty"`
}

// clearBatch is the most rows that one transaction removes when a dataset's tables are cleared.
const clearBatch = 50_000

var (
	// errGap means that a publication names a parent that this site does not have.
	errGap = &IncompleteError{errors.New("an earlier publication has not arrived yet")}
	// errClosingChanged stops applyClosing when another caller has finished the work, or another closing now counts.
	errClosingChanged = errors.New("the dataset's closing changed while it was being applied")
)

// foldedTables are the tables that must be cleared before a dataset is folded again from the start.
var foldedTables = []kv.Table[kv.Raw]{
	winners.Raw(), livePages.Raw(), replaced.Raw(), superseded.Raw(), conflicts.Raw(), segments.Raw(), unfolded.Raw(),
}

// applyClosing settles the closing whose publication is end. If the index may contain entries that no longer count,
// applyClosing clears the index and queues the valid publications to be folded again.
func (c *Catalog) applyClosing(name Name, end head) error {
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return err
	}
	valid, complete := ancestry(arrived, end)
	if !complete {
		return errGap
	}

	keepIndex := len(valid) == len(arrived) && !hasLostList(valid)
	if !keepIndex {
		err = c.clearIndexForClosing(name, end)
	}
	if err == nil {
		err = c.updateWhileUnsettled(name, end, func(tx *kv.Tx, s *summary) error {
			return c.finishClosing(tx, s, valid, keepIndex)
		})
	}

	if errors.Is(err, errClosingChanged) {
		return nil
	}
	return err
}

// updateWhileUnsettled runs change in a transaction, provided that end is still the dataset's closing and is not yet
// settled. Otherwise it returns errClosingChanged. This check makes it safe to repeat applyClosing after a crash, or
// to call it twice at once.
func (c *Catalog) updateWhileUnsettled(name Name, end head, change func(*kv.Tx, *summary) error) error {
	return c.db.Update(func(tx *kv.Tx) error {
		return updateSummary(tx, name, func(s *summary) error {
			if s.Closing == nil || s.Closing.Settled || s.Closing.Head.Rank != end.Rank {
				return errClosingChanged
			}
			return change(tx, s)
		})
	})
}

// clearIndexForClosing removes a dataset's rows from foldedTables, one batch in each transaction.
func (c *Catalog) clearIndexForClosing(name Name, end head) error {
	for _, table := range foldedTables {
		more := true
		for more {
			err := c.updateWhileUnsettled(name, end, func(tx *kv.Tx, _ *summary) (err error) {
				more, err = table.ClearSome(tx, folderOf(name), clearBatch)
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// finishClosing marks a closing as settled, and leaves only valid publications in the queue of lists to fold. If the
// index was cleared instead of kept, it queues every valid publication again.
func (c *Catalog) finishClosing(tx *kv.Tx, s *summary, valid []historyEntry, keepIndex bool) error {
	isValid := map[rank]bool{}
	for _, e := range valid {
		isValid[e.rank()] = true
	}

	s.Closing.Settled = true
	s.Unfolded = 0
	s.Waiting = nil

	// More lists may have been queued since the history was read.
	for list, err := range unfolded.Values(c.db, folderOf(s.Name)) {
		if err != nil {
			return err
		}
		if keepIndex && isValid[list.Rank] {
			s.Unfolded++
		} else {
			unfolded.Delete(tx, rankKey(s.Name, list.Rank))
		}
	}
	if keepIndex {
		return nil
	}

	s.Folded = manifest.Totals{}
	s.Conflicts = 0
	for _, e := range valid {
		if len(e.Publication.Pages) > 0 {
			s.Unfolded++
			unfolded.Put(tx, rankKey(s.Name, e.rank()), e.list())
		}
	}
	return Invalidate(tx, s.Name)
}
