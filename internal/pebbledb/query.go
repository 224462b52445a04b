package pebbledb

import (
	"bytes"
	"context"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// Query implements [datastore.Read]. The results are a consistent snapshot. A query that cannot continue ends with an
// error, and never silently.
func (s *Store) Query(_ context.Context, q query.Query) (query.Results, error) {
	folder := strings.TrimSuffix(datastore.NewKey(q.Prefix).String(), "/")
	c, err := s.newCursor(folder+"/", folder+"0") // "0" is the character after the slash.
	if err != nil {
		return nil, err
	}

	// The cursor already applies the prefix and the order by key. The library applies the rest of the query.
	rest := q
	rest.Prefix = ""
	if len(rest.Orders) == 1 && rest.Orders[0] == (query.OrderByKey{}) {
		rest.Orders = nil
	}
	results := query.ResultsFromIterator(q, query.Iterator{Next: c.next, Close: c.close})
	return query.NaiveQueryApply(rest, results), nil
}

// Range returns the first entries whose keys are at least from and less than to, up to limit of them.
func (s *Store) Range(from, to string, limit int) (entries []query.Entry, _ error) {
	c, err := s.newCursor(min(from, to), to)
	if err != nil {
		return nil, err
	}
	defer c.close() //nolint:errcheck // Closing a cursor cannot fail.

	for len(entries) < limit {
		result, more := c.next()
		if !more {
			break
		}
		if result.Error != nil {
			return nil, result.Error
		}
		entries = append(entries, result.Entry)
	}
	return entries, nil
}

// A cursor walks through a range of keys. It serves one goroutine at a time.
type cursor struct {
	store   *Store
	rows    *pebble.Iterator // It is nil once released.
	started bool
	ended   bool
}

// newCursor opens a cursor over the keys that are at least from and less than to.
func (s *Store) newCursor(from, to string) (*cursor, error) {
	c := &cursor{store: s}
	err := s.guard(func() (err error) {
		c.rows, err = s.db.NewIter(&pebble.IterOptions{LowerBound: []byte(from), UpperBound: []byte(to)})
		if err == nil {
			s.cursors.Store(c, nil)
		}
		return err
	})
	return c, err
}

// next returns the next entry or an error. The result more is false once the cursor has nothing left to return.
func (c *cursor) next() (result query.Result, more bool) {
	if c.ended {
		return result, false
	}

	result.Error = c.store.guard(func() error {
		if !c.advance() {
			// Pebble also stops at a block that it cannot read, which must not be mistaken for the end.
			return c.store.health.noteReadError(c.rows.Error())
		}

		value, err := c.rows.ValueAndErr()
		if err != nil {
			return c.store.health.noteReadError(err)
		}

		result.Entry = query.Entry{Key: string(c.rows.Key()), Value: bytes.Clone(value), Size: len(value)}
		more = true
		return nil
	})

	c.ended = !more || result.Error != nil
	return result, more || result.Error != nil
}

// advance moves the iterator to the next row, and reports whether there is one.
func (c *cursor) advance() bool {
	if c.started {
		return c.rows.Next()
	}
	c.started = true
	return c.rows.First()
}

func (c *cursor) close() error {
	c.store.mu.RLock()
	defer c.store.mu.RUnlock()

	c.ended = true
	c.release()
	return nil
}

// release closes the cursor's iterator, if it is still open. The caller holds the store's lock.
func (c *cursor) release() {
	if c.rows == nil {
		return
	}

	_ = c.rows.Close() // It would only repeat the error that next has returned.
	c.rows = nil
	c.store.cursors.Delete(c)
}
