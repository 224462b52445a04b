package catalogdb

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wire"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func (s *site) order() DestroyOrder { return check.Must(s.DestroyOrder(name)) }

func (s *site) receiveAt(r record.Record, now time.Time) {
	check.OK(s.t, s.db.Update(func(tx *kv.Tx) error { return s.Add(tx, r, now) }))
}

func (s *site) signOrder(order Order) record.Record {
	r := check.Must(s.signer.Sign(record.Control, Topic(name), wire.Encode(ControlRecord{Order: &order})))
	s.receiveAt(r, noon)
	return r
}

func (s *site) orderDestroyed(wait time.Duration) record.Record {
	return s.signOrder(check.Must(s.order().NextOrder(wait)))
}

func (s *site) confirmed() bool {
	_, confirmed, err := s.Confirmer(s.order())
	check.OK(s.t, err)
	return confirmed
}

func TestAnUndoOutranksRepetitionsAndConfirmationsInAnySequence(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		all := sites(t, 3)
		orderer, undoer, holder := all[0], all[1], all[2]

		records := []record.Record{orderer.orderDestroyed(time.Hour)}
		undoer.receiveAt(records[0], noon)
		for range rapid.IntRange(0, 3).Draw(t, "repetitions") {
			records = append(records, orderer.orderDestroyed(time.Second))
		}
		records = append(records, orderer.signOrder(orderer.order().Confirmation()))
		undone := rapid.Bool().Draw(t, "undone")
		if undone {
			records = append(records, undoer.signOrder(undoer.order().Undo()))
		}

		for _, r := range rapid.Permutation(records).Draw(t, "sequence") {
			holder.receiveAt(r, noon)
		}
		check.Equal(t, [2]bool{holder.order().InForce(), holder.confirmed()}, [2]bool{!undone, !undone})
	})
}

func TestARefoldKeepsTheCountOfAWaitOnlyForTheSameOrder(t *testing.T) {
	s := sites(t, 1)[0]
	later := noon.Add(24 * time.Hour)
	refold := func(records ...record.Record) {
		before := s.order()
		check.OK(t, s.db.Update(func(tx *kv.Tx) error { return s.RefoldOrders(tx, before, records, later) }))
	}

	order := s.orderDestroyed(time.Hour)
	refold(order)
	check.Equal(t, s.order().DueHere().UTC(), noon.Add(time.Hour))

	s.signOrder(s.order().Undo())
	refold(order) // the undo has become void
	check.Equal(t, s.order().DueHere().UTC(), later.Add(time.Hour))
}

func TestOrdersThatTheFirstReleaseStoredAreReadAgainInFull(t *testing.T) {
	s := sites(t, 1)[0]
	author := check.Must(peer.IDFromPrivateKey(s.signer.Key))
	upgrade := func(last record.Record, done bool, records ...record.Record) {
		order := check.Must(wire.Decode[ControlRecord](last.Payload)).Order
		stored := DestroyOrder{
			Order: Order{Serial: order.Serial, Wait: order.Wait}, Dataset: name, Author: author, Given: last.Time,
			Received: noon.UnixMilli(), Done: done,
		}
		later := noon.Add(time.Minute)
		check.OK(t, s.db.Update(func(tx *kv.Tx) error { return s.RefoldOrders(tx, stored, records, later) }))
	}

	order := s.orderDestroyed(time.Hour)
	upgrade(order, false, order)
	check.Equal(t, s.order().DueHere().UTC(), noon.Add(time.Hour))
	check.That(t, !s.order().FirstRelease() && !s.confirmed(), "the order is %+v", s.order())

	confirmation := s.signOrder(s.order().Confirmation())
	upgrade(confirmation, true, confirmation, order)
	check.That(t, s.order().ID == order.ID && s.order().Done && s.confirmed(), "the order is %+v", s.order())
}
