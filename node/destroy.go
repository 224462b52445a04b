package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node/internal/destruction"
)

const defaultWait, maxWait = 7 * 24 * time.Hour, 365 * 24 * time.Hour

// DestroyOptions order every site to delete a dataset, confirm that, or call it off.
type DestroyOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Wait is how long the order can be undone; by default, a week.
	Wait time.Duration `json:"wait_ns,omitempty"`
	Undo bool          `json:"undo,omitempty"`
	// Confirm confirms an order whose wait has ended, in place of the node that gave it.
	Confirm bool `json:"confirm,omitempty"`
	// Force confirms even if sites that may have undone the order do not answer.
	Force bool `json:"force,omitempty"`
}

func (o DestroyOptions) check() error {
	switch {
	case o.Wait != 0 && (o.Wait < time.Second || o.Wait > maxWait):
		return errkind.Invalid("a wait must be from a second to the limit of a year")
	case o.Wait != 0 && (o.Undo || o.Confirm):
		return errkind.Invalid("a wait does not go with undoing or confirming")
	case o.Undo && o.Confirm:
		return errkind.Invalid("an order cannot be both undone and confirmed")
	case o.Force && !o.Confirm:
		return errkind.Invalid("only a confirmation can be forced")
	default:
		return nil
	}
}

// A DestroyResult describes the dataset afterwards.
type DestroyResult struct {
	catalog.Dataset
	// Unreached names the sites that may hold the dataset, and that an undo has not reached.
	Unreached []string `json:"unreached,omitempty"`
	// Risk says why copies may be deleted in spite of an undo. It is empty if none can be.
	Risk     string   `json:"risk,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Destroy is [Node.DestroyAndReport] for a caller that needs only the dataset.
func (n *Node) Destroy(ctx context.Context, o DestroyOptions) (catalog.Dataset, error) {
	result, err := n.DestroyAndReport(ctx, o)
	return result.Dataset, err
}

// DestroyAndReport has every copy deleted after a wait, whatever the rules say, but for files that were published or
// adopted in place. When the wait has ended, this node confirms the order by itself, unless it is transient. It takes
// a reader who may publish in the dataset's scope. The name cannot be used again.
func (n *Node) DestroyAndReport(ctx context.Context, o DestroyOptions) (result DestroyResult, err error) {
	ctx, leave := n.enter(ctx)
	defer leave()

	if err := o.check(); err != nil {
		return result, err
	}
	if err := n.mayDestroy(ctx, o); err != nil {
		return result, err
	}

	switch {
	case o.Undo:
		var undo destruction.UndoResult
		undo, err = n.destruction.Undo(ctx, o.Dataset)
		result.Unreached, result.Risk = undo.Unreached, undo.Risk
	case o.Confirm:
		result.Warnings, err = n.destruction.Confirm(ctx, o.Dataset, o.Force)
	default:
		err = n.destruction.Order(ctx, o.Dataset, cmp.Or(o.Wait, defaultWait))
		if n.options.Transient {
			result.Warnings = []string{"nothing is deleted until the order is confirmed; " +
				"after the wait, run `ferry serve` here, or `ferry destroy --confirm`"}
		}
	}
	if err != nil {
		return DestroyResult{}, err
	}

	result.Dataset, err = n.catalog.Dataset(o.Dataset)
	return result, err
}

// mayDestroy catches up on a dataset, and checks that the caller is one of its owners.
func (n *Node) mayDestroy(ctx context.Context, o DestroyOptions) error {
	if err := n.mayPublish(o.Dataset); err != nil {
		return err
	}

	// An undo that is in time must not become late by waiting for the network. It catches up afterwards.
	if !o.Undo || !n.destruction.Waiting(o.Dataset) {
		if _, err := n.learn(ctx, o.Dataset); err != nil {
			return err
		}
	}

	err := n.mayServe(ctx, o.Dataset)
	if o.Confirm && errors.Is(err, errkind.ErrNotFound) && n.readers(o.Dataset)(n.host.ID()) {
		return nil // it has been destroyed here, and other sites may still wait for a confirmation
	}
	return err
}

func newDestruction(n *Node) *destruction.Service {
	return destruction.New(destruction.Options{
		Catalog: n.catalog, Ledger: n.ledger, Witnesses: n.witnesses, Clock: n.options.Machine.Clock, Log: n.options.Logger,
		Tell: n.neighbours.tell,
		Consult: func(ctx context.Context, name catalog.Name) error {
			return n.neighbours.consult(ctx, func() bool { return true }, catalogdb.Topic(name))
		},
		Destroyed: func(name catalog.Name) { n.placement.Review(name) },
		Delete:    n.deleteDestroyed,
	})
}

// deleteDestroyed ends all work on a destroyed dataset and deletes its files. It reports whether there were any.
func (n *Node) deleteDestroyed(ctx context.Context, name catalog.Name) (bool, error) {
	if err := n.reconciler.cancelAll(ctx, name); err != nil {
		return false, err
	}

	stock, err := n.copies.Usage(name)
	if err != nil {
		return false, err
	}
	held, err := kv.Collect(n.copies.Holdings(name))
	if err != nil {
		return false, err
	}
	if stock.Total() == 0 && len(held) == 0 && !n.archive.Has(name) {
		return false, nil
	}

	if err := n.root.Online(); err != nil {
		return false, err
	}
	defer n.reconciler.roomMayBeFree()
	return true, n.deletion.Destroy(ctx, name)
}
