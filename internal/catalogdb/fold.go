package catalogdb

import (
	"encoding/hex"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A fold holds the state of one transaction that adds pages to a dataset's index. The resulting index does not depend
// on the order in which pages are folded.
type fold struct {
	tx       *kv.Tx
	summary  *summary
	folder   string // the dataset's folder in each table, with a trailing slash
	counters changeCounters

	// live collects the changes to the livePages table.
	live Tallies
	// carried collects the winning entries at paths where this site may already have a copy. See [Holdings].
	carried []manifest.Item
	// subjects collects the additions to the search index.
	subjects []byte
}

// A foldStep is one unit of folding a publication: either one of its pages, or the final step that marks it as folded.
type foldStep struct {
	rank   rank           // of the publication
	number int            // of the step within the publication, from zero
	page   *manifest.Page // nil in the final step
}

// applySteps applies steps in one transaction, and returns the pages whose holdings changed as a result. It does
// nothing while the dataset has a closing that is not settled.
func (c *Catalog) applySteps(name Name, steps []foldStep) (held []chunk.Hash, err error) {
	err = c.db.Update(func(tx *kv.Tx) error {
		return updateSummary(tx, name, func(s *summary) (err error) {
			if s.Closing != nil && !s.Closing.Settled {
				return nil
			}

			f := &fold{tx: tx, summary: s, folder: folderOf(name) + "/", live: Tallies{}}
			f.counters, _, err = counterRows.Get(tx, folderOf(name))
			if err != nil {
				return err
			}
			for _, step := range steps {
				if err := f.applyStep(step); err != nil {
					return err
				}
			}

			held, err = c.finishFold(f)
			return err
		})
	})
	return held, err
}

// finishFold writes the changes that a fold has collected, and returns the pages whose holdings changed.
func (c *Catalog) finishFold(f *fold) ([]chunk.Hash, error) {
	name := f.summary.Name
	if err := f.counters.appendToSearchIndex(f.tx, name, f.subjects); err != nil {
		return nil, err
	}
	if err := f.live.Apply(f.tx, livePages, name); err != nil {
		return nil, err
	}
	counterRows.Put(f.tx, folderOf(name), f.counters)

	if c.Holdings == nil {
		return nil, nil
	}
	return c.Holdings.Carry(f.tx, name, f.carried)
}

// applyStep applies a step if it is the next step of its publication. It is not if another caller has applied the step
// already, or if a closing has made the publication void.
func (f *fold) applyStep(step foldStep) error {
	key := f.folder + step.rank.key()
	list, queued, err := unfolded.Get(f.tx, key)
	if err != nil || !queued || list.Steps != step.number {
		return err
	}

	if step.page == nil {
		f.summary.dequeueList(f.tx, step.rank)
		return nil
	}

	list.Steps++
	unfolded.Put(f.tx, key, list)
	journal.Put(f.tx, sequenceKey(f.summary.Name, f.counters.Folds), step.page.ID)
	f.counters.Folds++

	for i := range step.page.Entries {
		item := step.page.Item(i)
		entry := rankedEntry{Entry: *item.Entry, Rank: step.rank, Page: step.page.ID, First: item.Chunks.Lo}
		if err := f.addEntry(entry); err != nil {
			return err
		}
	}
	return nil
}

// addEntry folds one entry into the index.
func (f *fold) addEntry(entry rankedEntry) error {
	path := entry.Entry.Path
	for tag := range slices.Chunk([]byte(entry.Entry.Replaces), manifest.TagLen) {
		replaced.Put(f.tx, pathKey(f.summary.Name, path, hex.EncodeToString(tag)), true)
	}

	old, hadWinner, err := winners.Get(f.tx, f.folder+path)
	if err != nil {
		return err
	}
	w := winner{rankedEntry: entry}
	if hadWinner {
		f.counters.Churn++
		w, err = f.pickWinner(old, entry)
		if err != nil {
			return err
		}
	}
	winners.Put(f.tx, f.folder+path, w)
	f.updateConflict(path, old.conflicted(), w.conflicted())

	if !hadWinner || compareRanked(w.rankedEntry, old.rankedEntry) != 0 {
		if hadWinner && old.live() {
			f.live.Remove(old.item())
			f.summary.Folded.Remove(old.Entry.Totals())
		}
		if w.live() {
			f.live.Add(w.item())
			f.summary.Folded.Add(w.Entry.Totals())
			f.subjects = appendSubject(f.subjects, &w.Entry)
		}
	}

	// If the index has been cleared, this site can have a copy at a path that has no winner.
	mayHaveCopy := hadWinner || f.summary.Closing != nil || f.summary.Refolded
	if mayHaveCopy {
		f.carried = append(f.carried, w.item())
	}
	return nil
}

// updateConflict records that a conflict at a path has begun or ended.
func (f *fold) updateConflict(path string, before, after bool) {
	switch {
	case after && !before:
		f.summary.Conflicts++
		conflicts.Put(f.tx, f.folder+path, true)
	case before && !after:
		f.summary.Conflicts--
		conflicts.Delete(f.tx, f.folder+path)
	}
}

// pickWinner returns the winner of a path once a new entry has joined the entries there. The losers remain as rivals
// unless an author has knowingly replaced them.
func (f *fold) pickWinner(old winner, entry rankedEntry) (winner, error) {
	all := slices.Concat(old.Rivals, []rankedEntry{old.rankedEntry, entry})
	slices.SortFunc(all, func(a, b rankedEntry) int { return compareRanked(b, a) })
	all = slices.CompactFunc(all, func(a, b rankedEntry) bool { return compareRanked(a, b) == 0 })

	name := f.summary.Name
	w := winner{rankedEntry: all[0]}
	for _, loser := range all[1:] {
		path := loser.Entry.Path
		if loser.Entry.Hash != w.Entry.Hash && loser.live() {
			superseded.Put(f.tx, pathKey(name, path, loser.Entry.Hash.String()), true)
		}

		_, isReplaced, err := replaced.Get(f.tx, pathKey(name, path, hex.EncodeToString([]byte(loser.tag()))))
		if err != nil {
			return winner{}, err
		}
		if !isReplaced {
			w.Rivals = append(w.Rivals, loser)
		}
	}
	return w, nil
}
