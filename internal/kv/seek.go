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
	// Range returns up to limit entries, from the first key that is not before from up to those before to.
	Range(from, to string, limit int) ([]query.Entry, error)
}

// From is Scan from the first key that is not before a given one. It holds nothing open between rows, and so may see
// writes that are made meanwhile.
func (t Table[V]) From(db *DB, folder, first string) iter.Seq2[Row[V], error] {
	prefix := strings.TrimSuffix(t.key(folder), "/")
	return func(yield func(Row[V], error) bool) {
		for from, limit := prefix+"/"+first, 4; ; limit = min(4*limit, 1024) {
			entries, err := db.seek(prefix, from, limit)
			err = db.noteRead(err)
			for i := 0; i < len(entries) && err == nil; i++ {
				row := Row[V]{Key: entries[i].Key[len(prefix)+1:]}
				if row.Value, err = t.decode(row.Key, entries[i].Value); err == nil && !yield(row, nil) {
					return
				}
			}
			if err != nil {
				yield(Row[V]{}, err)
			}
			if err != nil || len(entries) < limit {
				return
			}
			from = entries[limit-1].Key + "\x00"
		}
	}
}

func (db *DB) seek(prefix, from string, limit int) ([]query.Entry, error) {
	if ranger, can := db.store.(Ranger); can {
		return ranger.Range(from, prefix+"0", limit) // the character after the slash
	}
	results, err := db.store.Query(context.Background(), query.Query{
		Prefix: prefix, Limit: limit, Orders: []query.Order{query.OrderByKey{}}, Filters: []query.Filter{query.FilterKeyCompare{Op: query.GreaterThanOrEqual, Key: from}},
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
		for result, ok := results.NextSync(); ok; result, ok = results.NextSync() {
			if !yield(Row[[]byte]{strings.TrimPrefix(result.Key, "/"), result.Value}, result.Error) || result.Error != nil {
				return
			}
		}
		if db.closed.Load() {
			yield(Row[[]byte]{}, ErrClosed)
		}
	}
}

// Load writes rows that were dumped, or removes those that have no value.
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
