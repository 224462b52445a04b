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
	ordersAtOnce = 8
	idlePause    = 24 * time.Hour
	maxRetry     = 10 * time.Minute
	// confirmGrace is how long after the wait an owner's site raises an alarm if the order has not been confirmed.
	confirmGrace = time.Hour
	// maxAlarms is how many stuck orders raise an alarm each.
	maxAlarms = 20
)

// A delay is why an order whose wait has ended is not carried out yet.
type delay struct {
	stage    stage
	reason   error
	failures int
	retry    time.Time
	// silent are the members whose return is worth an attempt at once.
	silent []peer.ID
}

// A stage is how far an order had come at an attempt. Once it has moved on, the next attempt is not held back.
type stage struct {
	order     string
	confirmed bool
}

// A silenceError says which members an order waits for.
type silenceError struct {
	error
	silent []peer.ID
}

// Run confirms this node's orders and carries out those that are confirmed, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	pause := time.Duration(0)
	for s.wake.Wait(ctx, pause) {
		pause = s.advanceAll(ctx)
	}
}

// pass advances every order that is due, and returns how long nothing more will be.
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
	_ = work.Wait() // each visit notes its own failure
	return slices.Min(append(pauses, idlePause))
}

// visit advances one order if that is due, and returns when it is worth another visit.
func (s *Service) advanceIfDue(ctx context.Context, order catalogdb.DestroyOrder) time.Duration {
	confirmer, confirmed, err := s.Catalog.Confirmer(order)
	if err != nil {
		return time.Minute
	}

	left := order.DueHere().Sub(s.Clock())
	isOwn := order.Author == s.Ledger.Self().Subject
	if !confirmed && !isOwn && !order.FirstRelease() { // all that is left to do here is to raise an alarm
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

	now := stage{order.ID.String(), confirmed}
	if rest := s.backOff(order.Dataset, now); rest > 0 {
		return rest
	}
	err = s.advance(ctx, order, confirmer)
	if err == nil || errors.Is(err, errChanged) || ctx.Err() != nil { // a change wakes the loop by itself
		s.clearDelay(order.Dataset)
		return idlePause
	}
	return s.noteFailure(order.Dataset, now, err)
}

// advance takes the next step for an order whose wait has passed here. The confirmer is empty if there is none.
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
		return s.signConfirmation(ctx, order) // the new record wakes the loop

	case order.FirstRelease():
		// No confirmation will come. In its place, this site hears first-hand that the order still stands.
		if err := s.hearOwners(ctx, order); err != nil {
			return err
		}
		return s.markAndDelete(ctx, order)

	case isOwner:
		return fmt.Errorf("%s has not confirmed its order; if its node is gone, run `ferry destroy --confirm` or `--undo`",
			s.Ledger.Name(order.Author))

	default:
		return nil
	}
}

// hearOwners fails unless the orderer, and every other site that may have undone an order, has just been heard.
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

// lookForUndo asks for news once more before this site deletes. A confirmation may have been forced, or made by a fast
// clock, so a site that is cut off from all others deletes nothing.
func (s *Service) lookForUndo(ctx context.Context, order catalogdb.DestroyOrder, confirmer peer.ID) error {
	heardConfirmer := confirmer == s.Ledger.Self().Subject
	if !heardConfirmer && s.Ledger.CheckMember(confirmer) == nil {
		answers := s.Witnesses.Exchange(ctx, []peer.ID{confirmer}, catalogdb.Topic(order.Dataset))
		heardConfirmer = answers.Heard(confirmer)
	}

	err := s.Consult(ctx, order.Dataset)
	if err != nil && !heardConfirmer {
		return silenceError{err, []peer.ID{confirmer}}
	}
	return context.Cause(ctx)
}

// markAndDelete marks a dataset as destroyed here and deletes it, unless the order no longer stands.
func (s *Service) markAndDelete(ctx context.Context, order catalogdb.DestroyOrder) error {
	stood, err := s.Catalog.MarkDestroyed(order)
	if err != nil {
		return err
	}
	if !stood {
		return errChanged
	}
	s.Destroyed(order.Dataset)
	return s.delete(ctx, order)
}

// delete removes this site's files, for as long as the order stands.
func (s *Service) delete(ctx context.Context, order catalogdb.DestroyOrder) error {
	ctx, finished := s.beginDeleting(ctx, order.Dataset)
	defer finished()

	// An undo that came before this moment has stopped nothing, so the order is read again.
	now, err := s.Catalog.DestroyOrder(order.Dataset)
	if err != nil {
		return err
	}
	if !now.Done {
		return errChanged
	}

	deleted, err := s.Delete(ctx, order.Dataset)
	if deleted && err == nil {
		s.Log.Info("destroyed", "dataset", order.Dataset, "by", s.Ledger.Name(order.Author))
	}
	return err
}

// beginDeleting returns a context that [Service.Wake] ends if the dataset's order is undone.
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

// backOff returns how long an order must still rest after its last failure.
func (s *Service) backOff(name catalog.Name, now stage) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()

	d := s.delays[name]
	if d.stage != now || d.retry.IsZero() {
		return 0
	}
	return time.Until(d.retry)
}

// noteFailure records why an order is delayed, and returns when it is tried again.
func (s *Service) noteFailure(name catalog.Name, now stage, reason error) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()

	d := s.delays[name]
	if d.stage != now {
		d = delay{stage: now}
	}
	d.failures++
	pause := wake.Backoff(d.failures, maxRetry)
	silence, _ := errors.AsType[silenceError](reason)
	d.reason, d.silent, d.retry = reason, silence.silent, time.Now().Add(pause)
	s.delays[name] = d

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

// Stuck says, for the first few datasets whose destruction is overdue, what it waits for.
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
