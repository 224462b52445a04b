package kv

import "strings"

// A Mirror keeps a second copy of some tables, outside the database.
type Mirror interface {
	// Covers reports whether the mirror has a table.
	Covers(table string) bool
	// BeforeCommit is called for each transaction that changes such a table, and may add writes to it.
	BeforeCommit(tx *Tx)
	// AfterCommit is given what that transaction changed in those tables, as for [DB.Load]. No other transaction runs
	// until it returns.
	AfterCommit(rows []Row[[]byte])
	// Sync follows each sync of the database.
	Sync() error
	// Close is called before the database closes.
	Close() error
}

// SetMirror must be called before the database is shared between goroutines.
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

// commitAndMirror commits a transaction, and tells the mirror of it.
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
