package catalogdb

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// Destroying a dataset takes an order and, after its wait, a confirmation. An undo outranks both.
//
// The first release of ferry knows only an order's Serial and Wait, and deletes when that wait has passed. Orders,
// confirmations and undos are therefore encoded so that they have the right effect on the first release too. An order
// has a Wait of a century. Its confirmation has the next serial and a Wait of a second. An undo has the same serial as
// the confirmation, and wins the tie.
const (
	firstReleaseNever = 100 * 365 * 24 * time.Hour
	firstReleaseNow   = time.Second
)

var (
	// destroyOrders holds the highest-ranking order or undo of each dataset.
	destroyOrders = kv.Table[DestroyOrder]("doom")
	// confirmations holds the member who confirmed an order, by dataset and the order's ID.
	confirmations = kv.Table[peer.ID]("confirmation")
)

// ErrBeingDestroyed is the cause when a dataset cannot change because it is to be destroyed, or has been.
var ErrBeingDestroyed = errors.New(
	"its owner has ordered it destroyed; publish under another name, or run `ferry destroy --undo` in time")

// An Order is the part of a control record that orders a dataset destroyed, confirms such an order, or undoes it.
type Order struct {
	// Serial rises with each undo, and with the first order after an undo.
	Serial int64 `cbor:"1,keyasint"`
	// Wait is how long the first release waits before it deletes. It is zero in an undo.
	Wait time.Duration `cbor:"2,keyasint,omitempty"`
	// Undoable is how long the owner can undo the order before it may be confirmed. The first release leaves it zero.
	Undoable time.Duration `cbor:"8,keyasint,omitempty"`
	// Revision rises when an order is repeated. The serial stays the same, so a repeated order cannot outrank an undo
	// that its author had not heard of.
	Revision int64 `cbor:"9,keyasint,omitempty"`
	// Confirms, if it is set, makes this the confirmation of the order with that ID.
	Confirms *chunk.Hash `cbor:"10,keyasint,omitempty"`
}

// check validates an order from a user or a peer. A nil order is valid.
func (o *Order) check() error {
	if o == nil {
		return nil
	}
	if o.Wait < 0 {
		return errkind.Invalid("a wait must not be negative")
	}
	return checkSerial(o.Serial)
}

// InForce reports whether the dataset is to be destroyed, or has been.
func (o Order) InForce() bool { return o.Wait > 0 }

// FirstRelease reports whether the order was given by the first release of ferry, which never confirms its orders.
func (o Order) FirstRelease() bool { return o.InForce() && o.Undoable <= 0 }

// Period returns the wait that the order's author asked for.
func (o Order) Period() time.Duration {
	if o.FirstRelease() {
		return o.Wait
	}
	return o.Undoable
}

// A DestroyOrder is the highest-ranking order or undo that this site knows for a dataset, with this site's progress
// in carrying it out.
type DestroyOrder struct {
	Order
	Dataset Name    `cbor:"3,keyasint"`
	Author  peer.ID `cbor:"4,keyasint"`
	// Given is when the order was signed, by the author's clock, in Unix milliseconds.
	Given int64 `cbor:"5,keyasint"`
	// Received is when this site received the order, by this site's clock, in Unix milliseconds.
	Received int64 `cbor:"6,keyasint"`
	// Done is set once this site has begun to delete its copies.
	Done bool `cbor:"7,keyasint,omitempty"`
	// ID is the ID of the order's record. It is zero in a row that the first release wrote.
	ID chunk.Hash `cbor:"11,keyasint"`
}

// Due returns when the wait ends by the author's clock.
func (d DestroyOrder) Due() time.Time { return time.UnixMilli(d.Given).Add(d.Period()) }

// DueHere returns when the wait ends by this site's clock. A wrong clock at the author cannot make that earlier.
func (d DestroyOrder) DueHere() time.Time { return time.UnixMilli(d.Received).Add(d.Period()) }

// NextOrder returns a new order to destroy the dataset after a wait, which replaces d.
func (d DestroyOrder) NextOrder(wait time.Duration) (Order, error) {
	next := Order{Serial: d.Serial + 1, Wait: firstReleaseNever, Undoable: wait}
	if d.InForce() {
		next.Serial = d.Serial
		next.Revision = d.Revision + 1
	}
	if next.Serial >= maxSerial || next.Revision >= maxSerial { // the last serial is kept for the undo
		return next, errkind.Invalid("a dataset's destroy order can be changed up to the limit of %d times", maxSerial)
	}
	return next, nil
}

// Undo returns the Order that cancels d.
func (d DestroyOrder) Undo() Order { return Order{Serial: d.Serial + 1} }

// Confirmation returns the Order that confirms d, and so lets the holders delete their copies.
func (d DestroyOrder) Confirmation() Order {
	return Order{Serial: d.Serial + 1, Wait: firstReleaseNow, Confirms: &d.ID}
}

