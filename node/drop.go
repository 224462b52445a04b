package node

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/placement"
)

// A DropResult says what was deleted, and which sites promised to keep it.
type DropResult struct {
	Dataset catalog.Name `json:"dataset"`
	Files   int64        `json:"files"`
	Bytes   int64        `json:"bytes"`
	KeptAt  []string     `json:"kept_at"`
}

// Drop deletes what this site has of a dataset in its storage root, if every file of that is proven to be kept elsewhere
// or on tape, and no rule needs it. What was published or adopted in place stays, and so does what has been set aside.
//
// A large dataset goes in batches. If a later batch fails its proof, the error says how much has gone.
func (n *Node) Drop(ctx context.Context, name catalog.Name) (DropResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()

	if err := n.prepareDrop(ctx, name); err != nil {
		return DropResult{Dataset: name}, err
	}
	done, err := n.takeTurn(ctx, name, false)
	if err != nil {
		return DropResult{Dataset: name}, err
	}
	defer done()
	defer n.reconciler.roomMayBeFree()

	pledges := n.placement.Assignments(name)
	holdsNone := false
	outcome, err := n.deletion.Delete(ctx, deletion.Request{
		Dataset: name, AllOrNothing: true, OwnTape: deletion.TapeIsEnough,
		Choose: func() ([]catalogdb.Part, error) {
			parts, err := n.copies.Choose(name, isManaged)
			holdsNone = len(parts) == 0
			return parts, err
		},
		// Wait for this site's tape rules; otherwise it would download the files again to archive them.
		Awaited: func(rule decide.Rule) bool {
			return slices.ContainsFunc(pledges, func(p placement.Assignment) bool { return p.ID == rule.ID })
		},
		BeforeHiding: func() error {
			if err := n.placement.Relinquish(name); err != nil {
				return err
			}
			return n.reconciler.awaitIdle(ctx, name)
		},
	})
	result := describeDeletion(name, outcome)
	if err == nil && outcome.Reason != nil {
		err = withDropRemedy(outcome.Reason)
	}
	if err != nil && result.Files > 0 {
		err = fmt.Errorf("%s went, and then it stopped: %w", units.Count(result.Files, "file"), err)
	}
	if err != nil {
		return result, err
	}

	usage, _ := n.copies.Usage(name) // It only decides on the words below.
	if err := n.copies.Abandon(name); err != nil {
		return result, err
	}
	if holdsNone && usage.Partial == 0 {
		return result, errkind.NotFound("none of it is in this site's storage root; " +
			"only `ferry clean` deletes files that were published or adopted in place")
	}
	return result, nil
}

// prepareDrop catches up on a dataset and on the rules. It fails if the site cannot or should not drop the dataset now.
func (n *Node) prepareDrop(ctx context.Context, name catalog.Name) error {
	if _, err := n.learn(ctx, name); err != nil {
		return err
	}
	if err := n.neighbours.refresh(ctx, record.Rules); err != nil {
		return err
	}
	if err := n.copies.ReplicaOnline(name); err != nil {
		return err
	}
	return n.reconciler.unwanted(name)
}

func isManaged(_ *manifest.Entry, place replica.Place) bool { return place.Managed() }

func describeDeletion(name catalog.Name, outcome deletion.Result) DropResult {
	return DropResult{name, outcome.Freed.Files, outcome.Freed.Bytes, append([]string{}, outcome.KeptAt...)}
}

// withDropRemedy adds to the reason for a refusal what the user can do about it.
func withDropRemedy(reason error) error {
	switch {
	case errors.Is(reason, decide.ErrLastCopy), errors.Is(reason, decide.ErrUnproven):
		return fmt.Errorf("%w; first run `ferry replicate --to SITE --wait`, or wait for a holder to come back", reason)
	case errors.Is(reason, decide.ErrInUse):
		return fmt.Errorf("%w; first publish that dataset again with --copy, or run `ferry clean` on it", reason)
	case errors.Is(reason, decide.ErrRule):
		return fmt.Errorf("%w; first have another site that the rule covers get a copy, "+
			"with `ferry replicate --to SITE --wait`, or end it with `ferry rule rm`", reason)
	default:
		return reason
	}
}

// evict deletes what nothing here wants of a dataset. Nobody has asked for that, so every rule must hold first:
// the copy may be the source of one that is still being made.
func (n *Node) evict(ctx context.Context, name catalog.Name) error {
	want, all := n.reconciler.wants(name)
	if all {
		return nil
	}
	done, free := n.publishing.try(name)
	if !free {
		return errors.New("a command is at work on it")
	}
	defer done()

	attrs := n.catalog.Attrs(name)
	unneeded := func(entry *manifest.Entry, place replica.Place) bool {
		return place.Managed() && !want.Passes(entry, attrs)
	}
	outcome, err := n.deletion.Delete(ctx, deletion.Request{
		Dataset: name, OwnTape: deletion.TapeIsEnough, Awaited: everyRule,
		Choose: func() ([]catalogdb.Part, error) { return n.copies.Choose(name, unneeded) },
	})
	switch {
	case err != nil:
		return err
	case outcome.Reason != nil || len(want) > 0:
		return outcome.Reason
	default:
		return n.copies.Abandon(name)
	}
}

func everyRule(decide.Rule) bool { return true }
