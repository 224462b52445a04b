// Package reclaim carries out the commands that free room at a site: dropping, cleaning, purging and destroying, and
// eviction for a quota.
//
// This package only chooses which files should go, and words the result. It deletes nothing itself: each of its methods
// hands the files to package deletion, which proves that they are safe to delete.
package reclaim

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/placement"
	"github.com/ferrymesh/ferry/node/internal/publisher"
	"github.com/ferrymesh/ferry/node/internal/rules"
	"github.com/ferrymesh/ferry/node/internal/tape"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	DB        *kv.DB
	Catalog   *catalogdb.Catalog
	Copies    *replica.Store
	Deletion  *deletion.Service
	Archive   *tape.Archive
	Access    *access.Checker
	Peers     *peers.Manager
	Lookup    *lookup.Service
	Publisher *publisher.Service
	Rules     *rules.Editor
	Placement *placement.Service
	Scheduler *jobs.Scheduler

	// RoomFreed is called after files may have been deleted.
	RoomFreed func()
	// CleaningBegan is called when the site is first asked to clean a dataset.
	CleaningBegan func(catalog.Name)
}

// A Service frees room at one site. It is safe for concurrent use.
type Service struct{ Options }

// New returns a Service.
func New(o Options) *Service { return &Service{o} }

// IsManaged chooses the copies that ferry has written into the storage root.
func IsManaged(_ *manifest.Entry, place replica.Place) bool { return place.Managed() }

// EveryRule makes a deletion wait until every rule for the dataset holds.
func EveryRule(decide.Rule) bool { return true }

// Drop deletes all that this site has of a dataset in its storage root, or fails. A large dataset goes in batches, so
// some files may have gone even if Drop fails.
func (s *Service) Drop(ctx context.Context, name catalog.Name) (deletion.Result, error) {
	if err := s.prepareDrop(ctx, name); err != nil {
		return deletion.Result{}, err
	}
	unlock, err := s.Publisher.LockAndResolve(ctx, name, publisher.AvailableList)
	if err != nil {
		return deletion.Result{}, err
	}
	defer unlock()
	defer s.RoomFreed()

	assignments := s.Placement.Assignments(name)
	holdsNone := false
	result, err := s.Deletion.Delete(ctx, deletion.Request{
		Dataset:      name,
		AllOrNothing: true,
		OwnTape:      deletion.TapeIsEnough,
		Choose: func() ([]catalogdb.Part, error) {
			parts, err := s.Copies.Choose(name, IsManaged)
			holdsNone = len(parts) == 0
			return parts, err
		},
		// Wait for this site's tape rules; otherwise it would download the files again to archive them.
		Awaited: func(rule decide.Rule) bool {
			return slices.ContainsFunc(assignments, func(a placement.Assignment) bool { return a.ID == rule.ID })
		},
		BeforeHiding: func() error {
			if err := s.Placement.Relinquish(name); err != nil {
				return err
			}
			return s.Scheduler.WaitIdle(ctx, name)
		},
	})
	if err == nil && result.Reason != nil {
		err = withDropRemedy(name, result.Reason)
	}
	if err != nil && result.Freed.Files > 0 {
		err = fmt.Errorf("the drop stopped after deleting %s: %w", units.Count(result.Freed.Files, "file"), err)
	}
	if err != nil {
		return result, err
	}

	usage, _ := s.Copies.Usage(name) // The usage only decides whether the error below applies.
	if err := s.Copies.Abandon(name); err != nil {
		return result, err
	}
	if holdsNone && usage.Partial == 0 {
		return result, s.nothingToDrop(name)
	}
	return result, nil
}

// nothingToDrop returns the error for a drop of a dataset that has no files in the storage root. It points to clean
// only if the site has files in place, since clean deletes a user's originals.
func (s *Service) nothingToDrop(name catalog.Name) error {
	const message = "none of it is in this site's storage root"
	inPlace, err := s.Copies.Choose(name, func(_ *manifest.Entry, place replica.Place) bool { return !place.Managed() })
	if err != nil {
		return err
	}
	if len(inPlace) == 0 {
		return errkind.NotFound(message + ", so there is nothing to drop")
	}
	return errkind.NotFound(message + "; only `ferry clean` deletes files that were published or adopted in place")
}

// prepareDrop catches up on a dataset and on the rules. It fails if the site cannot or should not drop the dataset now.
func (s *Service) prepareDrop(ctx context.Context, name catalog.Name) error {
	if _, err := s.Lookup.Dataset(ctx, name); err != nil {
		return err
	}
	if err := s.Peers.Refresh(ctx, record.Rules); err != nil {
		return err
	}
	if err := s.Copies.ReplicaOnline(name); err != nil {
		return err
	}
	return s.Scheduler.CheckUnwanted(name)
}

// withDropRemedy adds to the reason for a refusal what the user can do about it.
func withDropRemedy(name catalog.Name, reason error) error {
	replicate := fmt.Sprintf("`ferry replicate %s --to SITE --wait`", name)
	switch {
	case errors.Is(reason, decide.ErrLastCopy), errors.Is(reason, decide.ErrUnproven):
		return fmt.Errorf("%w; make another copy with %s, or see with `ferry sites` whether a holder is offline",
			reason, replicate)
	case errors.Is(reason, decide.ErrInUse):
		return fmt.Errorf("%w; first publish that dataset again with --copy, or run `ferry clean` on it", reason)
	case errors.Is(reason, decide.ErrRule):
		return fmt.Errorf("%w; copy the dataset to another site that the rule covers with %s, "+
			"or remove the rule with `ferry rule rm RULE`", reason, replicate)
	default:
		return reason
	}
}

// Evict deletes the files of a dataset that nothing at this site wants. No user has asked for that, so every rule must
// hold first: this copy may be the source of another that is still being made.
func (s *Service) Evict(ctx context.Context, name catalog.Name) error {
	wanted, wantsAll := s.Scheduler.Wanted(name)
	if wantsAll {
		return nil
	}
	unlock, locked := s.Publisher.Locks.TryLock(name)
	if !locked {
		return errors.New("a command is at work on it")
	}
	defer unlock()

	attrs := s.Catalog.Attrs(name)
	isUnwanted := func(entry *manifest.Entry, place replica.Place) bool {
		return place.Managed() && !wanted.Passes(entry, attrs)
	}
	result, err := s.Deletion.Delete(ctx, deletion.Request{
		Dataset: name,
		OwnTape: deletion.TapeIsEnough,
		Awaited: EveryRule,
		Choose:  func() ([]catalogdb.Part, error) { return s.Copies.Choose(name, isUnwanted) },
	})
	switch {
	case err != nil:
		return err
	case result.Reason != nil || len(wanted) > 0:
		return result.Reason
	default:
		return s.Copies.Abandon(name)
	}
}

// DeleteDestroyed ends all work on a destroyed dataset and deletes its files. It reports whether there were any.
func (s *Service) DeleteDestroyed(ctx context.Context, name catalog.Name) (hadFiles bool, _ error) {
	if err := s.Scheduler.CancelAll(ctx, name); err != nil {
		return false, err
	}

	usage, err := s.Copies.Usage(name)
	if err != nil {
		return false, err
	}
	holdsAny, err := kv.Any(s.Copies.Holdings(name))
	if err != nil {
		return false, err
	}
	if usage.Total() == 0 && !holdsAny && !s.Archive.Has(name) {
		return false, nil
	}

	if err := s.Copies.Online(); err != nil {
		return false, err
	}
	defer s.RoomFreed()
	return true, s.Deletion.Destroy(ctx, name)
}
