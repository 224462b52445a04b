// Package kv puts typed tables and transactions on a go-datastore.
package kv

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"strings"
	"sync/atomic"

	"github.com/fxamacker/cbor/v2"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	"github.com/ipfs/go-datastore/query"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
)

// format is the version of the layout of all tables together. Format 2 keeps every table of format 1, and adds tables
// and indexes that a release which knows only format 1 would not keep up.
const format = 2

var meta = Table[int]("meta")

// ErrClosed is returned by a scan that Close cut short.
var ErrClosed = errors.New("the database is closed")

// ErrUnsynced is the cause when a change has been made, and can be read, but might not survive a power cut.
var ErrUnsynced = errors.New("the database cannot be synced")

// Applied reports whether a commit that ended with err has made its change.
func Applied(err error) bool { return err == nil || errors.Is(err, ErrUnsynced) }

// A DB is a node's database. Its store must order keys bytewise and commit batches atomically.
type DB struct {
	// Troubled rings when the store has failed.
	Troubled wake.Signal

	misread atomic.Pointer[error] // the latest failure to read
	store   datastore.Batching
	mirror  Mirror        // nil if there is none
	writer  chan struct{} // a lock whose waiters do not stop a virtual clock
	closed  atomic.Bool
}

// Open takes over store, and refuses a store that a newer release wrote. It raises the format of an older store, so
// that older releases refuse that store from then on.
func Open(store datastore.Batching) (*DB, error) {
	db := &DB{Troubled: wake.New(), store: store, writer: make(chan struct{}, 1)}
	version, found, err := meta.Get(db, "format")
	switch {
	case err != nil:
	case !found, version < format:
		err = meta.Save(db, "format", format)
	case version > format:
		err = errkind.Newer("the database", version, format)
	}
	if err != nil {
		_ = store.Close() // It would only repeat the failure.
		return nil, err
	}
	return db, nil
}

// Blank reports whether the database has nothing but its format.
func (db *DB) Blank() (bool, error) {
	entries, err := db.seek("", "/", 2)
	return len(entries) < 2, db.noteRead(err)
}

// Close closes the store.
func (db *DB) Close() error {
	db.closed.Store(true)
	if db.mirror == nil {
		return db.store.Close()
	}
	return errors.Join(db.mirror.Close(), db.store.Close())
}

// Lend returns a part of the store for a library to keep its own data in.
func (db *DB) Lend(name string) datastore.Batching {
	return namespace.Wrap(db.store, datastore.NewKey(name))
}

// Update runs change alone among writers, and applies all of its writes or none. They survive a
// power cut only after Sync.
func (db *DB) Update(change func(*Tx) error) error {
	db.writer <- struct{}{}
	defer func() { <-db.writer }()
	tx := &Tx{db: db, writes: map[string][]byte{}}
	if err := change(tx); err != nil {
		return err
	}
	err := tx.commitAndMirror()
	if err != nil {
		db.Troubled.Notify()
	}
	return err
}

// Commit is Update, then Sync.
func (db *DB) Commit(change func(*Tx) error) error {
	if err := db.Update(change); err != nil {
		return err
	}
	return db.Sync()
}

// Sync makes all earlier updates durable.
func (db *DB) Sync() error {
	err := db.store.Sync(context.Background(), datastore.RawKey("/"))
	if err == nil && db.mirror != nil {
		err = db.mirror.Sync()
	}
	if err != nil {
		db.Troubled.Notify()
		return fmt.Errorf("%w: %w", ErrUnsynced, err)
	}
	return nil
}

// WatchReadErrors returns what gives the error of any read that has failed since. Many lookups take a failure for absence, which
// is the safe side; but work that is about to claim that it has missed nothing must ask.
func (db *DB) WatchReadErrors() func() error {
	before := db.misread.Load()
	return func() error {
		if now := db.misread.Load(); now != before {
			return fmt.Errorf("the database cannot be read: %w", *now)
		}
		return nil
	}
}

func (db *DB) noteRead(err error) error {
	if err != nil {
		db.misread.Store(new(err))
		db.Troubled.Notify()
	}
	return err
}

func (db *DB) read(key string) ([]byte, error) {
	value, err := db.store.Get(context.Background(), datastore.RawKey(key))
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	}
	return value, db.noteRead(err)
}

// A Tx collects the writes of one update. Get sees them; Scan does not.
type Tx struct {
	db     *DB
	writes map[string][]byte // nil deletes
	order  []string
}

func (tx *Tx) read(key string) ([]byte, error) {
	if value, ok := tx.writes[key]; ok {
		return value, nil
	}
	return tx.db.read(key)
}

func (tx *Tx) write(key string, value []byte) {
	if _, ok := tx.writes[key]; !ok {
		tx.order = append(tx.order, key) // often sorted already, which the store inserts fastest
	}
	tx.writes[key] = value
}

