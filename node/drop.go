package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/policy"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/custody"
)

// A DropResult says what was deleted, and which sites promised to keep it.
type DropResult struct {
	Dataset catalog.Name `json:"dataset"`
	Files   int64        `json:"files"`
	Bytes   int64        `json:"bytes"`
	KeptAt  []string     `json:"kept_at"`
}

// Drop deletes what this site has of a dataset in its storage root, if every file of that is kept elsewhere or on
// tape, and no rule needs it. What was published or adopted in place stays, and so does what has been set aside.
func (n *Node) Drop(ctx context.Context, name catalog.Name) (DropResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	result := DropResult{Dataset: name}
	_, err := n.learn(ctx, name)
	if err = cmp.Or(err, n.neighbours.refresh(ctx, record.Rules), n.root.Online(), n.reconciler.unwanted(name)); err != nil {
		return result, err
	}
	done, err := n.takeTurn(ctx, name, false)
	if err != nil {
		return result, err
	}
	defer done()
	pledges, none := n.custody.Pledges(name), false
	p, err := n.letGo(ctx, parting{
		name: name, whole: true, ownTape: tapeIsEnough,
		parts: func() ([]catalogdb.Part, error) {
			parts, err := n.copies.OnDisk(replica.Choice{Dataset: name})
			none = len(parts) == 0
			return parts, err
		},
		// What it is to put on tape it would only fetch again.
		awaited: func(rule policy.Rule) bool {
			return slices.ContainsFunc(pledges, func(p custody.Pledge) bool { return p.ID == rule.ID })
		},
		remove: func(parts []catalogdb.Part, allowed func() error) (manifest.Totals, error) {
			if err := cmp.Or(n.custody.Relinquish(name), n.reconciler.awaitIdle(ctx, name)); err != nil {
				return manifest.Totals{}, err
			}
			return n.copies.Discard(name, parts, allowed)
		},
	})
	result.Files, result.Bytes, result.KeptAt = p.freed.Files, p.freed.Bytes, append([]string{}, p.keptAt...)
	switch stock, _ := n.copies.Usage(name); {
	case err != nil:
		return result, err
	case none && stock.Partial == 0:
		if err := n.copies.Abandon(name); err != nil { // an earlier drop may have been cut short
			return result, err
		}
		return result, fault.NotFound("none of it is in this site's storage root; only `ferry clean` deletes files that were published or adopted in place")
	case p.reason != nil && errors.Is(p.reason, policy.ErrLastCopy):
		return result, fmt.Errorf("%w; first run `ferry replicate --to SITE --wait`, or wait for a holder to come back", p.reason)
	case p.reason != nil:
		return result, fmt.Errorf("%w; first have another site that the rule covers get a copy, with `ferry replicate --to SITE --wait`, or end it with `ferry rule rm`", p.reason)
	}
	defer n.reconciler.roomMayBeFree()
	return result, n.copies.Abandon(name)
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
	unneeded := replica.Choice{Dataset: name, Keep: func(e *manifest.Entry) bool { return want.Passes(e, attrs) }}
	p, err := n.letGo(ctx, parting{
		name: name, ownTape: tapeIsEnough, awaited: everyRule,
		parts: func() ([]catalogdb.Part, error) { return n.copies.OnDisk(unneeded) },
		remove: func(parts []catalogdb.Part, allowed func() error) (manifest.Totals, error) {
			return n.copies.Discard(name, parts, allowed)
		},
	})
	if err = cmp.Or(err, p.reason); err == nil && len(want) == 0 {
		err = n.copies.Abandon(name)
	}
	return err
}

// finishDropping completes what a crash or a failing disk has left half deleted, unless a command is at work on it.
func (n *Node) finishDropping() error {
	stocks, err := kv.Collect(n.copies.Usages())
	for _, stock := range stocks {
		if stock.Aside == 0 {
			continue
		} else if done, free := n.publishing.try(stock.Dataset); free {
			err = cmp.Or(err, n.copies.FinishDiscarding(stock.Dataset))
			done()
		}
	}
	return err
}

func everyRule(policy.Rule) bool { return true }
