package catalogdb

import (
	"encoding/hex"
	"slices"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A fold applies pages to one dataset, in one transaction. The result does not depend on their order.
type fold struct {
	tx       *kv.Tx
	summary  *summary
	folder   string
	counters changeCounters

	live Tallies
	// carried are the entries that have won a path at which this site may have a copy.
	carried  []manifest.Item
	subjects []byte
}

// A foldStep is one page of a publication or, after the last, marks the publication as folded.
type foldStep struct {
	rank   rank
	number int
	page   *manifest.Page
}

// applySteps returns the pages of which this site has come to hold something.
func (c *Catalog) applySteps(name Name, steps []foldStep) (held []chunk.Hash, err error) {
	err = c.db.Update(func(tx *kv.Tx) error {
		return updateSummary(tx, name, func(s *summary) (err error) {
			if s.Closing != nil && !s.Closing.Settled {
				return nil
			}
			f := &fold{tx: tx, summary: s, folder: folderOf(name) + "/", live: Tallies{}}
			f.counters, _, err = counterRows.Get(tx, folderOf(name))
			for i := 0; i < len(steps) && err == nil; i++ {
				err = f.applyStep(steps[i])
			}
			if err != nil {
				return err
			}
			held, err = c.finishFold(f)
			return err
		})
	})
	return held, err
}

// finishFold writes what a fold has gathered, and returns the pages whose holdings that changes.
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

func (f *fold) applyStep(s foldStep) error {
	// Another caller may have been quicker, or a closing may have made the publication void.
	key := f.folder + s.rank.key()
	p, wanted, err := unfolded.Get(f.tx, key)
	if !wanted || p.Steps != s.number {
		return err
	}
	if s.page == nil {
		unfolded.Delete(f.tx, key)
		f.summary.Unfolded--
		f.summary.Waiting = slices.DeleteFunc(f.summary.Waiting, func(r rank) bool { return r == s.rank })
		return nil
	}
	p.Steps++
	unfolded.Put(f.tx, key, p)
	journal.Put(f.tx, sequenceKey(f.summary.Name, f.counters.Folds), s.page.ID)
	f.counters.Folds++
	for i := 0; i < len(s.page.Entries) && err == nil; i++ {
		item := s.page.Item(i)
		err = f.addEntry(rankedEntry{*item.Entry, s.rank, s.page.ID, item.Chunks.Lo})
	}
	return err
}

func (f *fold) addEntry(c rankedEntry) error {
	name, path := f.summary.Name, c.Entry.Path
	for tag := range slices.Chunk([]byte(c.Entry.Over), manifest.TagLen) {
		replaced.Put(f.tx, pathKey(name, path, hex.EncodeToString(tag)), true)
	}
	old, contested, err := winners.Get(f.tx, f.folder+path)
	w := winner{rankedEntry: c}
	if contested {
		f.counters.Churn++
		w, err = f.pickWinner(old, c)
	}
	if err != nil {
		return err
	}
	winners.Put(f.tx, f.folder+path, w)
	switch {
	case w.conflicted() && !old.conflicted():
		f.summary.Conflicts++
		conflicts.Put(f.tx, f.folder+path, true)
	case !w.conflicted() && old.conflicted():
		f.summary.Conflicts--
		conflicts.Delete(f.tx, f.folder+path)
	}
	if !contested || compareRanked(w.rankedEntry, old.rankedEntry) != 0 {
		if contested && old.live() {
			f.live.Remove(old.item())
			f.summary.Folded.Remove(old.Entry.Totals())
		}
		if w.live() {
			f.live.Add(w.item())
			f.summary.Folded.Add(w.Entry.Totals())
			f.subjects = appendSubject(f.subjects, &w.Entry)
		}
	}
	if contested || f.summary.Closing != nil || f.summary.Refolded {
		f.carried = append(f.carried, w.item())
	}
	return nil
}

func (f *fold) pickWinner(old winner, challenger rankedEntry) (w winner, _ error) {
	all := slices.Concat(old.Rivals, []rankedEntry{old.rankedEntry, challenger})
	slices.SortFunc(all, func(a, b rankedEntry) int { return compareRanked(b, a) })
	all = slices.CompactFunc(all, func(a, b rankedEntry) bool { return compareRanked(a, b) == 0 })
	w.rankedEntry = all[0]
	for _, loser := range all[1:] {
		name, path := f.summary.Name, loser.Entry.Path
		if loser.Entry.Hash != w.Entry.Hash && loser.live() {
			superseded.Put(f.tx, pathKey(name, path, loser.Entry.Hash.String()), true)
		}
		if _, known, err := replaced.Get(f.tx, pathKey(name, path, hex.EncodeToString([]byte(loser.tag())))); err != nil {
			return w, err
		} else if !known {
			w.Rivals = append(w.Rivals, loser)
		}
	}
	return w, nil
}