// outranks reports whether d replaces other. The later order wins. Between concurrent orders the more cautious wins:
// an undo beats an order, and a longer wait beats a shorter wait.
func (d DestroyOrder) outranks(other DestroyOrder) bool {
	if d.Serial == other.Serial && d.InForce() != other.InForce() {
		return !d.InForce()
	}
	return cmp.Or(
		cmp.Compare(d.Serial, other.Serial),
		cmp.Compare(d.Revision, other.Revision),
		cmp.Compare(d.Period(), other.Period()),
		bytes.Compare(d.ID[:], other.ID[:]),
	) > 0
}

// addOrder stores an order, which may be nil. The outcome does not depend on the sequence in which orders arrive.
func addOrder(tx *kv.Tx, name Name, r record.Record, order *Order, now time.Time) error {
	if order == nil {
		return nil
	}
	if order.InForce() && order.Confirms != nil {
		confirmations.Put(tx, hashKey(name, *order.Confirms), r.Author)
		return nil
	}

	old, _, err := destroyOrders.Get(tx, folderOf(name))
	if err != nil {
		return err
	}
	next := DestroyOrder{
		Order:    *order,
		Dataset:  name,
		Author:   r.Author,
		Given:    r.Time,
		Received: now.UnixMilli(),
		ID:       r.ID,
	}
	if next.outranks(old) {
		destroyOrders.Put(tx, folderOf(name), next)
	}
	return nil
}

// forgetOrders removes a dataset's order and all its confirmations.
func forgetOrders(tx *kv.Tx, name Name) error {
	destroyOrders.Delete(tx, folderOf(name))
	return confirmations.Clear(tx, folderOf(name))
}

// DestroyOrder returns a dataset's latest order or undo, or the zero value if it has none. [Order.InForce] tells
// whether the dataset is to be destroyed.
func (c *Catalog) DestroyOrder(name Name) (DestroyOrder, error) {
	d, _, err := destroyOrders.Get(c.db, folderOf(name))
	return d, err
}

// DestroyOrders yields the orders of all datasets.
func (c *Catalog) DestroyOrders() iter.Seq2[DestroyOrder, error] {
	return destroyOrders.Values(c.db, "")
}

// Confirmer returns a member who has confirmed an order, even one that has been undone since.
func (c *Catalog) Confirmer(d DestroyOrder) (member peer.ID, confirmed bool, err error) {
	return confirmations.Get(c.db, hashKey(d.Dataset, d.ID))
}

// MarkDestroyed durably records that this site is carrying out an order. If the order has been replaced or undone in
// the meantime, it changes nothing and returns false.
func (c *Catalog) MarkDestroyed(d DestroyOrder) (stillInForce bool, err error) {
	err = c.db.Commit(func(tx *kv.Tx) error {
		current, _, err := destroyOrders.Get(tx, folderOf(d.Dataset))
		stillInForce = err == nil && current.ID == d.ID
		if stillInForce {
			current.Done = true
			destroyOrders.Put(tx, folderOf(d.Dataset), current)
		}
		return err
	})
	return stillInForce, err
}

// RefoldOrders recomputes a dataset's order from the dataset's records. The argument before is the order as it is
// stored now; see [Catalog.KeepProgress].
func (c *Catalog) RefoldOrders(tx *kv.Tx, before DestroyOrder, records []record.Record, now time.Time) error {
	if err := forgetOrders(tx, before.Dataset); err != nil {
		return err
	}
	for _, r := range records {
		if r.Kind != record.Control {
			continue
		}
		if err := addControlRecord(tx, r, now); err != nil {
			return err
		}
	}
	return c.KeepProgress(tx, before)
}

// KeepProgress restores this site's progress on an order after the dataset's order has been recomputed. If the order
// is the same as before, its wait continues, and a destroyed dataset stays destroyed. An order that applies again
// because its undo has become void starts a new wait.
func (c *Catalog) KeepProgress(tx *kv.Tx, before DestroyOrder) error {
	after, found, err := destroyOrders.Get(tx, folderOf(before.Dataset))
	if err != nil || !found {
		return err
	}
	_, confirmed, err := confirmations.Get(tx, hashKey(after.Dataset, after.ID))
	if err != nil {
		return err
	}

	fromFirstRelease := before.ID == chunk.Hash{}
	sameOrder := after.ID == before.ID ||
		fromFirstRelease && after.Author == before.Author && after.Given == before.Given
	switch {
	case sameOrder:
		after.Received = before.Received
		after.Done = before.Done
	case fromFirstRelease && confirmed: // the first release took the confirmation for the order
		after.Done = before.Done
	}
	destroyOrders.Put(tx, folderOf(after.Dataset), after)
	return nil
}
