package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/destruction"
)

const (
	defaultDestroyWait = 7 * 24 * time.Hour
	maxDestroyWait     = 365 * 24 * time.Hour
)

// DestroyOptions order every site to delete a dataset, or confirm such an order, or undo it.
type DestroyOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Wait is how long the order can be undone. The default is a week.
	Wait time.Duration `json:"wait_ns,omitempty"`
	Undo bool          `json:"undo,omitempty"`
	// Confirm confirms an order whose wait has ended, in place of the node that gave the order.
	Confirm bool `json:"confirm,omitempty"`
	// Force confirms even if sites that may have undone the order do not answer.
	Force bool `json:"force,omitempty"`
}

func (o DestroyOptions) check() error {
	switch {
	case o.Wait != 0 && (o.Wait < time.Second || o.Wait > maxDestroyWait):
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

// A DestroyResult describes the dataset after the call.
type DestroyResult struct {
	catalog.Dataset
	// Unreached names the sites that may hold the dataset, and that an undo has not reached.
	Unreached []string `json:"unreached,omitempty"`
	// Risk says why copies may be deleted in spite of an undo. It is empty if no copy can be.
	Risk     string   `json:"risk,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Destroy is [Node.DestroyAndReport] for a caller that needs only the dataset.
func (n *Node) Destroy(ctx context.Context, o DestroyOptions) (catalog.Dataset, error) {
	result, err := n.DestroyAndReport(ctx, o)
	return result.Dataset, err
}

// DestroyAndReport has every copy of a dataset deleted after a wait, whatever the rules say. Files that were published
// or adopted in place are not deleted. When the wait has ended, this node confirms the order by itself, unless it is
// transient. The dataset's name can never be used again.
//
// This member must be a reader of the dataset, and have the right to publish in its scope.
func (n *Node) DestroyAndReport(ctx context.Context, o DestroyOptions) (result DestroyResult, err error) {
	ctx, leave := n.life.Enter(ctx)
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
		result.Unreached = undo.Unreached
		result.Risk = undo.Risk
	case o.Confirm:
		result.Warnings, err = n.destruction.Confirm(ctx, o.Dataset, o.Force)
	default:
		err = n.destruction.Order(ctx, o.Dataset, cmp.Or(o.Wait, defaultDestroyWait))
		if n.options.Transient {
			result.Warnings = []string{"nothing is deleted until the order is confirmed; " +
				"after the wait, run `ferry serve` here, or `ferry destroy --confirm`"}
		}
	}
	if err != nil {
		return DestroyResult{}, err
	}

	// If the database were lost before the root's description had an undo, the order would come back without it.
	n.describeNow(ctx, o.Dataset)
	result.Dataset, err = n.catalog.Dataset(o.Dataset)
	return result, err
}

// mayDestroy catches up on a dataset, and checks that the caller is one of its owners.
func (n *Node) mayDestroy(ctx context.Context, o DestroyOptions) error {
	if err := n.access.MayPublish(o.Dataset); err != nil {
		return err
	}

	// An undo that is in time must not become late by waiting for the network, so it catches up afterwards.
	if !o.Undo || !n.destruction.Waiting(o.Dataset) {
		if _, err := n.lookup.Dataset(ctx, o.Dataset); err != nil {
			return err
		}
	}

	err := n.access.MayServe(ctx, o.Dataset)
	if o.Confirm && errors.Is(err, errkind.ErrNotFound) && n.access.IsReader(n.host.ID(), o.Dataset) {
		return nil // The dataset has been destroyed here, but other sites may still be waiting for a confirmation.
	}
	return err
}
