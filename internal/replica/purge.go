package replica

import (
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// This file has what the deletion service needs in order to purge files that were set aside.

// AsideRows yields the asides of the datasets that match a pattern, grouped by dataset. It does not look at the disk,
// so an aside's file may be gone, or may not have been moved there yet.
func (s *Store) AsideRows(pattern catalog.Pattern) iter.Seq2[Aside, error] {
	if name, err := catalog.ParseName(string(pattern)); err == nil {
		return asides.Values(s.db, catalogdb.FolderOf(name))
	}
	return func(yield func(Aside, error) bool) {
		for a, err := range asides.Values(s.db, "") {
			if (err != nil || pattern.Match(a.Dataset)) && !yield(a, err) {
				return
			}
		}
	}
}

// Relinquished returns the hashes of the asides that an owner has knowingly replaced or withdrawn, at every path that
// the content had. It leaves out the loser of a conflict, a file that was voided or never published, and content that
// the dataset now lists at a path which this site does not hold. All candidates must belong to the named dataset.
func (s *Store) Relinquished(name catalog.Name, candidates []Aside) (map[chunk.Hash]bool, error) {
	relinquished := map[chunk.Hash]bool{}
	if !s.catalog.Resolved(name) {
		return relinquished, nil
	}

	for _, a := range candidates {
		replaced := len(a.OtherPaths) < maxOtherPaths // A full list may have left out some paths.
		for _, path := range append(slices.Clip(a.OtherPaths), a.Path) {
			replacedHere, err := s.catalog.KnowinglyReplaced(name, path, a.Hash)
			if err != nil {
				return nil, err
			}
			replaced = replaced && replacedHere
		}
		if replaced {
			relinquished[a.Hash] = true
		}
	}
	if len(relinquished) == 0 {
		return relinquished, nil
	}

	for item, err := range s.entriesNotHeld(name) {
		if err != nil {
			return nil, err
		}
		delete(relinquished, item.Hash)
	}
	return relinquished, nil
}

// WrittenByFerry returns the hashes of the asides whose content ferry wrote, because some version of the dataset listed
// that content or an import brought it. Any other aside is a user's edit, which a repair has moved out of the way.
func (s *Store) WrittenByFerry(name catalog.Name, candidates []Aside) (map[chunk.Hash]bool, error) {
	written := map[chunk.Hash]bool{}
	unexplained := map[string]bool{}
	for _, a := range candidates {
		superseded, err := s.catalog.Superseded(name, a.Path, a.Hash)
		if err != nil {
			return nil, err
		}
		wasImported, err := s.wasImported(name, a.Path, a.Hash)
		if err != nil {
			return nil, err
		}

		if superseded || wasImported {
			written[a.Hash] = true
		} else {
			unexplained[a.Hash.String()] = true
		}
	}
	if len(unexplained) == 0 {
		return written, nil
	}

	// Voided files are found only by reading all of the dataset's lists.
	listed, err := s.findInHistory(name, unexplained)
	if err != nil {
		return nil, err
	}
	for _, item := range listed {
		written[item.Hash] = true
	}
	return written, nil
}

// entriesNotHeld yields the entries of a dataset's present version of which this site has no copy.
func (s *Store) entriesNotHeld(name catalog.Name) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		for part, err := range s.catalog.Parts(name) {
			if err != nil {
				yield(manifest.Item{}, err)
				return
			}
			held, _ := s.Held(name, part.Page) // After a failure the whole page counts as not held, which is safe.
			part.Chunks = part.Chunks.Subtract(held)
			for item, err := range s.catalog.Within(name, part) {
				if !yield(item, err) {
					return
				}
			}
		}
	}
}

// AsideUses is [Store.OtherUses] for managed files that were set aside. The keys of its result are hashes, in hex.
func (s *Store) AsideUses(name catalog.Name, all []Aside) (map[string][]catalog.Name, error) {
	place := Place{Folder: s.replica(name).Aside().Location(".")}
	var files []Copy
	for _, a := range all {
		entry := &manifest.Entry{Path: a.Hash.String(), Size: a.Size, Hash: a.Hash}
		files = append(files, Copy{Item: manifest.Item{Entry: entry}, Place: place})
	}
	return s.OtherUses(name, files)
}

// EraseAsides permanently deletes some of a dataset's asides. An aside that lies in place is only forgotten.
func (s *Store) EraseAsides(name catalog.Name, going []Aside) error {
	var paths []string
	for _, a := range going {
		if a.Place.Managed() {
			paths = append(paths, a.Hash.String())
		}
	}
	if err := s.replica(name).Aside().Remove(paths...); err != nil {
		return err
	}
	return s.ForgetAsides(going)
}
