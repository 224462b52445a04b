// Package kv provides typed tables and transactions on top of a go-datastore.
//
// A node has one [DB]. Each package declares its own tables as [Table] values, which pair a name with the Go type of
// the rows; rows are stored as CBOR. A key can contain slashes, and the part before a slash is called a folder: scans
// and bulk removals work on one folder.
//
// Reads do not wait for transactions. Writes are collected in a [Tx] and applied atomically, one transaction at a time.
// [DB.Update] does not wait for the disk, and [DB.Commit] does.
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

// meta holds the database's format version.
var meta = Table[int]("meta")

// ErrClosed is returned by a scan that Close cut short.
var ErrClosed = errors.New("the database is closed")

// ErrUnsynced is the cause when a change has been made, and can be read, but might not survive a power cut.
var ErrUnsynced = errors.New("the database cannot be synced")

// Applied reports whether a [DB.Commit] that returned err has made its change, whether or not the change is durable.
func Applied(err error) bool { return err == nil || errors.Is(err, ErrUnsynced) }

// A DB is a node's database. Its store must order keys bytewise and commit batches atomically.
type DB struct {
	// Failed is notified whenever a read, a write or a sync of the store fails.
	Failed wake.Signal

	lastReadError atomic.Pointer[error]
	store         datastore.Batching
	mirror        Mirror // nil if there is none
	// writer is the lock that transactions hold. It is a channel because a goroutine that waits for a sync.Mutex would
	// keep the virtual clock of a simulation from advancing.
	writer chan struct{}
	closed atomic.Bool
}

// Open takes ownership of store. It refuses a store that a newer release wrote, and raises an older store's format, so
// that older releases refuse that store from then on.
func Open(store datastore.Batching) (*DB, error) {
	db := &DB{Failed: wake.New(), store: store, writer: make(chan struct{}, 1)}
	if err := db.checkFormat(); err != nil {
		_ = store.Close() // It would only repeat the failure.
		return nil, err
	}
	return db, nil
}

// checkFormat refuses a newer format, and writes the current format to a new or older database.
func (db *DB) checkFormat() error {
	version, found, err := meta.Get(db, "format")
	switch {
	case err != nil:
		return err
	case !found, version < format:
		return meta.Save(db, "format", format)
	case version > format:
		return errkind.Newer("the database", version, format)
	}
	return nil
}

// IsEmpty reports whether the database has no rows apart from its format version.
func (db *DB) IsEmpty() (bool, error) {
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

// Namespace returns a namespace of the store, in which a library that needs a go-datastore can keep its own data.
func (db *DB) Namespace(name string) datastore.Batching {
	return namespace.Wrap(db.store, datastore.NewKey(name))
}

// Update runs change as a transaction, while no other transaction runs. If change returns nil, Update applies all its
// writes atomically; otherwise it applies none. The writes survive a power cut only after [DB.Sync].
func (db *DB) Update(change func(*Tx) error) error {
	db.writer <- struct{}{}
	defer func() { <-db.writer }()

	tx := &Tx{db: db, writes: map[string][]byte{}}
	if err := change(tx); err != nil {
		return err
	}

	err := tx.commitAndMirror()
	if err != nil {
		db.Failed.Notify()
	}
	return err
}

// Commit is like [DB.Update], but also makes the writes durable before it returns.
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
		db.Failed.Notify()
		return fmt.Errorf("%w: %w", ErrUnsynced, err)
	}
	return nil
}

// WatchReadErrors returns a function that reports an error if any read has failed since WatchReadErrors was called.
//
// Many lookups treat a failed read as a missing row, which is usually the safe choice. Work that is about to claim that
// it has missed nothing must use this function to rule that out.
func (db *DB) WatchReadErrors() func() error {
	before := db.lastReadError.Load()
	return func() error {
		if latest := db.lastReadError.Load(); latest != before {
			return fmt.Errorf("the database cannot be read: %w", *latest)
		}
		return nil
	}
}

// noteRead records a failed read for WatchReadErrors and Failed. It returns err, which may be nil.
func (db *DB) noteRead(err error) error {
	if err != nil {
		db.lastReadError.Store(new(err))
		db.Failed.Notify()
	}
	return err
}

// read returns the encoded value at a full key, or nil if there is none.
func (db *DB) read(key string) ([]byte, error) {
	value, err := db.store.Get(context.Background(), datastore.RawKey(key))
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	}
	return value, db.noteRead(err)
}

// A Tx collects the writes of one transaction. [Table.Get] on the Tx sees those writes, but scans do not.
type Tx struct {
	db     *DB
	writes map[string][]byte // by full key; a nil value deletes the row
	order  []string          // the keys of writes, in the order of their first write
}

func (tx *Tx) read(key string) ([]byte, error) {
	if value, ok := tx.writes[key]; ok {
		return value, nil
	}
	return tx.db.read(key)
}

func (tx *Tx) write(key string, value []byte) {
	if _, ok := tx.writes[key]; !ok {
		tx.order = append(tx.order, key) // keys often come sorted, and the store inserts sorted keys fastest
	}
	tx.writes[key] = value
}

// commit applies the transaction's writes to the store as one batch.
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

// key returns the full key under which the store holds a row.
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

// Raw returns the same table with undecoded values, so that tables of different types can be handled alike.
func (t Table[V]) Raw() Table[Raw] { return Table[Raw](t) }

// Clear removes the rows of a folder. It does not remove new rows that the same transaction has written.
func (t Table[V]) Clear(tx *Tx, folder string) error {
	_, err := t.ClearSome(tx, folder, math.MaxInt)
	return err
}

// ClearSome is like [Table.Clear], but removes at most limit rows. It reports whether more rows remain.
func (t Table[V]) ClearSome(tx *Tx, folder string, limit int) (more bool, _ error) {
	removed := 0
	for row, err := range t.Scan(tx.db, folder) {
		if err != nil {
			return false, err
		}
		if removed >= limit {
			return true, nil
		}
		t.Delete(tx, folder+"/"+row.Key)
		removed++
	}
	return false, nil
}

// Save sets one value durably.
func (t Table[V]) Save(db *DB, key string, value V) error {
	return db.Commit(func(tx *Tx) error {
		t.Put(tx, key, value)
		return nil
	})
}

// A Row is one result of a scan. Its Key is relative to the folder that was scanned.
type Row[V any] struct {
	Key   string
	Value V
}

// Scan yields the rows of a folder, at any depth, in key order. The folder must be a clean path, or "" for the whole
// table. The scan ends after the first error.
func (t Table[V]) Scan(db *DB, folder string) iter.Seq2[Row[V], error] {
	prefix := strings.TrimSuffix(t.key(folder), "/")
	return func(yield func(Row[V], error) bool) {
		results, err := db.store.Query(context.Background(), query.Query{Prefix: prefix})
		if err != nil {
			yield(Row[V]{}, db.noteRead(err))
			return
		}
		defer results.Close()

		for {
			result, ok := results.NextSync()
			if !ok {
				break
			}

			var row Row[V]
			err := db.noteRead(result.Error)
			if err == nil {
				row.Key = result.Key[len(prefix)+1:]
				row.Value, err = t.decode(row.Key, result.Value)
			}
			if !yield(row, err) || err != nil {
				return
			}
		}

		// Closing a store can end its queries without an error, which must not be mistaken for the end of the table.
		if db.closed.Load() {
			yield(Row[V]{}, ErrClosed)
		}
	}
}

// Values is like [Table.Scan], but yields only the values.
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

// Collect reads a whole scan into a slice. Use it before slow work on the rows, because an open scan keeps the store
// from freeing disk space.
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
