package ledger

import (
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// salvagedBatch is how many salvaged records are accepted at once.
const salvagedBatch = 1024

// AcceptSalvaged accepts the records in a table, which were read from a damaged database, and then empties the table.
// It is safe to run again after a crash.
func (l *Ledger) AcceptSalvaged(table kv.Table[[]byte]) error {
	// The records about members come first, because every other record needs its author to be known.
	var members []record.Record
	found := false
	for raw, err := range table.Values(l.db, "") {
		if err != nil {
			return err
		}

		found = true
		if r, err := record.Parse(raw); err == nil && r.Topic == record.Members {
			members = append(members, r)
		}
	}
	if !found {
		return nil
	}
	if _, _, err := l.Accept(members); err != nil {
		return err
	}

	// A record may depend on a record that comes later in the table, so repeat until a round accepts nothing.
	for {
		before := l.Log.Len()
		if err := l.acceptAll(table); err != nil {
			return err
		}
		if l.Log.Len() == before {
			break
		}
	}

	return l.db.Update(func(tx *kv.Tx) error {
		for row, err := range table.Scan(l.db, "") {
			if err != nil {
				return err
			}
			table.Delete(tx, row.Key)
		}
		return nil
	})
}

// acceptAll passes every record in the table to Accept, in batches. It skips the rows that cannot be parsed.
func (l *Ledger) acceptAll(table kv.Table[[]byte]) error {
	var batch []record.Record
	for raw, err := range table.Values(l.db, "") {
		if err != nil {
			return err
		}

		if r, err := record.Parse(raw); err == nil {
			batch = append(batch, r)
		}
		if len(batch) < salvagedBatch {
			continue
		}

		if _, _, err := l.Accept(batch); err != nil {
			return err
		}
		batch = nil
	}

	_, _, err := l.Accept(batch)
	return err
}
