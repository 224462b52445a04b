package destruction

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// ordersAtOnce is how many orders are worked on in parallel.
	ordersAtOnce = 8
	// idlePause is how long Run sleeps when no order is due, unless it is woken.
	idlePause = 24 * time.Hour
	// maxRetry is the longest back-off after a failure.
	maxRetry = 10 * time.Minute
	// confirmGrace is how long an order may stay unconfirmed after its wait, before other owners raise an alarm.
	confirmGrace = time.Hour
	// maxAlarms is the most stuck orders that are reported.
	maxAlarms = 20
)

// A delay says why an order whose wait has ended has not been carried out, and when it is tried again.
type delay struct {
	stage    stage
	reason   error
	failures int
	retry    time.Time
	// silent has the members that did not answer. When any of them connects, the order is retried at once.
	silent []peer.ID
}

// A stage identifies an order, and says whether it was confirmed. The back-off after a failure applies only for as long
// as the stage stays the same.
type stage struct {
	order     string
	confirmed bool
}

// A silenceError is a failure that was caused by members who did not answer.
type silenceError struct {
	error
	silent []peer.ID
}

// Run confirms this node's own orders and carries out all confirmed orders, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	pause := time.Duration(0)
	for s.wake.Wait(ctx, pause) {
		pause = s.advanceAll(ctx)
	}
}

// advanceAll advances every order that is due, and returns the time until the next order is due.
func (s *Service) advanceAll(ctx context.Context) time.Duration {
	orders, err := kv.Collect(s.Catalog.DestroyOrders())
	if err != nil {
		s.Log.Warn("cannot read the orders to destroy datasets", "reason", err)
		return time.Minute
	}

	pauses := make([]time.Duration, len(orders))
	var work errgroup.Group
	work.SetLimit(ordersAtOnce)
	for i, order := range orders {
		work.Go(func() error {
			pauses[i] = s.advanceIfDue(ctx, order)
			return nil
		})
	}
	_ = work.Wait() // advanceIfDue records its own failures.
	return slices.Min(append(pauses, idlePause))
}

// advanceIfDue advances one order if the order is due. It returns the time until the order should be looked at again.
func (s *Service) advanceIfDue(ctx context.Context, order catalogdb.DestroyOrder) time.Duration {
	confirmer, confirmed, err := s.Catalog.Confirmer(order)
	if err != nil {
		return time.Minute
	}

	left := order.DueHere().Sub(s.Clock())
	isOwn := order.Author == s.Ledger.Self().Subject
	if !confirmed && !isOwn && !order.FirstRelease() {
		// This site can only raise an alarm, so give the order's author some time to confirm first.
		left += confirmGrace
	}
	switch {
	case !order.InForce():
		s.clearDelay(order.Dataset)
		return idlePause
	case left > 0 && !order.Done:
		s.clearDelay(order.Dataset)
		return left
	}

	current := stage{order: order.ID.String(), confirmed: confirmed}
	if wait := s.backOff(order.Dataset, current); wait > 0 {
		return wait
	}

	err = s.advance(ctx, order, confirmer)
	// An order that has changed needs no retry, because the new record wakes Run.
	if err == nil || errors.Is(err, errChanged) || ctx.Err() != nil {
		s.clearDelay(order.Dataset)
		return idlePause
	}
	return s.noteFailure(order.Dataset, current, err)
}

// advance takes the next step for an order whose wait has ended here. confirmer is empty if the order is unconfirmed.
func (s *Service) advance(ctx context.Context, order catalogdb.DestroyOrder, confirmer peer.ID) error {
	self := s.Ledger.Self()
	isOwner := decide.MayPublish(self.Certificate, order.Dataset.Scope()) == nil

	switch {
	case order.Done:
		return s.delete(ctx, order)

	case confirmer != "":
		if err := s.lookForUndo(ctx, order, confirmer); err != nil {
			return err
		}
		return s.markAndDelete(ctx, order)

	case order.Author == self.Subject && isOwner:
		if err := s.hearOwners(ctx, order); err != nil {
			return err
		}
		return s.signConfirmation(ctx, order) // The new record wakes Run for the next step.

	case order.FirstRelease():
		// The first release never confirms. Instead, this site asks the owners itself whether the order still holds.
		if err := s.hearOwners(ctx, order); err != nil {
			return err
		}
		return s.markAndDelete(ctx, order)

	case isOwner:
		return fmt.Errorf("%s has not confirmed its order; if its node is gone, "+
			"run `ferry destroy --confirm` or `--undo`", s.Ledger.Name(order.Author))

	default:
		return nil
	}
}

