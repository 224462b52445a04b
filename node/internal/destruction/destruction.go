// Package destruction decides when a dataset that its owner has ordered destroyed may be deleted.
//
// An order starts a wait. When the wait has ended, the orderer's node hears from every site that could have undone the
// order, and then signs a confirmation. A holder deletes only when it has that confirmation, and its own count of the
// wait has passed. An undo outranks the order and its confirmation wherever it is known, so no clock judges an undo.
package destruction

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/witness"
)

// undoRounds is how often an undo is signed again because the sites knew of a later order.
const undoRounds = 3

var (
	errNoOrder = errors.New("nobody has ordered it destroyed")
	errChanged = errors.New("the order has been undone or replaced meanwhile")
)

// Options configure a Service.
type Options struct {
	Catalog   *catalogdb.Catalog
	Ledger    *ledger.Ledger
	Witnesses *witness.Panel
	Clock     func() time.Time
	Log       *slog.Logger
	// Tell spreads a record of this node's, and waits until a few sites have it.
	Tell func(context.Context, record.Record)
	// Consult catches up on a dataset with a few sites. It fails if there are some, and none answers.
	Consult func(context.Context, catalog.Name) error
	// Delete removes what this site still has of a dataset, and reports whether there was anything.
	Delete func(context.Context, catalog.Name) (deleted bool, err error)
	// Destroyed is told when a dataset has become destroyed here, before its files are deleted.
	Destroyed func(catalog.Name)
}

// A Service is one node's part in destroying datasets. Its callers check that they may change the dataset.
type Service struct {
	Options
	wake wake.Signal
	// signing is held from reading an order to signing the next, so that this node never confirms what it has undone.
	signing chan struct{}

	mu     sync.Mutex
	delays map[catalog.Name]delay
	// deleting has what stops each deletion that is under way.
	deleting map[catalog.Name]context.CancelCauseFunc
}

// New returns a service that does nothing by itself until [Service.Run].
func New(o Options) *Service {
	return &Service{
		Options: o, wake: wake.New(), signing: make(chan struct{}, 1),
		delays: map[catalog.Name]delay{}, deleting: map[catalog.Name]context.CancelCauseFunc{},
	}
}

// sign signs the order that next derives from the present one, and spreads it.
func (s *Service) sign(ctx context.Context, name catalog.Name, next func(catalogdb.DestroyOrder) (catalogdb.Order, error)) error {
	signed, err := s.signNext(name, next)
	if err != nil {
		return err
	}
	s.Tell(ctx, signed)
	return nil
}

func (s *Service) signNext(name catalog.Name, next func(catalogdb.DestroyOrder) (catalogdb.Order, error)) (record.Record, error) {
	s.signing <- struct{}{}
	defer func() { <-s.signing }()

	current, err := s.Catalog.DestroyOrder(name)
	if err != nil {
		return record.Record{}, err
	}
	order, err := next(current)
	if err != nil {
		return record.Record{}, err
	}
	return s.Ledger.Sign(record.Decree, catalogdb.Topic(name), wire.Encode(catalogdb.ControlRecord{Order: &order}))
}

// waitEnded reports whether an order's wait is over by this site's count, or by the date that the order bears.
func (s *Service) waitEnded(order catalogdb.DestroyOrder) bool {
	now := s.Clock()
	return !now.Before(order.DueHere()) || !now.Before(order.Due())
}

// Waiting reports whether a dataset is known here to be within the wait of an order.
func (s *Service) Waiting(name catalog.Name) bool {
	order, err := s.Catalog.DestroyOrder(name)
	return err == nil && order.InForce() && !s.waitEnded(order)
}

