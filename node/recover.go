package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/voided"
	"github.com/ferrymesh/ferry/transfer"
)

// RecoverOptions say which of a dataset's voided files are published again, and where.
type RecoverOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// As is the dataset that gets the files; by default, the same one. A closed dataset needs another name.
	As catalog.Name `json:"as,omitempty"`
	// Version names one void publication. By default all count, and the latest wins at each path.
	Version catalog.Version `json:"version,omitempty"`
	Choice
	// Replace lets a file take the place of another at its path.
	Replace bool   `json:"replace,omitempty"`
	Message string `json:"message,omitempty"`
}

// Recover publishes again, with their paths and attributes, files that [Node.Voided] lists. It first copies them into
// this site's storage root from wherever they lie. A new dataset gets the readers that the files had, and an existing
// one must have no others.
func (n *Node) Recover(ctx context.Context, o RecoverOptions) (PublishResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()

	request, warnings, err := n.planRecovery(ctx, o)
	if err != nil {
		return PublishResult{}, err
	}
	readers, err := n.recoveryReaders(request)
	if err != nil {
		return PublishResult{}, err
	}
	intent := catalogdb.Intent{Attrs: n.recoveryAttrs(request), Message: o.Message}

	var tally PublishResult
	request.Failed = tally.note
	fill := func(ctx context.Context, draft *replica.Draft) (err error) {
		if tally.Unchanged, err = n.voided.Recover(ctx, request, draft); err != nil {
			return err
		}
		if draft.Counted() == (catalog.Changes{}) && tally.Unchanged == 0 {
			return nothingToRecover(tally.Problems)
		}
		return nil
	}

	result, err := n.draft(ctx, request.Into, intent, readers, true, fill, func() error { return nil })
	if errors.Is(err, catalogdb.ErrClosed) {
		err = fmt.Errorf("%w, with --as", err)
	}
	result.Unchanged, result.Failed, result.Problems = tally.Unchanged, tally.Failed, tally.Problems
	result.Warnings = append(result.Warnings, warnings...)
	return result, err
}

// planRecovery checks the options and the caller's rights, and finds the void publications.
func (n *Node) planRecovery(ctx context.Context, o RecoverOptions) (r voided.Request, warnings []string, err error) {
	r = voided.Request{From: o.Dataset, Into: cmp.Or(o.As, o.Dataset), Replace: o.Replace}
	if _, err := catalog.ParseName(string(r.From)); err != nil {
		return r, nil, err
	}
	if r.Selection, err = o.selection(); err != nil {
		return r, nil, err
	}
	if err := n.mayPublish(r.Into); err != nil {
		return r, nil, err
	}
	if err := n.mayHold(0); err != nil {
		return r, nil, err
	}
	r.Claim = transfer.Requester{Group: n.groupFor(r.From)}

	if err := n.neighbours.refresh(ctx, catalogdb.Topic(r.From), catalogdb.Topic(r.Into)); err != nil {
		return r, nil, err
	}
	warnings = n.voided.Gather(ctx, catalog.Pattern(r.From))
	refuse := func(err error) error { return errors.Join(err, joinWarnings(warnings)) }
	if _, err := n.catalog.Dataset(r.From); err != nil {
		return r, nil, refuse(err)
	}
	if err := n.mayServe(ctx, r.From); err != nil {
		return r, nil, err
	}

	if r.Publications, err = n.readableVoidPublications(ctx, r.From); err != nil {
		return r, nil, err
	}
	r.Publications = slices.DeleteFunc(r.Publications, func(p catalogdb.VoidPublication) bool {
		return o.Version != "" && catalogdb.VersionAfter(p.ID) != o.Version
	})
	if len(r.Publications) == 0 {
		return r, nil, refuse(errkind.NotFound("it has no such void publication that %s may read; `ferry voided` lists them",
			n.ledger.Self().Name))
	}
	return r, warnings, nil
}

func joinWarnings(warnings []string) error {
	if len(warnings) == 0 {
		return nil
	}
	return errors.New(strings.Join(warnings, "\n"))
}

// recoveryReaders returns the readers to give a dataset that gets voided files, or nil if its own will do.
func (n *Node) recoveryReaders(r voided.Request) ([]string, error) {
	readers := voided.ReadersOf(n.access(r.From), r.Publications...)
	if readers.Cover(n.access(r.Into), meshView{n}.Member) {
		return nil, nil
	}
	if len(n.catalog.Authors(r.Into)) > 0 {
		return nil, errkind.Denied("%s has readers who may not read these files; "+
			"narrow them with `ferry readers`, or name a new dataset with --as", r.Into)
	}

	present := slices.DeleteFunc(n.ledger.Members(), func(m trust.Member) bool { return m.CheckActive(time.Now()) != nil })
	if named := readers.Named(present); len(named) > 0 {
		return named, nil
	}
	return []string{n.host.ID().String()}, nil
}

// recoveryAttrs returns the attributes that the voided files had from their dataset, and that their new one lacks.
func (n *Node) recoveryAttrs(r voided.Request) map[string]string {
	attrs := n.catalog.Attrs(r.From)
	for _, p := range slices.Backward(r.Publications) {
		attrs, _ = attrs.With(p.Attrs, nil) // the draft checks the limits
	}

	present := n.catalog.Attrs(r.Into)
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
