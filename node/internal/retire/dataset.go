package retire

import (
	"context"
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/publisher"
	"github.com/ferrymesh/ferry/node/internal/reclaim"
)

// release deletes the safe files of one dataset. If the mesh still needs this site for the dataset, it returns the
// files concerned, and the reason as an error.
func (s *Service) release(ctx context.Context, name catalog.Name) (left manifest.Totals, _ error) {
	if !s.Catalog.Has(name) {
		return left, nil
	}
	if err := s.Root.CheckOwner(""); err != nil {
		return left, fmt.Errorf("this node %w, which alone deletes there, so it cannot retire; "+
			"run `ferry replicate %s --wait` at that site, and then have an admin revoke this node, "+
			"which deletes no file", err, name)
	}
	unlock, err := s.Publisher.LockAndResolve(ctx, name, publisher.AvailableList)
	if err != nil {
		return left, err
	}
	defer unlock()

	result, covered, err := s.deleteAndProve(ctx, name)
	if err != nil || result.Reason != nil {
		return result.Left, s.whyNotReleased(ctx, name, result, err)
	}

	// This check comes before the replica is abandoned, since that forgets its damaged copies.
	if left, err := s.checkUnproven(ctx, name, covered); err != nil {
		delete(s.proven, name) // The proof has left those copies out.
		return left, err
	}
	if err := s.Copies.Abandon(name); err != nil {
		return left, err
	}
	return s.checkAsides(ctx, name)
}

// deleteAndProve deletes a dataset's replica, and then proves that the mesh does not need the files that stay here. It
// also returns how much the site held when that proof began.
func (s *Service) deleteAndProve(
	ctx context.Context, name catalog.Name,
) (_ deletion.Result, covered manifest.Totals, _ error) {
	result, err := s.Deletion.Delete(ctx, deletion.Request{
		Dataset:      name,
		Awaited:      reclaim.EveryRule,
		GiveUpShared: true,
		Choose:       func() ([]catalogdb.Part, error) { return s.Copies.Choose(name, reclaim.IsManaged) },
	})
	if err != nil || result.Reason != nil {
		return result, covered, err
	}

	covered, _, err = s.Copies.HeldTotals(name)
	if err != nil {
		return result, covered, err
	}
	result, err = s.proveRest(ctx, name)
	return result, covered, err
}

// whyNotReleased words the failure or the refusal of a deletion. If the site has the last copy of a dataset that no
// rule looks after, it also has another site fetch the dataset.
func (s *Service) whyNotReleased(ctx context.Context, name catalog.Name, result deletion.Result, failure error) error {
	offline := s.Copies.ReplicaOnline(name)
	switch {
	case offline != nil && failure != nil:
		return fmt.Errorf("%w; %w", offline, failure)
	case offline != nil:
		return fmt.Errorf("%w; %w", offline, result.Reason)
	case failure != nil:
		return failure
	case errors.Is(result.Reason, decide.ErrLastCopy) && len(s.Rules.For(name)) == 0:
		return fmt.Errorf("%w; %w", s.handOver(ctx, name), result.Reason)
	default:
		return s.withNarrowRule(name, result.Reason)
	}
}

// proveRest makes sure that the mesh does not need the files that stay at this site, in place or on tape. Their other
// copies are read in full once for each version, and only sampled in later rounds.
func (s *Service) proveRest(ctx context.Context, name catalog.Name) (deletion.Result, error) {
	dataset, err := s.Catalog.Dataset(name)
	if err != nil {
		return deletion.Result{}, err
	}
	request := deletion.Request{
		Dataset:      name,
		Action:       deletion.ProveOnly,
		Awaited:      reclaim.EveryRule,
		AllOrNothing: true,
		GiveUpShared: true,
		Choose:       func() ([]catalogdb.Part, error) { return s.heldAnywhere(name) },
	}
	if s.proven[name] == dataset.Version {
		request.Action = deletion.DryRun
	}

	result, err := s.Deletion.Delete(ctx, request)
	delete(s.proven, name)
	if err == nil && result.Reason == nil {
		s.proven[name] = dataset.Version
	}
	return result, err
}