func (tx *Tx) commit() error {
	if len(tx.order) == 0 {
		return nil
	}
	ctx := context.Background()
	batch, err := tx.db.store.Batch(ctx)
	if err != nil {
		return err
	}
	for _, key := range tx.order {
		if value := tx.writes[key]; value == nil {
			err = batch.Delete(ctx, datastore.RawKey(key))
		} else {
			err = batch.Put(ctx, datastore.RawKey(key), value)
		}
		if err != nil {
			return err
		}
	}
	return batch.Commit(ctx)
}

// A Reader is a DB or a Tx.
type Reader interface {
	read(key string) ([]byte, error)
}

// A Table is a named set of values of one type. A key may hold any bytes, but must not be empty
// or end in a slash.
type Table[V any] string

func (t Table[V]) key(key string) string { return "/" + string(t) + "/" + key }

// Get returns the value at key, or the zero value and false.
func (t Table[V]) Get(r Reader, key string) (value V, found bool, err error) {
	data, err := r.read(t.key(key))
	if err != nil || data == nil {
		return value, false, err
	}
	value, err = t.decode(key, data)
	return value, err == nil, err
}

// Put sets the value at key.
func (t Table[V]) Put(tx *Tx, key string, value V) { tx.write(t.key(key), wire.Encode(value)) }

// Delete removes key.
func (t Table[V]) Delete(tx *Tx, key string) { tx.write(t.key(key), nil) }

// Raw is a value that is not decoded.
type Raw = cbor.RawMessage

// Raw returns the same table, for work on its keys.
func (t Table[V]) Raw() Table[Raw] { return Table[Raw](t) }

// Clear removes the rows of a folder that were there before the transaction.
func (t Table[V]) Clear(tx *Tx, folder string) error {
	_, err := t.ClearSome(tx, folder, math.MaxInt)
	return err
}

// ClearSome is Clear for up to so many rows, and reports whether it has left any.
func (t Table[V]) ClearSome(tx *Tx, folder string, limit int) (more bool, _ error) {
	for row, err := range t.Scan(tx.db, folder) {
		limit--
		if err != nil || limit < 0 {
			return err == nil, err
		}
		t.Delete(tx, folder+"/"+row.Key)
	}
	return false, nil
}

// Save sets one value durably.
func (t Table[V]) Save(db *DB, key string, value V) error {
	return db.Commit(func(tx *Tx) error { t.Put(tx, key, value); return nil })
}

// A Row is a value with what remains of its key after the scanned folder.
type Row[V any] struct {
	Key   string
	Value V
}

// Scan yields, in key order, the rows whose keys start with folder and a slash; all rows if folder
// is empty. The folder must be a clean path.
func (t Table[V]) Scan(db *DB, folder string) iter.Seq2[Row[V], error] {
	prefix := strings.TrimSuffix(t.key(folder), "/")
	return func(yield func(Row[V], error) bool) {
		results, err := db.store.Query(context.Background(), query.Query{Prefix: prefix})
		if err != nil {
			yield(Row[V]{}, db.noteRead(err))
			return
		}
		defer results.Close()
		for result, ok := results.NextSync(); ok; result, ok = results.NextSync() {
			row, err := Row[V]{}, db.noteRead(result.Error)
			if err == nil {
				row.Key = result.Key[len(prefix)+1:]
				row.Value, err = t.decode(row.Key, result.Value)
			}
			if !yield(row, err) || err != nil {
				return
			}
		}
		// Closing the store ends its queries silently, which must not read as the end of the table.
		if db.closed.Load() {
			yield(Row[V]{}, ErrClosed)
		}
	}
}

// Values is Scan without the keys.
func (t Table[V]) Values(db *DB, folder string) iter.Seq2[V, error] {
	return func(yield func(V, error) bool) {
		for row, err := range t.Scan(db, folder) {
			if !yield(row.Value, err) {
				return
			}
		}
	}
}

// All returns the values of a table or folder that is known to be small.
func (t Table[V]) All(db *DB, folder string) ([]V, error) { return Collect(t.Values(db, folder)) }

// Collect finishes a scan at once. One that stays open keeps the store from freeing space.
func Collect[V any](values iter.Seq2[V, error]) (all []V, _ error) {
	for value, err := range values {
		if err != nil {
			return nil, err
		}
		all = append(all, value)
	}
	return all, nil
}

// Any reports whether a scan yields a row. It reads only the first.
func Any[V any](values iter.Seq2[V, error]) (bool, error) {
	for _, err := range values {
		return err == nil, err
	}
	return false, nil
}

func (t Table[V]) decode(key string, data []byte) (V, error) {
	value, err := wire.Decode[V](data)
	if err != nil {
		err = fmt.Errorf("database row %q of table %s is damaged: %w", key, string(t), err)
	}
	return value, err
}
