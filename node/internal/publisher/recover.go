package publisher

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/node/internal/voided"
	"github.com/ferrymesh/ferry/transfer"
)

// A Recovery says which of a dataset's voided files are published again, and where.
type Recovery struct {
	From, Into catalog.Name
	// Version names one void publication. If it is empty, all count, and the latest wins at each path.
	Version catalog.Version
	Files   choice.Files
	// Replace lets a recovered file take the place of another file at its path.
	Replace bool
	Message string
}

// Recover publishes voided files again, after copying them into this site's storage root.
func (s *Service) Recover(ctx context.Context, source *voided.Service, r Recovery) (Result, error) {
	request, warnings, err := s.planRecovery(ctx, source, r)
	if err != nil {
		return Result{}, err
	}
	readers, err := s.recoveryReaders(request)
	if err != nil {
		return Result{}, err
	}

	var tally Result
	request.Failed = tally.AddProblem
	fill := func(ctx context.Context, draft *replica.Draft) (err error) {
		tally.Unchanged, err = source.Recover(ctx, request, draft)
		if err == nil && draft.Counted() == (catalog.Changes{}) && tally.Unchanged == 0 {
			return nothingToRecover(tally.Problems)
		}
		return err
	}
	intent := catalogdb.Intent{Attrs: s.recoveryAttrs(request), Message: r.Message}
	result, err := s.Publish(ctx, Publication{
		Dataset: r.Into, Intent: intent, Readers: readers, Need: WholeList, Fill: fill,
	})
	if errors.Is(err, catalogdb.ErrClosed) {
		err = fmt.Errorf("%w, with --as", err)
	}

	result.Unchanged = tally.Unchanged
	result.Failed = tally.Failed
	result.Problems = tally.Problems
	result.Warnings = append(result.Warnings, warnings...)
	return result, err
}

// planRecovery checks a recovery and the caller's rights, and asks every site for the dataset's void publications.
func (s *Service) planRecovery(
	ctx context.Context, source *voided.Service, r Recovery,
) (request voided.Request, warnings []string, err error) {
	request = voided.Request{From: r.From, Into: r.Into, Replace: r.Replace}
	if _, err := catalog.ParseName(string(r.From)); err != nil {
		return request, nil, err
	}
	request.Selection, err = r.Files.Selection()
	if err != nil {
		return request, nil, err
	}
	if err := s.Access.MayPublish(r.Into); err != nil {
		return request, nil, err
	}
	if err := s.Access.MayHold(); err != nil {
		return request, nil, err
	}
	request.Requester = transfer.Requester{Group: s.Access.DefaultGroup(r.From)}

	if err := s.Peers.Refresh(ctx, catalogdb.Topic(r.From), catalogdb.Topic(r.Into)); err != nil {
		return request, nil, err
	}
	warnings = source.Gather(ctx, catalog.Pattern(r.From))
	if _, err := s.Catalog.Dataset(r.From); err != nil {
		return request, nil, withWarnings(err, warnings)
	}
	if err := s.Access.MayServe(ctx, r.From); err != nil {
		return request, nil, err
	}

	publications, err := s.VoidPublications(ctx, r.From)
	if err != nil {
		return request, nil, err
	}
	request.Publications = slices.DeleteFunc(publications, func(p catalogdb.VoidPublication) bool {
		return r.Version != "" && catalogdb.VersionAfter(p.ID) != r.Version
	})
	if len(request.Publications) == 0 {
		err := errkind.NotFound("it has no such void publication that %s may read; `ferry voided` lists them",
			s.Ledger.Self().Name)
		return request, nil, withWarnings(err, warnings)
	}
	return request, warnings, nil
}

// withWarnings adds to an error the warnings about silent sites, which may explain why something was not found.
func withWarnings(err error, warnings []string) error {
	if len(warnings) == 0 {
		return err
	}
	return fmt.Errorf("%w\n%s", err, strings.Join(warnings, "\n"))
}

// VoidPublications returns a dataset's void publications that both this node and the caller may read, the latest first.
// If there are any, it also brings the dataset's own list of files up to date, so that the two can be compared.
func (s *Service) VoidPublications(ctx context.Context, name catalog.Name) ([]catalogdb.VoidPublication, error) {
	publications, err := s.Catalog.VoidPublications(name)
	if err != nil || len(publications) == 0 {
		return nil, err
	}
	if _, err := catalogdb.SplitIncomplete(s.Lookup.Resolve(ctx, name)); err != nil {
		return nil, err
	}

	datasetReaders := s.Access.Readers(name)
	caller, remote := access.CallerOf(ctx)
	return slices.DeleteFunc(publications, func(p catalogdb.VoidPublication) bool {
		readers := voided.ReadersOf(datasetReaders, p)
		return !readers.Admit(s.Ledger.Self().Certificate) || remote && !readers.Admit(caller.Certificate)
	}), nil
}

// recoveryReaders returns the readers to give the dataset that gets voided files, so that nobody can read the files who
// could not before. It returns nil if the dataset's own readers are narrow enough.
func (s *Service) recoveryReaders(r voided.Request) ([]string, error) {
	readers := voided.ReadersOf(s.Access.Readers(r.From), r.Publications...)
	if readers.Cover(s.Access.Readers(r.Into), s.Ledger.MemberOrGuest) {
		return nil, nil
	}
	if len(s.Catalog.Authors(r.Into)) > 0 {
		return nil, errkind.Denied("%s has readers who may not read these files; "+
			"narrow them with `ferry readers`, or name a new dataset with --as", r.Into)
	}

	if named := readers.Named(s.Ledger.ActiveMembers()); len(named) > 0 {
		return named, nil
	}
	return []string{s.Ledger.SelfID().String()}, nil
}

// recoveryAttrs returns the attributes that voided files inherited from their dataset, and that their new dataset
// lacks.
func (s *Service) recoveryAttrs(r voided.Request) map[string]string {
	attrs := s.Catalog.Attrs(r.From)
	for _, p := range slices.Backward(r.Publications) {
		attrs, _ = attrs.With(p.Attrs, nil) // The draft checks the limits.
	}

	present := s.Catalog.Attrs(r.Into)
	lacking := attrs.Map()
	maps.DeleteFunc(lacking, func(key, _ string) bool {
		_, isSet := present.Get(key)
		return isSet
	})
	return lacking
}

func nothingToRecover(problems []Problem) error {
	if len(problems) == 0 {
		return errkind.NotFound("none of its voided files matches; `ferry voided` lists them")
	}
	first := problems[0]
	if first.Path == "" {
		return fmt.Errorf("no file can be recovered: %s", first.Reason)
	}
	return fmt.Errorf("no file can be recovered: %q: %s", first.Path, first.Reason)
}
