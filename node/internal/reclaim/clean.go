package reclaim

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/deletion"
)

// cleanedDatasets has the datasets whose originals the site has been asked to delete. The site serves only as a buffer
// for those, so it takes a share of their rules only as a last resort.
var cleanedDatasets = kv.Table[bool]("buffer")

// cleanedKey ends in a zero byte because a key may not end in a slash, as a dataset's name may.
func cleanedKey(name catalog.Name) string { return string(name) + "\x00" }

// IsBeingCleaned reports whether the site has ever been asked to clean a dataset.
func (s *Service) IsBeingCleaned(name catalog.Name) bool {
	_, found, _ := cleanedDatasets.Get(s.DB, cleanedKey(name))
	return found
}

// A CleanRequest asks for originals to be deleted once they are safe. An original is a file that was published or
// adopted in place.
type CleanRequest struct {
	Pattern catalog.Pattern
	// Rules must hold for a file to be safe. If it is empty, all the rules for the file's dataset must.
	Rules  []decide.RuleID
	DryRun bool
}

// A CleanResult says what was deleted of one dataset, or would have been.
type CleanResult struct {
	Dataset catalog.Name
	Freed   manifest.Totals
	KeptAt  []string
	// Left are the originals that stay, for a Reason.
	Left   manifest.Totals
	Reason string
}

// Clean deletes the originals that are safe, and yields a result for each dataset that has originals at this site.
func (s *Service) Clean(ctx context.Context, request CleanRequest) iter.Seq2[CleanResult, error] {
	return func(yield func(CleanResult, error) bool) {
		names, err := s.datasetsToClean(ctx, request)
		if err != nil {
			yield(CleanResult{}, err)
			return
		}

		for _, name := range names {
			result, err := s.cleanDataset(ctx, name, request)
			if err != nil {
				yield(CleanResult{}, err)
				return
			}
			if result.Freed.Files+result.Left.Files > 0 && !yield(result, nil) {
				return
			}
		}
	}
}

// datasetsToClean checks a request, catches up on its datasets and rules, and returns the matching datasets that this
// site has held, in order of name.
func (s *Service) datasetsToClean(ctx context.Context, request CleanRequest) ([]catalog.Name, error) {
	pattern, err := s.Lookup.SyncPattern(ctx, request.Pattern)
	if err != nil {
		return nil, err
	}
	if err := s.Peers.Refresh(ctx, record.Rules); err != nil {
		return nil, err
	}
	for _, id := range request.Rules {
		if _, err := s.Rules.Find(ctx, id); err != nil {
			return nil, err
		}
	}

	names, err := kv.Collect(s.Copies.HeldNames())
	names = slices.DeleteFunc(names, func(name catalog.Name) bool {
		return !pattern.Match(name) || !s.Catalog.Has(name)
	})
	slices.Sort(names)
	return names, err
}

func isOriginal(entry *manifest.Entry, place replica.Place) bool {
	return !place.Managed() && entry.Kind != manifest.Folder
}

func (s *Service) cleanDataset(ctx context.Context, name catalog.Name, request CleanRequest) (CleanResult, error) {
	originals, err := s.Copies.Choose(name, isOriginal)
	if err != nil || len(originals) == 0 {
		return CleanResult{}, err
	}

	// A failure in one dataset becomes its reason, and does not keep the other datasets from being cleaned.
	outcome, reason := s.deleteOriginals(ctx, name, request)
	if reason == nil {
		reason = outcome.Reason
	}
	left := catalogdb.TotalsOf(originals)
	left.Remove(outcome.Freed)

	// A file that several datasets use is deleted with the last of them. If the same command goes on to clean all of
	// those, the file is not reported as left.
	stillNeededBy := slices.DeleteFunc(outcome.SharedWith, func(other catalog.Name) bool {
		hasOriginals := s.Copies.Storage(other).Kind != replica.OwnPool
		return hasOriginals && request.Pattern.Match(other) && (other > name || request.DryRun)
	})
	if len(stillNeededBy) == 0 {
		left.Remove(outcome.GivenUp)
	} else if reason == nil {
		reason = fmt.Errorf("%s are also this site's copy of %s, and go when that is cleaned or dropped",
			units.Count(outcome.GivenUp.Files, "file"), stillNeededBy[0])
	}
	left.Files = max(left.Files, outcome.Left.Files)
	left.Bytes = max(left.Bytes, outcome.Left.Bytes)

	result := CleanResult{Dataset: name, Freed: outcome.Freed, KeptAt: outcome.KeptAt, Left: left}
	if reason != nil {
		result.Reason = reason.Error()
	} else if left.Files > 0 {
		result.Reason = "they are open for writing, or have changed or gone since they were published; " +
			"`ferry verify` names the latter"
	}
	return result, context.Cause(ctx)
}

// deleteOriginals deletes a dataset's safe originals, if this node may and some rule says when they are safe.
func (s *Service) deleteOriginals(
	ctx context.Context, name catalog.Name, request CleanRequest,
) (deletion.Result, error) {
	if err := s.Access.MayPublish(name); err != nil {
		return deletion.Result{}, err
	}
	order, err := s.Catalog.DestroyOrder(name)
	if err != nil {
		return deletion.Result{}, err
	}
	if order.InForce() {
		return deletion.Result{}, errors.New("its owner has ordered it destroyed, so the other copies will not last")
	}
	mustHold := func(rule decide.Rule) bool {
		return len(request.Rules) == 0 || slices.Contains(request.Rules, rule.ID)
	}
	if !slices.ContainsFunc(s.Rules.Store.For(name), mustHold) {
		return deletion.Result{}, errors.New("no rule says when its files are safe; `ferry rule add` makes one")
	}

	action := deletion.Erase
	if request.DryRun {
		action = deletion.DryRun
	} else if !s.IsBeingCleaned(name) {
		if err := cleanedDatasets.Save(s.DB, cleanedKey(name), true); err != nil {
			return deletion.Result{}, err
		}
		s.CleaningBegan(name)
	}

	return s.Deletion.Delete(ctx, deletion.Request{
		Dataset:      name,
		Action:       action,
		OwnTape:      deletion.TapeIsACopy,
		GiveUpShared: true,
		Awaited:      mustHold,
		Choose:       func() ([]catalogdb.Part, error) { return s.Copies.Choose(name, isOriginal) },
		// The dataset is locked only while files are erased, so that a detector can go on publishing during the proof.
		Lock: func(ctx context.Context) (func(), error) { return s.Publisher.Locks.Lock(ctx, name) },
	})
}
