package catalogdb

import (
	"errors"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A closing ends a dataset. It is then the fold of that publication and those that it follows, and all
// others are void, so that no writer who had not heard of it can change what has been cited. Of several,
// the one with the lowest rank counts.
type closing struct {
	Head head `cbor:"1,keyasint"`
	// Settled is set once nothing void is left in the index, or waits to be folded.
	Settled bool `cbor:"2,keyasint,omitempty"`
}

var (
	errGap            = &IncompleteError{errors.New("an earlier publication has not arrived yet")}
	errClosingChanged = errors.New("the dataset has been settled meanwhile")
	foldedTables      = []kv.Table[kv.Raw]{
		winners.Raw(), livePages.Raw(), replaced.Raw(), superseded.Raw(), conflicts.Raw(), segments.Raw(), unfolded.Raw(),
	}
)

// applyClosing folds a closed dataset again from the start, if it has void publications.
func (c *Catalog) applyClosing(name Name, end head) error {
	arrived, err := c.arrivedPublications(name)
	if err != nil {
		return err
	}
	valid, whole := ancestry(arrived, end)
	if !whole {
		return errGap
	}
	// Each step makes sure that it is still wanted, so neither a crash nor a second caller does harm.
	step := func(do func(*kv.Tx, *summary) error) error {
		return c.db.Update(func(tx *kv.Tx) error {
			return updateSummary(tx, name, func(s *summary) error {
				if s.Closing == nil || s.Closing.Settled || s.Closing.Head.Rank != end.Rank {
					return errClosingChanged
				}
				return do(tx, s)
			})
		})
	}
	clean := len(valid) == len(arrived) && !hasLostList(valid)
	for i := 0; !clean && err == nil && i < len(foldedTables); {
		err = step(func(tx *kv.Tx, _ *summary) error {
			more, err := foldedTables[i].ClearSome(tx, folderOf(name), 50_000)
			if !more {
				i++
			}
			return err
		})
	}
	if err == nil {
		err = step(func(tx *kv.Tx, s *summary) error { return c.finishClosing(tx, s, valid, clean) })
	}
	if errors.Is(err, errClosingChanged) {
		return nil
	}
	return err
}

func (c *Catalog) finishClosing(tx *kv.Tx, s *summary, valid []historyEntry, clean bool) error {
	folder, wanted := folderOf(s.Name)+"/", map[rank]bool{}
	for _, e := range valid {
		wanted[e.rank()] = true
	}
	s.Closing.Settled, s.Unfolded, s.Waiting = true, 0, nil
	for p, err := range unfolded.Values(c.db, folderOf(s.Name)) { // some may have come since the history was read
		if err != nil {
			return err
		} else if clean && wanted[p.Rank] {
			s.Unfolded++
		} else {
			unfolded.Delete(tx, folder+p.Rank.key())
		}
	}
	if clean {
		return nil
	}
	s.Folded, s.Conflicts = manifest.Totals{}, 0
	for _, e := range valid {
		if len(e.Publication.Pages) > 0 {
			s.Unfolded++
			unfolded.Put(tx, folder+e.rank().key(), e.list())
		}
	}
	return updateCounters(tx, s.Name, (*changeCounters).invalidate)
}
