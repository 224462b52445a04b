package simdisk

import (
	"context"
	"errors"
	"strings"
	"unique"

	"github.com/google/btree"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// A row is one key of a database, and its value.
type row struct {
	key string
	// Sites store much the same records, so all disks share one copy of each string. The handle of the key
	// is kept only so that the shared copy stays alive.
	sharedKey, value unique.Handle[string]
}

func newRow(key datastore.Key, value []byte) row {
	shared := unique.Make(key.String())
	return row{key: shared.Value(), sharedKey: shared, value: unique.Make(string(value))}
}

// isDeletion reports whether a row in a batch deletes its key. Such a row has no value.
func (r row) isDeletion() bool { return r.value == unique.Handle[string]{} }

// A table holds a database's live rows, and the rows that a power cut would leave.
type table struct{ live, synced *btree.BTreeG[row] }

func newTable() *table {
	rows := btree.NewG(16, func(a, b row) bool { return a.key < b.key })
	return &table{rows, rows.Clone()}
}

func (t *table) sync()   { t.synced = t.live.Clone() }
func (t *table) revert() { t.live = t.synced.Clone() }

// A store is an open database. Like Pebble, and unlike go-datastore's map, it orders its keys and
// commits batches whole.
type store struct {
	*session
	*table
	path   string
	closed bool
}

// do runs an operation under the lock, unless the database is closed or the disk makes the operation fail.
func (s *store) do(op Op, operation func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.New("the database is closed")
	}
	if err := s.check(op, s.path); err != nil {
		return err
	}
	operation()
	return nil
}

func (s *store) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	var r row
	var found bool
	err := s.do(OpRead, func() { r, found = s.live.Get(row{key: key.String()}) })
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, datastore.ErrNotFound
	}
	return []byte(r.value.Value()), nil
}

func (s *store) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, s, key)
}

func (s *store) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, s, key)
}

func (s *store) Query(_ context.Context, q query.Query) (query.Results, error) {
	prefix := strings.TrimSuffix(datastore.NewKey(q.Prefix).String(), "/") + "/"
	var entries []query.Entry
	err := s.do(OpRead, func() {
		s.live.AscendGreaterOrEqual(row{key: prefix}, func(r row) bool {
			if !strings.HasPrefix(r.key, prefix) {
				return false
			}
			value := r.value.Value()
			entries = append(entries, query.Entry{Key: r.key, Value: []byte(value), Size: len(value)})
			return true
		})
	})

	// The prefix has been applied. Leave the query's filters, order and limits to go-datastore.
	rest := q
	rest.Prefix = ""
	return query.NaiveQueryApply(rest, query.ResultsWithEntries(q, entries)), err
}

// Range implements [kv.Ranger].
func (s *store) Range(from, to string, limit int) (entries []query.Entry, _ error) {
	err := s.do(OpRead, func() {
		s.live.AscendRange(row{key: from}, row{key: to}, func(r row) bool {
			entries = append(entries, query.Entry{Key: r.key, Value: []byte(r.value.Value())})
			return len(entries) < limit
		})
	})
	return entries, err
}

func (s *store) Put(ctx context.Context, key datastore.Key, value []byte) error {
	return (&batch{s, []row{newRow(key, value)}}).Commit(ctx)
}

func (s *store) Delete(ctx context.Context, key datastore.Key) error {
	return (&batch{s, []row{{key: key.String()}}}).Commit(ctx)
}

func (s *store) Sync(context.Context, datastore.Key) error {
	return s.do(OpSync, s.sync)
}

func (s *store) Batch(context.Context) (datastore.Batch, error) { return &batch{store: s}, nil }

func (s *store) Close() error {
	// This fails after a power cut, when there is nothing left to save.
	_ = s.do(opNoFault, func() {
		s.sync()
		s.closed = true
	})
	return nil
}

type batch struct {
	store *store
	rows  []row
}

func (b *batch) Put(_ context.Context, key datastore.Key, value []byte) error {
	b.rows = append(b.rows, newRow(key, value))
	return nil
}

func (b *batch) Delete(_ context.Context, key datastore.Key) error {
	b.rows = append(b.rows, row{key: key.String()})
	return nil
}

func (b *batch) Commit(context.Context) error {
	return b.store.do(OpWrite, func() {
		for _, r := range b.rows {
			if r.isDeletion() {
				b.store.live.Delete(r)
			} else {
				b.store.live.ReplaceOrInsert(r)
			}
		}
	})
}
