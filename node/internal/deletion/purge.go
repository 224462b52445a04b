package deletion

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

// purgeBatchLen is the most asides that are judged together.
const purgeBatchLen = 16384

// ErrUnclaimed is the reason for keeping a file aside that no owner has given up.
var ErrUnclaimed = errors.New("no owner has knowingly replaced or withdrawn it, and this may be its last copy")

var errUserEdit = errors.New("it is an edit that a repair set aside, and ferry did not write it")

// A PurgeRequest chooses among the files that this site has set aside.
type PurgeRequest struct {
	Pattern catalog.Pattern
	// Before is the latest time at which a chosen file may have been set aside. The zero time chooses all files.
	Before time.Time
	// OwnerOrders reports whether an owner of a dataset asks for the purge. If so, the purge also deletes the files
	// that no owner has replaced or withdrawn, and the files that another dataset lists. OwnerOrders may be nil.
	OwnerOrders func(catalog.Name) bool
	// DryRun counts the files that would be deleted, and deletes none.
	DryRun bool

	// spareEdits keeps the files that ferry did not write, even against an owner's order. An order to destroy a dataset
	// comes from another site, and cannot give up an edit that a user of this site has made.
	spareEdits bool
}

// Purge permanently deletes files that have been set aside. An aside that lies in place is only forgotten.
func (s *Service) Purge(ctx context.Context, request PurgeRequest) (Result, error) {
	p := &purge{Service: s, request: request}
	var batch []replica.Aside

	for aside, err := range s.Copies.AsideRows(request.Pattern) {
		if err != nil {
			return p.result, err
		}
		if ctx.Err() != nil {
			return p.result, context.Cause(ctx)
		}
		if !request.Before.IsZero() && time.UnixMilli(aside.Since).After(request.Before) {
			continue
		}

		batch = append(batch, aside)
		if len(batch) == purgeBatchLen {
			if err := p.runBatch(ctx, batch); err != nil {
				return p.result, err
			}
			batch = nil
		}
	}

	err := p.runBatch(ctx, batch)
	return p.result, err
}

// A purge is the state of one call of [Service.Purge].
type purge struct {
	*Service
	request PurgeRequest
	result  Result
}

// runBatch judges and deletes some asides, which are sorted by dataset.
func (p *purge) runBatch(ctx context.Context, batch []replica.Aside) error {
	if len(batch) == 0 {
		return nil
	}
	readErrors := p.DB.WatchReadErrors()
	if err := p.Leases.checkRecovered(); err != nil {
		return err
	}

	present, absent, err := p.splitByPresence(batch)
	if err != nil {
		return err
	}
	var going []replica.Aside
	for _, asides := range splitByDataset(present) {
		allowed, err := p.keepAllowed(asides)
		if err != nil {
			return err
		}
		going = append(going, allowed...)
	}
	going, err = p.dropNeededByOthers(ctx, going)
	if err != nil {
		return err
	}

	if err := readErrors(); err != nil {
		return err
	}
	if !p.request.DryRun {
		if err := p.Copies.ForgetAsides(absent); err != nil {
			return err
		}
	}
	for _, asides := range splitByDataset(going) {
		if err := p.erase(asides); err != nil {
			return err
		}
	}
	return nil
}

// splitByPresence separates the asides whose files exist from the asides whose files are gone. It leaves out an aside
// whose file a running transfer may be about to move there.
func (p *purge) splitByPresence(all []replica.Aside) (present, absent []replica.Aside, _ error) {
	for _, aside := range all {
		exists, err := p.Copies.HasAside(aside)
		switch {
		case err != nil:
			return nil, nil, err
		case exists:
			present = append(present, aside)
		case !aside.Place.Managed() || !p.Site.Pulling(aside.Dataset):
			absent = append(absent, aside)
		}
	}
	return present, absent, nil
}

// splitByDataset cuts a list of asides wherever the dataset changes.
func splitByDataset(all []replica.Aside) (runs [][]replica.Aside) {
	for i, aside := range all {
		if i == 0 || aside.Dataset != all[i-1].Dataset {
			runs = append(runs, nil)
		}
		runs[len(runs)-1] = append(runs[len(runs)-1], aside)
	}
	return runs
}

func (p *purge) ownerOrders(name catalog.Name) bool {
	return p.request.OwnerOrders != nil && p.request.OwnerOrders(name)
}

// keepAllowed returns the asides of one dataset that [decide.Deletion.Check] allows to be deleted. It counts the other
// asides as left.
func (p *purge) keepAllowed(asides []replica.Aside) (allowed []replica.Aside, _ error) {
	name := asides[0].Dataset
	relinquished, err := p.Copies.Relinquished(name, asides)
	if err != nil {
		return nil, err
	}
	uses, err := p.Copies.AsideUses(name, asides)
	if err != nil {
		return nil, err
	}
	var writtenByFerry map[chunk.Hash]bool
	if p.request.spareEdits {
		writtenByFerry, err = p.Copies.WrittenByFerry(name, asides)
		if err != nil {
			return nil, err
		}
	}

	ordered := p.ownerOrders(name)
	for _, aside := range asides {
		facts := decide.Deletion{OwnerConsents: ordered || relinquished[aside.Hash]}
		if aside.Place.Managed() {
			facts.UsedBy = uses[aside.Hash.String()]
		}
		objection := facts.Check(nil)

		switch {
		case errors.Is(objection, decide.ErrLastCopy):
			p.spare(aside, ErrUnclaimed)
		case objection != nil:
			p.spare(aside, objection)
		case p.request.spareEdits && aside.Place.Managed() && !writtenByFerry[aside.Hash]:
			p.spare(aside, errUserEdit)
		default:
			allowed = append(allowed, aside)
		}
	}
	return allowed, nil
}

// dropNeededByOthers returns the asides that are not the last bytes of a file which some dataset still lists. It counts
// the others as left.
func (p *purge) dropNeededByOthers(ctx context.Context, asides []replica.Aside) ([]replica.Aside, error) {
	mustCheck := func(aside replica.Aside) bool { return aside.Place.Managed() && !p.ownerOrders(aside.Dataset) }
	hashes := map[chunk.Hash]bool{}
	for _, aside := range asides {
		if mustCheck(aside) {
			hashes[aside.Hash] = true
		}
	}
	neededBy, err := p.findNeededContent(ctx, hashes)
	if err != nil {
		return nil, err
	}

	var going []replica.Aside
	for _, aside := range asides {
		if other, needed := neededBy[aside.Hash]; needed && mustCheck(aside) {
			p.spare(aside, stillListedError{other})
		} else {
			going = append(going, aside)
		}
	}
	return going, nil
}

// erase deletes some asides of one dataset, and counts them as freed. A dry run only counts them.
func (p *purge) erase(asides []replica.Aside) error {
	if !p.request.DryRun {
		if err := p.Copies.EraseAsides(asides[0].Dataset, asides); err != nil {
			return err
		}
	}
	for _, aside := range asides {
		if aside.Place.Managed() {
			p.result.Freed.Add(manifest.Totals{Files: 1, Bytes: aside.Size})
		}
	}
	return nil
}

// spare counts a file that has to stay. The first such file gives the result its reason.
func (p *purge) spare(aside replica.Aside, objection error) {
	p.result.Left.Add(manifest.Totals{Files: 1, Bytes: aside.Size})
	if p.result.Reason == nil {
		p.result.Reason = fmt.Errorf("%q of %s stays: %w", aside.Path, aside.Dataset, objection)
	}
}
