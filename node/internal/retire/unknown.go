package retire

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// The proofs in dataset.go cover only the copies that the site's database counts. This file looks for the other files
// that the mesh could lose with the site.

// waitForUnknownFiles adds to a status the datasets of which this site may have files that no proof has covered.
func (s *Service) waitForUnknownFiles(ctx context.Context, status *Status) {
	if err := s.waitForSuspects(ctx, status); err != nil {
		status.Waiting[wholeSite] = err.Error()
	}

	for register, err := range s.Copies.Registers() {
		if err != nil {
			status.Waiting[wholeSite] = err.Error()
			return
		}
		reason := errors.New("it has files that are registered here and not released, which no other site can fetch; " +
			"run `ferry release`, or `ferry release --discard`")
		status.waitFor(register.Dataset, manifest.Totals{Files: register.Files, Bytes: register.Bytes}, reason)
	}
}

// waitForSuspects waits for each dataset that may have uncounted files here, unless other sites have a whole copy of
// it.
func (s *Service) waitForSuspects(ctx context.Context, status *Status) error {
	suspects, err := s.suspects()
	if err != nil || len(suspects) == 0 {
		return err
	}
	lacking, err := s.Holdings.LackingWithout(ctx, s.Ledger.SelfID(), slices.Sorted(maps.Keys(suspects)))
	if err != nil {
		return err
	}

	for _, name := range lacking {
		reason := fmt.Errorf("no other site in reach has a whole copy, and %s, "+
			"or give the files up with `ferry withdraw`", suspects[name])
		status.waitFor(name, manifest.Totals{}, reason)
	}
	return nil
}

// suspects returns the datasets of which this site may have files that its database does not count. Each value says
// why, and what the admin can do.
func (s *Service) suspects() (map[catalog.Name]string, error) {
	folders, err := s.Root.Replicas()
	if err != nil {
		return nil, err
	}

	suspects := map[catalog.Name]string{}
	for name, err := range s.Catalog.Names("*", nil) {
		if err != nil {
			return nil, err
		}
		order, err := s.Catalog.DestroyOrder(name)
		if err != nil {
			return nil, err
		}
		_, holdsAll, err := s.Copies.HeldTotals(name)
		if err != nil {
			return nil, err
		}

		switch {
		case order.Done || holdsAll: // If the site holds all the files, the proof has covered them all.
		case folders[s.Root.Folder(string(name))]: // Another node that shares the root may have put files there.
			suspects[name] = "the storage root has a folder of it with files that this site does not count; " +
				"run `ferry verify` to count them"
		case s.DatabaseWasReplaced() && slices.Contains(s.Catalog.Authors(name), s.Ledger.SelfID()):
			suspects[name] = "this site published it before its database was replaced; " +
				"run `ferry adopt` on the folder that has its files"
		}
	}
	return suspects, s.addUnfound(suspects)
}

func (s *Service) addUnfound(suspects map[catalog.Name]string) error {
	unfound, err := s.Integrity.Unfound()
	for _, each := range unfound {
		order, _ := s.Catalog.DestroyOrder(each.Dataset) // After a failure, the dataset stays a suspect.
		if order.Done {
			continue
		}
		where := s.Root.Folder(string(each.Dataset))
		if len(each.Places) > 0 {
			where = each.Places[0]
		}
		suspects[each.Dataset] = fmt.Sprintf("this site had files of it in %s before its database was replaced; "+
			"put them back or mount their disk, and run `ferry verify`", where)
	}
	return err
}