// heldAnywhere returns the files of a dataset that the site has on disk or on tape.
func (s *Service) heldAnywhere(name catalog.Name) (parts []catalogdb.Part, _ error) {
	for part, err := range s.Catalog.Parts(name) {
		if err != nil {
			return nil, err
		}
		onDisk, err := s.Copies.Held(name, part.Page)
		if err != nil {
			return nil, err
		}
		part.Chunks = part.Chunks.Intersect(onDisk.Union(s.Archive.Taped(name, part.Page)))
		if len(part.Chunks) > 0 {
			parts = append(parts, part)
		}
	}
	return parts, nil
}

// withNarrowRule adds to a reason the first of a dataset's rules that too few other sites match, if there is such a
// rule.
func (s *Service) withNarrowRule(name catalog.Name, reason error) error {
	for _, rule := range s.Rules.For(name) {
		others := 0
		for _, member := range s.Ledger.ActiveMembers() {
			if member.Subject != s.Ledger.SelfID() && rule.Covers(member) {
				others++
			}
		}
		if others < rule.Copies {
			return fmt.Errorf("%w; rule %s is on %q, which too few other sites match, "+
				"so add a rule on other sites and run `ferry rule rm %[2]s`", reason, rule.ID, rule.On)
		}
	}
	return reason
}

// checkUnproven fails if the mesh may need copies that the proof has left out. Covered is how much the site held when
// the proof began.
func (s *Service) checkUnproven(
	ctx context.Context, name catalog.Name, covered manifest.Totals,
) (manifest.Totals, error) {
	if left, err := s.checkUncounted(ctx, name); err != nil {
		return left, err
	}
	share, _, err := s.Copies.HeldTotals(name)
	if err == nil && share.Files > covered.Files {
		err = errors.New("more of its files have just begun to count here, and have yet to be proven elsewhere")
	}
	return share, err
}

// checkUncounted fails if the site has copies of a dataset that have stopped counting, because they are offline or
// damaged, and the other sites have no whole copy. Such files may be all that is left, and no proof covers them.
func (s *Service) checkUncounted(ctx context.Context, name catalog.Name) (left manifest.Totals, _ error) {
	var example string
	var unreachable error
	err := s.Copies.Check(ctx, replica.CheckOptions{
		Dataset:       name,
		OnlyUncounted: true,
		Checked: func(item manifest.Item, unclear error) {
			if left.Files == 0 {
				example = item.Path
				unreachable = unclear
			}
			left.Files++
			left.Bytes += item.Size
		},
	})
	if err != nil || left.Files == 0 {
		return left, err
	}
	lacking, err := s.Holdings.LackingWithout(ctx, s.Ledger.SelfID(), []catalog.Name{name})
	if err != nil || len(lacking) == 0 {
		return left, err
	}

	cause := "is damaged or missing here; `ferry verify` lists such files, so put them back"
	if unreachable != nil {
		cause = fmt.Sprintf("is out of reach here (%v); mount its disk", unreachable)
	}
	return left, fmt.Errorf("no other site in reach has a whole copy, and %q %s, "+
		"or give the files up with `ferry withdraw`", example, cause)
}

// checkAsides fails if the site has set aside files of a dataset that no owner has given up, since it may be their only
// holder.
func (s *Service) checkAsides(ctx context.Context, name catalog.Name) (manifest.Totals, error) {
	result, err := s.Deletion.Purge(ctx, deletion.PurgeRequest{Pattern: catalog.Pattern(name), DryRun: true})
	if err == nil && errors.Is(result.Reason, deletion.ErrUnclaimed) {
		err = reclaim.WithPurgeRemedy(result.Reason)
	}
	return result.Left, err
}
