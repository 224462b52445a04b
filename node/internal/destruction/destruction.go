// Package destruction decides when a site may delete a dataset that an owner has ordered destroyed.
//
// A destroy order goes through these steps:
//
//  1. An owner signs the order ([Service.Order]), which starts a wait.
//  2. When the wait has ended, that owner's node exchanges records with every site that could have undone the order,
//     and then signs a confirmation ([Service.Run]). If that node is gone, another owner can ([Service.Confirm]).
//  3. A holder deletes its files once it has the confirmation, and the wait has also ended by its own clock.
//
// An undo ([Service.Undo]) overrides both the order and its confirmation at every site that learns of the undo. So no
// site has to judge by a clock whether an undo came in time.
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

// undoRounds is the most times that Undo signs an undo. It signs again whenever the sites turn out to have a later
// order.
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
	// Spread spreads a record that this node has signed, and waits until a few sites have the record.
	Spread func(context.Context, record.Record)
	// SyncDataset fetches a dataset's latest records from a few sites. It fails if there are sites to ask and none
	// answers.
	SyncDataset func(context.Context, catalog.Name) error
	// Delete deletes the files that this site still has of a dataset, and reports whether there were any.
	Delete func(context.Context, catalog.Name) (deleted bool, err error)
	// Destroyed is called when a dataset has been marked as destroyed at this site, before its files are deleted.
	Destroyed func(catalog.Name)
}

// A Service signs, confirms and carries out destroy orders for one node. It checks no rights: the caller must check
// that this member may change the dataset.
type Service struct {
	Options
	wake wake.Signal
	// signing is a lock. It is held from reading a dataset's order until the next order is signed, so that this node
	// never confirms an order that it has just undone.
	signing chan struct{}

	mu sync.Mutex
	// delays has the datasets whose last attempt failed.
	delays map[catalog.Name]delay
	// deleting has the function that cancels each deletion that is under way.
	deleting map[catalog.Name]context.CancelCauseFunc
}

// New returns a service that does nothing by itself until [Service.Run].
func New(o Options) *Service {
	return &Service{
		Options:  o,
		wake:     wake.New(),
		signing:  make(chan struct{}, 1),
		delays:   map[catalog.Name]delay{},
		deleting: map[catalog.Name]context.CancelCauseFunc{},
	}
}

// A nextOrder derives the record to sign (an order, an undo or a confirmation) from a dataset's current order.
type nextOrder func(current catalogdb.DestroyOrder) (catalogdb.Order, error)

// sign signs the record that next returns, and spreads that record.
func (s *Service) sign(ctx context.Context, name catalog.Name, next nextOrder) error {
	signed, err := s.signNext(name, next)
	if err != nil {
		return err
	}
	s.Spread(ctx, signed)
	return nil
}

// signNext reads a dataset's current order and signs the record that next returns, all under the signing lock.
func (s *Service) signNext(name catalog.Name, next nextOrder) (record.Record, error) {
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
	return s.Ledger.Sign(record.Control, catalogdb.Topic(name), wire.Encode(catalogdb.ControlRecord{Order: &order}))
}

// waitEnded reports whether an order's wait is over, counted either from when this site received the order or from the
// date in the order.
func (s *Service) waitEnded(order catalogdb.DestroyOrder) bool {
	now := s.Clock()
	return !now.Before(order.DueHere()) || !now.Before(order.Due())
}

// Waiting reports whether this site knows of a destroy order for the dataset whose wait has not ended.
func (s *Service) Waiting(name catalog.Name) bool {
	order, err := s.Catalog.DestroyOrder(name)
	return err == nil && order.InForce() && !s.waitEnded(order)
}

// checkUndoable fails if it is too late to undo or replace an order. A confirmation that arrives before the wait has
// ended here came from a node with a fast clock, and does not make it too late.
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

// Order signs a destroy order for a dataset. The order replaces any order in force, so the wait starts again.
func (s *Service) Order(ctx context.Context, name catalog.Name, wait time.Duration) error {
	return s.sign(ctx, name, func(order catalogdb.DestroyOrder) (catalogdb.Order, error) {
		if err := s.checkUndoable(order); err != nil {
			return catalogdb.Order{}, err
		}
		return order.NextOrder(wait)
	})
}

// An UndoResult says which sites an undo has not reached, and what may follow from that.
type UndoResult struct {
	// Unreached names the sites that may hold the dataset, and have not been told.
	Unreached []string
	// Risk says why copies may be deleted in spite of the undo. It is empty if no copy is at risk.
	Risk string
}

// Undo cancels a destroy order, and sends the undo to every site that may hold the dataset. If the order has been
// undone already, Undo only sends that undo again.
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
		sites := s.Witnesses.Members(func(m trust.Member) bool { return m.IsSite() && reads(m.Subject) })
		answers := s.Witnesses.Exchange(ctx, sites, catalogdb.Topic(name))

		// The exchange may have brought a later order, which the undo does not cancel.
		order, err = s.Catalog.DestroyOrder(name)
		if err != nil {
			return UndoResult{}, err
		}
		if !order.InForce() {
			return s.assessUndo(undone, answers)
		}
	}
	return UndoResult{}, fmt.Errorf("%s keeps ordering it destroyed", s.Ledger.Name(order.Author))
}

// buildUndo is the nextOrder that undoes the current order.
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

	// A site that knows of the undo never confirms the order. Nor can any site confirm the order without --force while
	// this owner runs a daemon, because that site would have to ask this owner first.
	authorKnows := undone.Author == self.Subject || answers.Heard(undone.Author)
	blocked := authorKnows || self.Serves() && !s.waitEnded(undone)

	switch {
	case confirmed && s.waitEnded(undone):
		result.Risk = s.Ledger.Name(confirmer) + " had confirmed the order already, " +
			"so sites may have deleted their copies"
	case undone.FirstRelease() && s.waitEnded(undone):
		result.Risk = "the wait had ended, so sites that run the first release of ferry may have deleted their copies"
	case len(unreached) == 0:
		// Every site has the undo, so there is no risk.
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

// Confirm confirms an order whose wait has ended, for use when the node that gave the order cannot. That node need not
// answer. The other sites that may have undone the order must answer, unless force is set.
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

// signConfirmation confirms an order, unless that order has been undone or replaced since the caller read it.
func (s *Service) signConfirmation(ctx context.Context, heard catalogdb.DestroyOrder) error {
	return s.sign(ctx, heard.Dataset, func(order catalogdb.DestroyOrder) (catalogdb.Order, error) {
		if order.ID != heard.ID {
			return catalogdb.Order{}, errChanged
		}
		return order.Confirmation(), nil
	})
}

// Wake makes [Service.Run] read the orders again, because an order may have changed. It also stops any deletion whose
// order has been undone.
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

// Connected must be called for each new connection. The orders that were waiting for that member are retried at once.
func (s *Service) Connected(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()

	for name, d := range s.delays {
		if slices.Contains(d.silent, id) {
			d.retry = time.Time{}
			d.silent = nil
			s.delays[name] = d
			s.wake.Notify()
		}
	}
}
