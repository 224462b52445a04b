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
// The first release knows only an order's Serial and Wait, and deletes when that wait has passed. So each of the three
// is written in a way that has the right effect there too: an order waits for a century, and its confirmation is the
// next order, with a wait of a second. An undo has the same serial as the confirmation, and wins the tie.
const (
	firstReleaseNever = 100 * 365 * 24 * time.Hour
	firstReleaseNow   = time.Second
)

var (
	destroyOrders = kv.Table[DestroyOrder]("doom")
	confirmations = kv.Table[peer.ID]("confirmation") // who has confirmed, by dataset and the ID of the order
)

// ErrBeingDestroyed is the cause when a dataset cannot change because it is to be destroyed, or has been.
var ErrBeingDestroyed = errors.New(
	"its owner has ordered it destroyed; publish under another name, or run `ferry destroy --undo` in time")

// An Order has a dataset destroyed, confirms that, or calls it off.
type Order struct {
	// Serial rises with each undo, and with the first order after an undo.
	Serial int64 `cbor:"1,keyasint"`
	// Wait is how long the first release waits before it deletes. It is zero in an undo.
	Wait time.Duration `cbor:"2,keyasint,omitempty"`
	// Undoable is how long the order must stand before it can be confirmed. The first release's orders lack it.
	Undoable time.Duration `cbor:"8,keyasint,omitempty"`
	// Revision rises when an order is repeated. The serial stays, so no repetition outranks an undo that its author
	// had not heard of.
	Revision int64 `cbor:"9,keyasint,omitempty"`
	// Confirms, if it is set, makes this the confirmation of the order with that ID.
	Confirms *chunk.Hash `cbor:"10,keyasint,omitempty"`
}

// InForce reports whether the dataset is to be destroyed, or has been.
func (o Order) InForce() bool { return o.Wait > 0 }

// FirstRelease reports whether the order comes from a node that will never confirm it.
func (o Order) FirstRelease() bool { return o.InForce() && o.Undoable <= 0 }

// Period returns the wait that the order's author asked for.
func (o Order) Period() time.Duration {
	if o.FirstRelease() {
		return o.Wait
	}
	return o.Undoable
}

// A DestroyOrder is the order or undo that outranks all others about a dataset, as this site knows them.
type DestroyOrder struct {
	Order
	Dataset Name    `cbor:"3,keyasint"`
	Author  peer.ID `cbor:"4,keyasint"`
	// Given is by the author's clock, and Heard by this site's, in Unix milliseconds.
	Given int64 `cbor:"5,keyasint"`
	Heard int64 `cbor:"6,keyasint"`
	// Done is set once this site has begun to delete what it had.
	Done bool `cbor:"7,keyasint,omitempty"`
	// ID is that of the record. It is zero in a row that the first release wrote.
	ID chunk.Hash `cbor:"11,keyasint"`
}

// Due returns when the wait ends by the author's clock.
func (d DestroyOrder) Due() time.Time { return time.UnixMilli(d.Given).Add(d.Period()) }

// DueHere returns when the wait ends by this site's own count, which no other clock can shorten.
func (d DestroyOrder) DueHere() time.Time { return time.UnixMilli(d.Heard).Add(d.Period()) }

// NextOrder returns the order that replaces this order or undo.
func (d DestroyOrder) NextOrder(wait time.Duration) (Order, error) {
	next := Order{Serial: d.Serial + 1, Wait: firstReleaseNever, Undoable: wait}
	if d.InForce() {
		next.Serial = d.Serial
		next.Revision = d.Revision + 1
	}
	if next.Serial >= maxSerial || next.Revision >= maxSerial { // the last serial is kept for the undo
		return next, errkind.Invalid("a dataset's fate can be changed up to the limit of %d times", maxSerial)
	}
	return next, nil
}

// Undo returns what calls the order off.
func (d DestroyOrder) Undo() Order { return Order{Serial: d.Serial + 1} }

// Confirmation returns what lets the holders carry the order out.
func (d DestroyOrder) Confirmation() Order {
	return Order{Serial: d.Serial + 1, Wait: firstReleaseNow, Confirms: &d.ID}
}

// outranks prefers the later of two and, if they were given at once, the one that destroys less.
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

func confirmationKey(name Name, order chunk.Hash) string {
	return folderOf(name) + "/" + order.String()
}

// addOrder folds an order, which may be nil. The outcome does not depend on the sequence in which orders arrive.
func addOrder(tx *kv.Tx, name Name, r record.Record, order *Order, now time.Time) error {
	if order == nil {
		return nil
	}
	if order.InForce() && order.Confirms != nil {
		confirmations.Put(tx, confirmationKey(name, *order.Confirms), r.Author)
		return nil
	}

	old, _, err := destroyOrders.Get(tx, folderOf(name))
	if err != nil {
		return err
	}
	next := DestroyOrder{Order: *order, Dataset: name, Author: r.Author, Given: r.Time, Heard: now.UnixMilli(), ID: r.ID}
	if next.outranks(old) {
		destroyOrders.Put(tx, folderOf(name), next)
	}
	return nil
}

func forgetOrders(tx *kv.Tx, name Name) error {
	destroyOrders.Delete(tx, folderOf(name))
	return confirmations.Clear(tx, folderOf(name))
}

// DestroyOrder returns a dataset's order, which does not stand unless the dataset is to be destroyed.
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
	return confirmations.Get(c.db, confirmationKey(d.Dataset, d.ID))
}

// MarkDestroyed durably notes that this site carries out an order, and reports whether the order still stood.
func (c *Catalog) MarkDestroyed(d DestroyOrder) (stillInForce bool, err error) {
	err = c.db.Commit(func(tx *kv.Tx) error {
		now, _, err := destroyOrders.Get(tx, folderOf(d.Dataset))
		stillInForce = err == nil && now.ID == d.ID
		if stillInForce {
			now.Done = true
			destroyOrders.Put(tx, folderOf(d.Dataset), now)
		}
		return err
	})
	return stillInForce, err
}

// RefoldOrders works a dataset's order out again from the records about the dataset.
func (c *Catalog) RefoldOrders(tx *kv.Tx, before DestroyOrder, records []record.Record, now time.Time) error {
	if err := forgetOrders(tx, before.Dataset); err != nil {
		return err
	}
	for _, r := range records {
		if r.Kind != record.Decree {
			continue
		}
		if err := addControlRecord(tx, r, now); err != nil {
			return err
		}
	}
	return c.KeepProgress(tx, before)
}

// KeepProgress follows a refold. If the same order stands as before, this site's count of its wait goes on, and what
// was destroyed stays so. An order that has come back, because its undo is void, waits in full again.
func (c *Catalog) KeepProgress(tx *kv.Tx, before DestroyOrder) error {
	after, found, err := destroyOrders.Get(tx, folderOf(before.Dataset))
	if err != nil || !found {
		return err
	}
	_, confirmed, err := confirmations.Get(tx, confirmationKey(after.Dataset, after.ID))
	if err != nil {
		return err
	}

	fromFirstRelease := before.ID == chunk.Hash{}
	switch {
	case after.ID == before.ID, fromFirstRelease && after.Author == before.Author && after.Given == before.Given:
		after.Heard, after.Done = before.Heard, before.Done
	case fromFirstRelease && confirmed: // the first release took the confirmation for the order
		after.Done = before.Done
	}
	destroyOrders.Put(tx, folderOf(after.Dataset), after)
	return nil
}
