package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
)

const defaultWait, maxWait = 7 * 24 * time.Hour, 365 * 24 * time.Hour

// DestroyOptions order every site to delete a dataset, or call that off.
type DestroyOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Wait is how long the order can be undone; by default, a week.
	Wait time.Duration `json:"wait_ns,omitempty"`
	Undo bool          `json:"undo,omitempty"`
}

// Destroy has every copy deleted after a wait, whatever the rules say, but for files that were published or adopted
// in place. It takes the right to publish in the dataset's scope. The name cannot be used again.
func (n *Node) Destroy(ctx context.Context, o DestroyOptions) (catalog.Dataset, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if o.Undo && o.Wait != 0 || o.Wait != 0 && (o.Wait < time.Second || o.Wait > maxWait) {
		return catalog.Dataset{}, fault.Invalid("a wait must be from a second to the limit of a year, and does not go with undoing")
	}
	err := n.mayPublish(o.Dataset)
	if err == nil {
		_, err = n.learnReadable(ctx, o.Dataset)
	}
	doom, doomErr := n.catalog.Doom(o.Dataset)
	order := catalogdb.Order{Serial: doom.Serial + 1}
	switch {
	case err != nil || doomErr != nil:
		return catalog.Dataset{}, cmp.Or(err, doomErr)
	case doom.Wait > 0 && !n.options.Machine.Clock().Before(doom.Due()):
		return catalog.Dataset{}, fmt.Errorf("its wait ended at %s, and sites are deleting it", doom.Due().UTC().Format(time.RFC3339))
	case o.Undo && doom.Wait == 0:
		return catalog.Dataset{}, errors.New("nobody has ordered it destroyed")
	case !o.Undo:
		order.Wait = cmp.Or(o.Wait, defaultWait)
	}
	if err := n.decree(ctx, o.Dataset, catalogdb.Decree{Order: &order}); err != nil {
		return catalog.Dataset{}, err
	}
	if o.Undo { // which should not have to wait for gossip
		telling, cancel := context.WithTimeout(ctx, 2*probeTimeout)
		defer cancel()
		for id := range n.transfer.Holders(telling, o.Dataset) {
			_ = n.gossip.CatchUp(telling, id, catalogdb.Topic(o.Dataset)) // each asks again before it deletes
		}
	}
	return n.catalog.Dataset(o.Dataset)
}

// execute carries out the orders that are due, until the node stops.
func (n *Node) execute(ctx context.Context) {
	for pause, failures := time.Duration(0), 0; n.doomed.Wait(ctx, pause); {
		dooms, err := kv.Collect(n.catalog.Dooms())
		pause = 24 * time.Hour
		for _, doom := range dooms {
			// The wait counts from when this site heard, so no other clock can shorten it.
			if left := time.UnixMilli(doom.Heard).Add(doom.Wait).Sub(n.options.Machine.Clock()); doom.Wait > 0 && left > 0 {
				pause = min(pause, left)
			} else if doom.Wait > 0 {
				err = cmp.Or(n.fulfil(ctx, doom), err)
			}
		}
		if failures++; err == nil {
			failures = 0
		} else if pause = min(pause, bell.Backoff(failures, 10*time.Minute)); ctx.Err() == nil && failures%8 == 3 {
			n.options.Logger.Warn("cannot destroy a dataset yet", "reason", err)
		}
	}
}

func (n *Node) fulfil(ctx context.Context, doom catalogdb.Doom) error {
	name := doom.Dataset
	if !doom.Done {
		// The order may have been undone out of this site's hearing, so one that is cut off deletes nothing.
		if doom.Author != n.host.ID() && n.ledger.Follows(doom.Author) {
			asking, cancel := context.WithTimeout(ctx, 2*probeTimeout)
			_ = n.gossip.CatchUp(asking, doom.Author, catalogdb.Topic(name))
			cancel()
		}
		if err := cmp.Or(n.neighbours.consult(ctx, func() bool { return true }, catalogdb.Topic(name)), ctx.Err()); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := n.catalog.Fulfil(doom); err != nil {
			return err
		}
		n.custody.Review(name)
	}
	stock, stockErr := n.copies.Usage(name)
	held, heldErr := kv.Collect(n.copies.Holdings(name))
	now, err := n.catalog.Doom(name)
	if err = cmp.Or(stockErr, heldErr, err); err != nil || !now.Done {
		return err
	}
	if err = n.reconciler.cancelAll(ctx, name); err != nil || stock.Total() == 0 && len(held) == 0 && !n.archive.Has(name) {
		return err
	}
	if err = n.root.Online(); err == nil {
		err = cmp.Or(n.copies.Destroy(ctx, name), n.archive.Destroy(ctx, name))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	n.options.Logger.Info("destroyed", "dataset", name, "by", n.ledger.Name(doom.Author))
	n.reconciler.roomMayBeFree()
	return nil
}
