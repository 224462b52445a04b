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
	tx      *kv.Tx
	summary *summary
	folder  string
	pulse   pulse

	live Tallies
	// carried are the entries that have won a path at which this site may have a copy.
	carried  []manifest.Item
	subjects []byte
}

// A step is one page of a publication or, after the last, marks the publication as folded.
type step struct {
	rank   rank
	number int
	page   *manifest.Page
}

// apply returns the pages of which this site has come to hold something.
func (c *Catalog) apply(name Name, steps []step) (held []chunk.Hash, err error) {
	err = c.db.Update(func(tx *kv.Tx) error {
		return amend(tx, name, func(s *summary) (err error) {
			if s.Closing != nil && !s.Closing.Settled {
				return nil
			}
			f := &fold{tx: tx, summary: s, folder: folderOf(name) + "/", live: Tallies{}}
			f.pulse, _, err = pulses.Get(tx, folderOf(name))
			for i := 0; i < len(steps) && err == nil; i++ {
				err = f.step(steps[i])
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
	if err := f.pulse.index(f.tx, name, f.subjects); err != nil {
		return nil, err
	}
	if err := f.live.Apply(f.tx, livePages, name); err != nil {
		return nil, err
	}
	pulses.Put(f.tx, folderOf(name), f.pulse)

	if c.Holdings == nil {
		return nil, nil
	}
	return c.Holdings.Carry(f.tx, name, f.carried)
}

func (f *fold) step(s step) error {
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
	journal.Put(f.tx, numbered(f.summary.Name, f.pulse.Folds), s.page.ID)
	f.pulse.Folds++
	for i := 0; i < len(s.page.Entries) && err == nil; i++ {
		item := s.page.Item(i)
		err = f.enter(claim{*item.Entry, s.rank, s.page.ID, item.Chunks.Lo})
	}
	return err
}

func (f *fold) enter(c claim) error {
	name, path := f.summary.Name, c.Entry.Path
	for tag := range slices.Chunk([]byte(c.Entry.Over), manifest.TagLen) {
		replaced.Put(f.tx, subkey(name, path, hex.EncodeToString(tag)), true)
	}
	old, contested, err := winners.Get(f.tx, f.folder+path)
	w := winner{claim: c}
	if contested {
		f.pulse.Churn++
		w, err = f.contest(old, c)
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
	if !contested || compareClaims(w.claim, old.claim) != 0 {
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

func (f *fold) contest(old winner, challenger claim) (w winner, _ error) {
	all := slices.Concat(old.Rivals, []claim{old.claim, challenger})
	slices.SortFunc(all, func(a, b claim) int { return compareClaims(b, a) })
	all = slices.CompactFunc(all, func(a, b claim) bool { return compareClaims(a, b) == 0 })
	w.claim = all[0]
	for _, loser := range all[1:] {
		name, path := f.summary.Name, loser.Entry.Path
		if loser.Entry.Hash != w.Entry.Hash && loser.live() {
			superseded.Put(f.tx, subkey(name, path, loser.Entry.Hash.String()), true)
		}
		if _, known, err := replaced.Get(f.tx, subkey(name, path, hex.EncodeToString([]byte(loser.tag())))); err != nil {
			return w, err
		} else if !known {
			w.Rivals = append(w.Rivals, loser)
		}
	}
	return w, nil
}
