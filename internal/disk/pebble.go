package disk

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	pebbleds "github.com/ipfs/go-ds-pebble"
)

var errDatabaseClosed = errors.New("the database is closed")

// Datastore implements [Disk].
func (d OS) Datastore(path string) (datastore.Batching, error) {
	dir, err := d.Make(path, 0o700)
	if err != nil {
		return nil, err
	}
	db := &database{dir: dir, path: path}
	if err = db.checkRoom(0); err == nil {
		// With fewer levels and larger compactions than by default, the rows of a million files are rewritten less often.
		options := &pebble.Options{CacheSize: 16 << 20, MemTableSize: 4 << 20, L0CompactionThreshold: 8, L0StopWritesThreshold: 32, LBaseMaxBytes: 256 << 20}
		options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
		db.Batching, err = pebbleds.NewDatastore(path, pebbleds.WithPebbleOpts(options))
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return db, nil
}

// database turns into errors the two things that make Pebble end the process: a use after Close,
// and a log write that finds the disk full.
type database struct {
	datastore.Batching
	dir  Dir
	path string

	mu     sync.RWMutex
	closed bool
}

func (db *database) checkRoom(bytes int) error {
	space, err := db.dir.Space()
	if err == nil && (space.forDatabase() < 2*int64(bytes) || space.Free < 64<<10) {
		err = fmt.Errorf("write the database in %s: %w; free some space there", db.path, ErrFull)
	}
	return err
}

func (db *database) use(op func() error) error {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if db.closed {
		return errDatabaseClosed
	}
	return op()
}

func (db *database) write(bytes int, op func() error) error {
	return db.use(func() error {
		if err := db.checkRoom(bytes); err != nil {
			return err
		}
		return op()
	})
}

func (db *database) Get(ctx context.Context, key datastore.Key) (value []byte, err error) {
	err = db.use(func() error { value, err = db.Batching.Get(ctx, key); return err })
	return value, err
}

func (db *database) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, db, key)
}

func (db *database) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, db, key)
}

func (db *database) Query(ctx context.Context, q query.Query) (results query.Results, err error) {
	err = db.use(func() error { results, err = db.Batching.Query(ctx, q); return err })
	return results, err
}

// Range returns up to limit entries, from the first key that is not before from up to those before to.
func (db *database) Range(from, to string, limit int) (entries []query.Entry, _ error) {
	err := db.use(func() error {
		rows, err := db.Batching.(*pebbleds.Datastore).DB.NewIter(&pebble.IterOptions{LowerBound: []byte(min(from, to)), UpperBound: []byte(to)})
		if err != nil {
			return err
		}
		for more := rows.First(); more && len(entries) < limit; more = rows.Next() {
			entries = append(entries, query.Entry{Key: string(rows.Key()), Value: slices.Clone(rows.Value())})
		}
		return rows.Close()
	})
	return entries, err
}

func (db *database) Put(ctx context.Context, key datastore.Key, value []byte) error {
	return db.write(len(value), func() error { return db.Batching.Put(ctx, key, value) })
}

func (db *database) Delete(ctx context.Context, key datastore.Key) error {
	return db.write(0, func() error { return db.Batching.Delete(ctx, key) })
}

func (db *database) Sync(ctx context.Context, prefix datastore.Key) error {
	// Its room was kept when the changes were let in, and to refuse now would leave them half made.
	return db.write(-databaseReserve/4, func() error { return db.Batching.Sync(ctx, prefix) })
}

func (db *database) Batch(ctx context.Context) (datastore.Batch, error) {
	b := &batch{db: db}
	return b, db.use(func() (err error) { b.Batch, err = db.Batching.Batch(ctx); return err })
}

func (db *database) Close() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closed {
		return nil
	}
	db.closed = true
	defer db.dir.Close()
	if db.checkRoom(0) != nil {
		// The wrapper's Close flushes, which waits for space for ever. The log already has it all.
		return db.Batching.(*pebbleds.Datastore).DB.Close()
	}
	return db.Batching.Close()
}

type batch struct {
	datastore.Batch
	db    *database
	bytes int
}

func (b *batch) Put(ctx context.Context, key datastore.Key, value []byte) error {
	b.bytes += len(key.String()) + len(value)
	return b.Batch.Put(ctx, key, value)
}

func (b *batch) Commit(ctx context.Context) error {
	return b.db.write(b.bytes, func() error { return b.Batch.Commit(ctx) })
}
