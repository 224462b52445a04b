package kv

import "strings"

// A Mirror keeps a second copy of some tables, outside the database.
type Mirror interface {
	// Covers reports whether the mirror keeps a copy of a table.
	Covers(table string) bool
	// BeforeCommit is called for each transaction that changes a covered table. It may add writes to the transaction.
	BeforeCommit(tx *Tx)
	// AfterCommit receives that transaction's changes to covered tables, in the form that [DB.Load] takes. No other
	// transaction runs until it returns.
	AfterCommit(rows []Row[[]byte])
	// Sync is called after each successful sync of the database.
	Sync() error
	// Close is called before the database closes.
	Close() error
}

// SetMirror attaches a mirror. It must be called before the database is shared between goroutines.
func (db *DB) SetMirror(m Mirror) { db.mirror = m }

// TableOf returns the name of the table that a key from [DB.Dump] is in.
func TableOf(key string) string {
	table, _, _ := strings.Cut(key, "/")
	return table
}

// mirroredRows returns the writes of a transaction that the mirror needs.
func (tx *Tx) mirroredRows() (rows []Row[[]byte]) {
	if tx.db.mirror == nil {
		return nil
	}

	for _, key := range tx.order {
		if tx.db.mirror.Covers(TableOf(key[1:])) {
			rows = append(rows, Row[[]byte]{Key: key[1:], Value: tx.writes[key]})
		}
	}
	return rows
}

// commitAndMirror commits a transaction, and passes its changes to the mirror if the mirror covers any of them.
func (tx *Tx) commitAndMirror() error {
	if len(tx.mirroredRows()) == 0 {
		return tx.commit()
	}

	tx.db.mirror.BeforeCommit(tx)
	if err := tx.commit(); err != nil {
		return err
	}

	tx.db.mirror.AfterCommit(tx.mirroredRows())
	return nil
}