// checkUndoable fails if it is too late to undo or replace an order. A confirmation that comes before the wait has ended
// here was made by a fast clock, and closes nothing.
func (s *Service) checkUndoable(order catalogdb.DestroyOrder) error {
	_, confirmed, err := s.Catalog.Confirmer(order)
	if err != nil {
		return err
	}
	if order.Done || confirmed && s.waitEnded(order) {
		return fmt.Errorf("its wait ended at %s, and sites are deleting it", formatTime(order.Due()))
	}
	return nil
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Order orders a dataset destroyed. It replaces any order that stands, so the wait starts again.
func (s *Service) Order(ctx context.Context, name catalog.Name, wait time.Duration) error {
	return s.sign(ctx, name, func(order catalogdb.DestroyOrder) (catalogdb.Order, error) {
		if err := s.checkUndoable(order); err != nil {
			return catalogdb.Order{}, err
		}
		return order.NextOrder(wait)
	})
}

// An UndoResult says how far an undo has got.
type UndoResult struct {
	// Unreached names the sites that may hold the dataset, and have not been told.
	Unreached []string
	// Risk says why copies may be deleted in spite of the undo. It is empty if none can be.
	Risk string
}

// Undo calls an order off, and tells every site that may hold the dataset. If the order has been undone already, it
// only tells them again.
func (s *Service) Undo(ctx context.Context, name catalog.Name) (UndoResult, error) {
	undone, err := s.Catalog.DestroyOrder(name)
	if err != nil {
		return UndoResult{}, err
	}
	if undone.Serial == 0 {
		return UndoResult{}, errNoOrder
	}

	order := undone
	for range undoRounds {
		if order.InForce() {
			undone = order
			if err := s.sign(ctx, name, s.buildUndo); err != nil {
				return UndoResult{}, err
			}
		}

		reads := s.Witnesses.Readers(name)
		sites := s.Witnesses.Members(func(m trust.Member) bool { return m.Holds() && reads(m.Subject) })
		answers := s.Witnesses.Exchange(ctx, sites, catalogdb.Topic(name))

		if order, err = s.Catalog.DestroyOrder(name); err != nil {
			return UndoResult{}, err
		}
		if !order.InForce() {
			return s.assessUndo(undone, answers)
		}
	}
	return UndoResult{}, fmt.Errorf("%s keeps ordering it destroyed", s.Ledger.Name(order.Author))
}

func (s *Service) buildUndo(order catalogdb.DestroyOrder) (catalogdb.Order, error) {
	return order.Undo(), s.checkUndoable(order)
}

// assessUndo works out whether the order that was undone can still take effect somewhere.
func (s *Service) assessUndo(undone catalogdb.DestroyOrder, answers witness.Answers) (UndoResult, error) {
	authors := s.Catalog.Authors(undone.Dataset)
	unreached := s.Witnesses.Members(func(m trust.Member) bool {
		return answers[m.Subject] != nil && (m.Serves() || slices.Contains(authors, m.Subject))
	})
	result := UndoResult{Unreached: s.Witnesses.Names(unreached)}

	confirmer, confirmed, err := s.Catalog.Confirmer(undone)
	if err != nil {
		return result, err
	}
	self := s.Ledger.Self()
	// The order cannot be confirmed by a site that knows of the undo, nor unforced while such an owner serves.
	blocked := undone.Author == self.Subject || answers.Heard(undone.Author) || self.Serves() && !s.waitEnded(undone)

	switch {
	case confirmed && s.waitEnded(undone):
		result.Risk = s.Ledger.Name(confirmer) + " had confirmed the order already, so sites may have deleted their copies"
	case undone.FirstRelease() && s.waitEnded(undone):
		result.Risk = "the wait had ended, so sites that run the first release of ferry may have deleted their copies"
	case len(unreached) == 0:
	case confirmed:
		result.Risk = s.Ledger.Name(confirmer) + " has confirmed the order early, " +
			"so a site that is not told in time deletes its copy"
	case undone.FirstRelease():
		result.Risk = s.Ledger.Name(undone.Author) + " gave the order with the first release of ferry, " +
			"so a site that runs that release deletes its copy unless it is told by " + formatTime(undone.Due())
	case !undone.InForce():
		result.Risk = "a site that has not been told may still act on the order"
	case !blocked:
		result.Risk = s.Ledger.Name(undone.Author) + " has not been told, and may yet confirm the order"
	}
	return result, nil
}

// Confirm confirms an order whose wait has ended, in place of its author's node. That node need not answer, but the
// other sites that may have undone the order must, unless the confirmation is forced.
func (s *Service) Confirm(ctx context.Context, name catalog.Name, force bool) (warnings []string, _ error) {
	order, err := s.Catalog.DestroyOrder(name)
	switch {
	case err != nil:
		return nil, err
	case order.Serial == 0:
		return nil, errNoOrder
	case !order.InForce():
		return nil, fmt.Errorf("%s has undone the order", s.Ledger.Name(order.Author))
	case !s.waitEnded(order):
		return nil, fmt.Errorf("it can be undone until %s, and confirmed only after that", formatTime(order.Due()))
	}
	if _, confirmed, err := s.Catalog.Confirmer(order); confirmed || err != nil {
		return nil, err
	}

	hearing, err := s.Witnesses.BeforeDestroying(ctx, name, order.Author)
	if err != nil {
		return nil, err
	}
	warnings, err = hearing.Verdict(force, "an undo that this site has not heard of may come too late")
	if err != nil {
		return nil, err
	}
	if hearing.Answers[order.Author] != nil {
		warnings = append(warnings, s.Ledger.Name(order.Author)+", which gave the order, did not answer")
	}
	return warnings, s.signConfirmation(ctx, order)
}

func (s *Service) signConfirmation(ctx context.Context, heard catalogdb.DestroyOrder) error {
	return s.sign(ctx, heard.Dataset, func(order catalogdb.DestroyOrder) (catalogdb.Order, error) {
		if order.ID != heard.ID {
			return catalogdb.Order{}, errChanged
		}
		return order.Confirmation(), nil
	})
}

// Wake has [Service.Run] look at the orders again, because one may have changed. It stops any deletion whose order has
// been undone.
func (s *Service) Wake() {
	s.mu.Lock()
	deleting := maps.Clone(s.deleting)
	s.mu.Unlock()

	for name, stop := range deleting {
		if order, err := s.Catalog.DestroyOrder(name); err == nil && !order.Done {
			stop(errChanged)
		}
	}
	s.wake.Notify()
}

// Connected tells the service that a member is in reach. The orders that wait for it are tried again at once.
func (s *Service) Connected(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()

	for name, d := range s.delays {
		if slices.Contains(d.silent, id) {
			d.retry, d.silent = time.Time{}, nil
			s.delays[name] = d
			s.wake.Notify()
		}
	}
}
