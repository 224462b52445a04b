package kv

import (
	"context"
	"errors"
	"iter"
	"strings"

	"github.com/ipfs/go-datastore/query"
)

// A Ranger is a store that can start in the middle of a table, which a [query.Query] cannot ask for.
type Ranger interface {
	// Range returns the first entries whose keys are at least from and less than to, up to limit of them.
	Range(from, to string, limit int) ([]query.Entry, error)
}

// [Table.From] reads rows in batches. The first batch is small, because many callers want only a few rows.
const (
	firstBatchRows = 4
	maxBatchRows   = 1024
)

// From is like [Table.Scan], but starts at the first key that is not less than first. It keeps no query open while it
// yields, so it may see writes that are made during the scan.
func (t Table[V]) From(db *DB, folder, first string) iter.Seq2[Row[V], error] {
	prefix := strings.TrimSuffix(t.key(folder), "/")
	return func(yield func(Row[V], error) bool) {
		from := prefix + "/" + first
		limit := firstBatchRows
		for {
			entries, err := db.seek(prefix, from, limit)
			if err != nil {
				yield(Row[V]{}, db.noteRead(err))
				return
			}

			for _, entry := range entries {
				key := entry.Key[len(prefix)+1:]
				value, err := t.decode(key, entry.Value)
				if err != nil {
					yield(Row[V]{}, err)
					return
				}
				if !yield(Row[V]{Key: key, Value: value}, nil) {
					return
				}
			}
			if len(entries) < limit {
				return
			}

			from = entries[limit-1].Key + "\x00"
			limit = min(4*limit, maxBatchRows)
		}
	}
}

// seek returns up to limit entries of the folder prefix, starting at the full key from.
func (db *DB) seek(prefix, from string, limit int) ([]query.Entry, error) {
	if ranger, can := db.store.(Ranger); can {
		return ranger.Range(from, prefix+"0", limit) // "0" is the character after the slash
	}

	results, err := db.store.Query(context.Background(), query.Query{
		Prefix:  prefix,
		Limit:   limit,
		Orders:  []query.Order{query.OrderByKey{}},
		Filters: []query.Filter{query.FilterKeyCompare{Op: query.GreaterThanOrEqual, Key: from}},
	})
	if err != nil {
		return nil, err
	}
	return results.Rest()
}

// Dump yields every row of every table, as they all were at one moment. The keys start with their tables' names.
func (db *DB) Dump() iter.Seq2[Row[[]byte], error] {
	return func(yield func(Row[[]byte], error) bool) {
		results, err := db.store.Query(context.Background(), query.Query{})
		if err != nil {
			yield(Row[[]byte]{}, err)
			return
		}
		defer results.Close()

		for {
			result, ok := results.NextSync()
			if !ok {
				break
			}
			row := Row[[]byte]{Key: strings.TrimPrefix(result.Key, "/"), Value: result.Value}
			if !yield(row, result.Error) || result.Error != nil {
				return
			}
		}
		if db.closed.Load() {
			yield(Row[[]byte]{}, ErrClosed)
		}
	}
}

// Load writes rows from [DB.Dump] in one transaction. A row whose value is nil is removed instead.
func (db *DB) Load(rows []Row[[]byte]) error {
	return db.Update(func(tx *Tx) error {
		for _, row := range rows {
			if row.Key == "" || strings.HasSuffix(row.Key, "/") {
				return errors.New("a row has no key")
			}
			tx.write("/"+row.Key, row.Value)
		}
		return nil
	})
}