// hearOwners exchanges records with the order's author, and with every other site that may have undone the order. It
// fails if any of them does not answer.
func (s *Service) hearOwners(ctx context.Context, order catalogdb.DestroyOrder) error {
	hearing, err := s.Witnesses.BeforeDestroying(ctx, order.Dataset, "")
	if err != nil {
		return err
	}

	if order.Author != s.Ledger.Self().Subject && !hearing.Heard(order.Author) {
		reason := fmt.Errorf("cannot hear from %s, which gave the order with a release of ferry "+
			"that is too old to confirm it; if its node is gone, an owner can run `ferry destroy --confirm`",
			s.Ledger.Name(order.Author))
		return silenceError{reason, []peer.ID{order.Author}}
	}
	if silence := hearing.Silence(); silence != nil {
		reason := fmt.Errorf("%w; `ferry destroy --confirm --force` does not wait", silence)
		return silenceError{reason, slices.Collect(maps.Keys(hearing.Missing))}
	}
	return nil
}

// lookForUndo fetches the dataset's latest records once more before this site deletes, because the confirmation may
// have been forced or made with a fast clock. It fails if neither the confirmer nor any other site answers, so a site
// that is cut off deletes nothing.
func (s *Service) lookForUndo(ctx context.Context, order catalogdb.DestroyOrder, confirmer peer.ID) error {
	heardConfirmer := confirmer == s.Ledger.Self().Subject
	if !heardConfirmer && s.Ledger.CheckMember(confirmer) == nil {
		answers := s.Witnesses.Exchange(ctx, []peer.ID{confirmer}, catalogdb.Topic(order.Dataset))
		heardConfirmer = answers.Heard(confirmer)
	}

	err := s.SyncDataset(ctx, order.Dataset)
	if err != nil && !heardConfirmer {
		return silenceError{err, []peer.ID{confirmer}}
	}
	return context.Cause(ctx)
}

// markAndDelete marks a dataset as destroyed at this site and deletes its files, unless the order has changed.
func (s *Service) markAndDelete(ctx context.Context, order catalogdb.DestroyOrder) error {
	marked, err := s.Catalog.MarkDestroyed(order)
	if err != nil {
		return err
	}
	if !marked {
		return errChanged
	}
	s.Destroyed(order.Dataset)
	return s.delete(ctx, order)
}

// delete deletes this site's files of a destroyed dataset. It stops if the order is undone meanwhile.
func (s *Service) delete(ctx context.Context, order catalogdb.DestroyOrder) error {
	ctx, finished := s.beginDeleting(ctx, order.Dataset)
	defer finished()

	// An undo that arrived before beginDeleting had no deletion to cancel, so read the order again.
	current, err := s.Catalog.DestroyOrder(order.Dataset)
	if err != nil {
		return err
	}
	if !current.Done {
		return errChanged
	}

	deleted, err := s.Delete(ctx, order.Dataset)
	if deleted && err == nil {
		s.Log.Info("destroyed", "dataset", order.Dataset, "by", s.Ledger.Name(order.Author))
	}
	return err
}

// beginDeleting returns a context that [Service.Wake] cancels if the dataset's order is undone.
func (s *Service) beginDeleting(ctx context.Context, name catalog.Name) (_ context.Context, finished func()) {
	ctx, stop := context.WithCancelCause(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.deleting[name] = stop

	return ctx, func() {
		stop(nil)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.deleting, name)
	}
}

// backOff returns how much longer an order must wait after its last failure.
func (s *Service) backOff(name catalog.Name, current stage) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()

	d := s.delays[name]
	if d.stage != current || d.retry.IsZero() {
		return 0
	}
	return time.Until(d.retry)
}

// noteFailure records why an order is delayed, and returns the time until the order is tried again.
func (s *Service) noteFailure(name catalog.Name, current stage, reason error) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()

	d := s.delays[name]
	if d.stage != current {
		d = delay{stage: current}
	}
	d.failures++
	pause := wake.Backoff(d.failures, maxRetry)
	silence, _ := errors.AsType[silenceError](reason)
	d.reason = reason
	d.silent = silence.silent
	d.retry = time.Now().Add(pause)
	s.delays[name] = d

	// Log the third failure, and every eighth after it, so that a brief outage logs nothing.
	if d.failures%8 == 3 {
		s.Log.Warn("cannot destroy a dataset yet", "dataset", name, "reason", reason)
	}
	return pause
}

func (s *Service) clearDelay(name catalog.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.delays, name)
}

// Stuck returns what each overdue destruction is waiting for, for at most maxAlarms datasets.
func (s *Service) Stuck() map[catalog.Name]error {
	s.mu.Lock()
	defer s.mu.Unlock()

	names := slices.Sorted(maps.Keys(s.delays))
	stuck := map[catalog.Name]error{}
	for _, name := range names[:min(len(names), maxAlarms)] {
		stuck[name] = fmt.Errorf("%s cannot be destroyed yet: %w", name, s.delays[name].reason)
	}
	return stuck
}
