package replica

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// SetAsideWithdrawn sets aside the copies whose paths have left a dataset. It examines only the pages that have changed
// according to changes. It calls failed for each file that cannot be moved, and goes on with the other files.
func (s *Store) SetAsideWithdrawn(
	ctx context.Context, name catalog.Name, changes catalogdb.Delta, failed func(path string, err error),
) error {
	if !s.HasHeld(name) {
		return nil
	}

	var batch []Copy
	count := 0
	for part, err := range s.partsToReview(name, changes) {
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		withdrawn, err := s.withdrawnCopies(name, part)
		if err != nil {
			return err
		}

		batch = append(batch, withdrawn...)
		count += len(withdrawn)
		if len(batch) >= manifest.MaxEntries {
			if err := s.setAside(name, batch, failed); err != nil {
				return err
			}
			batch = nil
		}
	}

	if count > 0 {
		s.log.Info("setting files aside", "dataset", name, "files", count)
	}
	return s.setAside(name, batch, failed)
}

// partsToReview yields the entries at whose paths the changes may have withdrawn a file.
func (s *Store) partsToReview(name catalog.Name, changes catalogdb.Delta) iter.Seq2[catalogdb.Part, error] {
	if changes.Everything {
		return s.Holdings(name)
	}
	return func(yield func(catalogdb.Part, error) bool) {
		for page, err := range s.catalog.Pages(name, changes) {
			if !yield(catalogdb.WholePage(page), err) {
				return
			}
		}
	}
}

// withdrawnCopies returns this site's copies at the paths of a part, if the dataset no longer lists those paths.
func (s *Store) withdrawnCopies(name catalog.Name, part catalogdb.Part) ([]Copy, error) {
	live, err := s.catalog.Part(name, part.Page)
	if err != nil {
		return nil, err
	}
	part.Chunks = part.Chunks.Subtract(live.Chunks)

	var withdrawn []Copy
	for item, err := range s.catalog.Within(name, part) {
		if err != nil {
			return nil, err
		}
		held, found, err := s.Copy(name, item.Path)
		if err != nil {
			return nil, err
		}
		if !found {
			continue
		}
		gone, err := s.catalog.HasLeft(name, held.Item)
		if err != nil {
			return nil, err
		}
		if gone {
			withdrawn = append(withdrawn, held)
		}
	}
	return withdrawn, nil
}

// setAside stops counting some copies, and moves the managed files out of the replica. It does not move a file in
// place, which belongs to the user, or a managed file that another dataset has published in place.
func (s *Store) setAside(name catalog.Name, leaving []Copy, failed func(path string, err error)) error {
	if len(leaving) == 0 {
		return nil
	}
	managed := slices.DeleteFunc(slices.Clone(leaving), func(c Copy) bool { return !c.Managed() })
	uses, err := s.OtherUses(name, managed)
	if errors.Is(err, errRecovering) { // The next pass tries again, and this pass can still fetch new files.
		for _, c := range leaving {
			failed(c.Path, fmt.Errorf("it is to leave the replica, and cannot be set aside yet: %w", err))
		}
		return nil
	}
	if err != nil {
		return err
	}
	moving := slices.DeleteFunc(slices.Clone(leaving), func(c Copy) bool { return len(uses[c.Path]) > 0 })
	if err := s.noteAside(name, moving...); err != nil {
		return err
	}

	stuck, err := s.moveAside(name, moving)
	if err != nil {
		return err
	}
	for path, err := range stuck {
		failed(path, fmt.Errorf("it is to leave the replica, and cannot be set aside: %w", err))
	}

	gone := slices.DeleteFunc(slices.Clone(leaving), func(c Copy) bool { return stuck[c.Path] != nil })
	return s.db.Update(func(tx *kv.Tx) error { return removeCopies(tx, name, gone...) })
}

// moveAside moves the managed files among some copies to the aside area. It returns the reason, by path, for each file
// that could not be moved.
func (s *Store) moveAside(name catalog.Name, leaving []Copy) (map[string]error, error) {
	var items []manifest.Item
	var stamps []disk.Stamp
	for _, c := range leaving {
		if c.Managed() {
			items = append(items, c.Item)
			stamps = append(stamps, c.Stamp)
		}
	}
	stuck := map[string]error{}
	if len(items) == 0 {
		return stuck, nil
	}

	receiver, err := s.receive(name, ignoreOutcomes)
	if err != nil {
		return nil, err
	}
	each, err := receiver.SetAside(items, stamps)
	closeErr := receiver.Close(false)
	if err != nil {
		return nil, err
	}

	for i, err := range each {
		if err != nil {
			stuck[items[i].Path] = err
		}
	}
	return stuck, closeErr
}

// Abandon removes the unfinished files and empty folders of a replica that is no longer wanted, and forgets its bad
// copies.
func (s *Store) Abandon(name catalog.Name) error {
	defer s.site.Changed(name)

	replica := s.replica(name)
	if _, found := replica.Unfinished(); found {
		receiver, err := s.receive(name, ignoreOutcomes)
		if err != nil {
			return err
		}
		if err := receiver.Close(true); err != nil {
			return err
		}
	}
	replica.Prune()

	if err := s.UncountUnfinished(name); err != nil {
		return err
	}
	return s.clearBad(name)
}
