package ledger

import (
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
)

// upgradeOrders rebuilds, from the log, the destroy orders that the first release stored. That release did not store an
// order's ID, and understood only part of the orders and confirmations that later releases sent to it.
func (l *Ledger) upgradeOrders() error {
	orders, err := kv.Collect(l.catalog.DestroyOrders())
	if err != nil {
		return err
	}

	for _, order := range orders {
		if order.ID != (chunk.Hash{}) {
			continue
		}
		records, err := kv.Collect(l.Log.Records(catalogdb.Topic(order.Dataset)))
		if err != nil {
			return err
		}
		err = l.db.Commit(func(tx *kv.Tx) error { return l.catalog.RefoldOrders(tx, order, records, l.clock()) })
		if err != nil {
			return err
		}
	}
	return nil
}
