package integrity

import (
	"context"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node/internal/description"
)

// A rebuild may not find files that the site had before it lost its database, for instance because their disk is not
// mounted. This file remembers such datasets, so that their files are counted when they come back, and so that the site
// does not retire with what may be their only copy.

// unfound has the datasets whose files were not where the root's description said. The value names the folders outside
// the root that were empty or gone.
var unfound = kv.Table[description.Recovered]("unfound")

// unfoundKey ends in a zero byte because a key may not end in a slash, as a dataset's name may.
func unfoundKey(name catalog.Name) string { return string(name) + "\x00" }

// Unfound returns the datasets whose files the site had before it lost its database, and has not found since.
func (s *Service) Unfound() ([]description.Recovered, error) { return unfound.All(s.DB, "") }

// updateUnfound is called after a dataset's files have been looked for in the root and in some other folders. It
// durably records whether any of them may be out of reach.
func (s *Service) updateUnfound(name catalog.Name, places []string) error {
	share, complete, err := s.Copies.HeldTotals(name)
	if err != nil {
		return err
	}
	offline := slices.DeleteFunc(slices.Clone(places), s.hasEntries)
	foundNothing := share.Files == 0 && !s.Archive.Has(name)

	return s.DB.Commit(func(tx *kv.Tx) error {
		if !complete && (len(offline) > 0 || foundNothing) {
			unfound.Put(tx, unfoundKey(name), description.Recovered{Dataset: name, Places: offline})
		} else {
			unfound.Delete(tx, unfoundKey(name))
		}
		return nil
	})
}

// hasEntries reports whether a folder exists and is not empty. The mount point of an unmounted disk is empty.
func (s *Service) hasEntries(folder string) bool {
	dir, err := s.Root.Disk.Open(folder)
	if err != nil {
		return false
	}
	defer dir.Close()
	hasAny, _ := kv.Any(dir.List()) // A folder that cannot be read is out of reach too.
	return hasAny
}

// lookForUnfound counts the files in the folders that have come back, and reports whether no folder is still away.
func (s *Service) lookForUnfound(ctx context.Context) (allFound bool, _ error) {
	datasets, err := s.Unfound()
	if err != nil {
		return false, err
	}

	allFound = true
	for _, each := range datasets {
		allFound = allFound && len(each.Places) == 0
		if !slices.ContainsFunc(each.Places, s.hasEntries) {
			continue
		}
		if _, err := s.adoptFiles(ctx, each.Dataset, func(Finding) {}); err != nil {
			return false, fmt.Errorf("%s: %w", each.Dataset, err)
		}
	}
	return allFound, nil
}
