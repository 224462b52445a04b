package deletion

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

// purgeBatch is how many files that were set aside are judged together.
const purgeBatch = 16384

// ErrUnclaimed is the reason for keeping a file aside that no owner has given up.
var ErrUnclaimed = errors.New("no owner has knowingly replaced or withdrawn it, and this may be its last copy")

// A PurgeRequest chooses among the files that this site has set aside.
type PurgeRequest struct {
	Pattern catalog.Pattern
	// Before is the latest time at which a file may have been set aside. The zero time chooses all.
	Before time.Time
	// OwnerOrders reports whether an owner of a dataset asks for the purge. The files that no owner has replaced or
	// withdrawn then go too. It may be nil.
	OwnerOrders func(catalog.Name) bool
	// DryRun only counts.
	DryRun bool
}

// Purge deletes for good what has been set aside. A file that lies in place is only forgotten.
func (s *Service) Purge(ctx context.Context, request PurgeRequest) (Result, error) {
	var result Result
	var batch []replica.Aside

	for a, err := range s.Copies.AsideRows(request.Pattern) {
		if err != nil {
			return result, err
		}
		if ctx.Err() != nil {
			return result, context.Cause(ctx)
		}
		if !request.Before.IsZero() && time.UnixMilli(a.Since).After(request.Before) {
			continue
		}

		if len(batch) == purgeBatch || len(batch) > 0 && batch[0].Dataset != a.Dataset {
			if err := s.purge(request, batch, &result); err != nil {
				return result, err
			}
			batch = nil
		}
		batch = append(batch, a)
	}

	if len(batch) == 0 {
		return result, nil
	}
	return result, s.purge(request, batch, &result)
}

// purge judges and deletes some asides of one dataset.
func (s *Service) purge(request PurgeRequest, all []replica.Aside, result *Result) error {
	name := all[0].Dataset
	readErrors := s.DB.WatchReadErrors()
	if err := s.Leases.checkRecovered(); err != nil {
		return err
	}

	present, absent, err := s.sortAsides(all)
	if err != nil {
		return err
	}
	relinquished, err := s.Copies.Relinquished(name, present)
	if err != nil {
		return err
	}
	uses, err := s.Copies.AsideUses(name, present)
	if err != nil {
		return err
	}

	ordered := request.OwnerOrders != nil && request.OwnerOrders(name)
	var going []replica.Aside
	var freed manifest.Totals
	for _, a := range present {
		d := decide.Deletion{OwnerConsents: ordered || relinquished[a.Hash]}
		if a.Place.Managed() {
			d.UsedBy = uses[a.Hash.String()]
		}
		if err := d.Check(nil); err != nil {
			result.keepAside(a, err)
			continue
		}

		going = append(going, a)
		if a.Place.Managed() {
			freed.Add(manifest.Totals{Files: 1, Bytes: a.Size})
		}
	}

	if err := readErrors(); err != nil {
		return err
	}
	if !request.DryRun {
		if err := s.Copies.ForgetAsides(absent); err != nil {
			return err
		}
		if err := s.Copies.EraseAsides(name, going); err != nil {
			return err
		}
	}
	result.Freed.Add(freed)
	return nil
}

// sortAsides tells the rows whose files are there from the rows whose files are gone. It leaves out the rows whose files
// may be about to arrive.
func (s *Service) sortAsides(all []replica.Aside) (present, absent []replica.Aside, err error) {
	for _, a := range all {
		there, err := s.Copies.HasAside(a)
		switch {
		case err != nil:
			return nil, nil, err
		case there:
			present = append(present, a)
		case !a.Place.Managed() || !s.Site.Pulling(a.Dataset):
			absent = append(absent, a)
		}
	}
	return present, absent, nil
}

// keepAside counts a file that a purge has to leave.
func (r *Result) keepAside(a replica.Aside, objection error) {
	r.Left.Add(manifest.Totals{Files: 1, Bytes: a.Size})
	if r.Reason != nil {
		return
	}
	if errors.Is(objection, decide.ErrLastCopy) {
		objection = ErrUnclaimed
	}
	r.Reason = fmt.Errorf("%q of %s stays: %w", a.Path, a.Dataset, objection)
}
