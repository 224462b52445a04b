// Package pebbledb is a go-datastore on Pebble that reports every fault of the disk as an error.
//
// On its own, Pebble treats damage near the end of its log or its manifest as a torn write, and silently drops the
// rest. It ends the process when it finds a damaged table or cannot write its log. In this package, [Open] first checks
// those files, with the help of sync marks that record how much of each was durable (marks.go). Any later fault stops
// the [Store]: nothing more reaches the disk, and every call fails with the cause (fs.go, health.go). [Salvage] reads
// what is left of a damaged database.
package pebbledb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
)

var errClosed = errors.New("the database is closed")

// A Volume is the file system that holds a database.
type Volume interface {
	// CheckWrite returns an error if there is not enough space for a write of the given size.
	CheckWrite(bytes int) error
	// CheckSync returns an error if there is not even enough space to sync the writes that were already accepted.
	CheckSync() error
	// IsFull reports whether err is a refusal for lack of space.
	IsFull(err error) bool
	Close() error
}

// A Store is an open database. Its keys are ordered, and its batches are atomic.
type Store struct {
	volume Volume
	health *health
	files  *guardedFS
	lock   *pebble.Lock
	db     *pebble.DB

	// stuckSyncs counts the syncs that are still waiting for space, though their callers have been given an error.
	stuckSyncs atomic.Int32
	// cursors holds the queries that are open, as keys of type *cursor.
	cursors sync.Map

	mu     sync.RWMutex // Close takes it for writing, and every other call for reading.
	closed bool
}

// Open opens or creates the database in an existing folder. If it succeeds, the store owns volume and will close it.
// If the database is damaged, the error is a [*DamageError].
func Open(path string, volume Volume) (*Store, error) { return open(vfs.Default, path, volume) }

func open(base vfs.FS, path string, volume Volume) (*Store, error) {
	if err := volume.CheckWrite(0); err != nil {
		return nil, err
	}

	lock, err := pebble.LockDirectory(path, base)
	if err != nil {
		return nil, err
	}

	s := &Store{volume: volume, health: newHealth(path), lock: lock}
	if err := s.start(base, path); err != nil {
		return nil, errors.Join(err, lock.Close())
	}

	return s, nil
}

// start checks the files, and has Pebble open them.
func (s *Store) start(base vfs.FS, path string) error {
	marks, err := inspect(path)
	if err != nil {
		return err
	}
	s.files = &guardedFS{FS: base, health: s.health, marks: marks, isFull: s.volume.IsFull}

	err = s.guard(func() (err error) {
		s.db, err = pebble.Open(path, s.options())
		return s.health.noteReadError(err)
	})
	if err != nil {
		if s.db != nil {
			_ = s.db.Close() // The store has stopped, so this only frees memory and descriptors.
		}
		marks.close()
		return err
	}

	s.files.mayWait.Store(true)
	return nil
}

// baseOptions returns the Pebble options that do not depend on a particular store.
func baseOptions() *pebble.Options {
	options := &pebble.Options{
		// This format includes FormatWALSyncChunks, and adds a checksum to each table's footer.
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          16 << 20,
		MemTableSize:       4 << 20,
		// Fewer levels and larger compactions than the default make a million files' rows be rewritten less often.
		L0CompactionThreshold: 8,
		L0StopWritesThreshold: 32,
		LBaseMaxBytes:         256 << 20,
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	return options
}

// options returns the Pebble options that connect Pebble to this store's file system, lock and health.
func (s *Store) options() *pebble.Options {
	options := baseOptions()
	options.FS = s.files
	options.Lock = s.lock
	options.Logger = s.health
	options.EventListener = &pebble.EventListener{
		DataCorruption:  s.health.noteCorruption,
		BackgroundError: s.health.noteBackgroundError,
		FlushEnd: func(info pebble.FlushInfo) {
			if info.Err == nil && s.Err() == nil {
				s.files.marks.forgetOlderLogs()
			}
		},
	}
	return options
}

// Stopped returns a channel that is closed when a fault has stopped the store.
func (s *Store) Stopped() <-chan struct{} { return s.health.stopped }

// Err returns the fault that has stopped the store, or nil.
func (s *Store) Err() error { return s.health.err() }

// guard runs a function that calls Pebble, unless the store is closed or has stopped. If the store stops during the
// call, guard returns that fault, because the call's own result can no longer be trusted.
func (s *Store) guard(call func() error) (err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	if s.closed {
		return errClosed
	}
	if err := s.Err(); err != nil {
		return err
	}

	defer func() {
		// Pebble panics on some bytes that no checksum covers, such as the footers of tables in older formats.
		if cause := recover(); cause != nil {
			s.health.stopDamaged("", fmt.Errorf("%v", cause))
		}
		if fault := s.Err(); fault != nil {
			err = fault
		}
	}()
	return call()
}

// Get implements [datastore.Read].
func (s *Store) Get(_ context.Context, key datastore.Key) (value []byte, err error) {
	err = s.guard(func() error {
		borrowed, closer, err := s.db.Get(key.Bytes())
		if errors.Is(err, pebble.ErrNotFound) {
			return datastore.ErrNotFound
		}
		if err != nil {
			return s.health.noteReadError(err)
		}

		value = bytes.Clone(borrowed)
		return s.health.noteReadError(closer.Close())
	})
	return value, err
}

// Has implements [datastore.Read].
func (s *Store) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, s, key)
}

// GetSize implements [datastore.Read].
func (s *Store) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, s, key)
}

// Put implements [datastore.Write].
func (s *Store) Put(_ context.Context, key datastore.Key, value []byte) error {
	return s.write(len(value), func() error { return s.db.Set(key.Bytes(), value, pebble.NoSync) })
}

// Delete implements [datastore.Write].
func (s *Store) Delete(_ context.Context, key datastore.Key) error {
	return s.write(0, func() error { return s.db.Delete(key.Bytes(), pebble.NoSync) })
}

// write runs a commit of size bytes, unless the disk is known to be full.
func (s *Store) write(size int, commit func() error) error {
	return s.guard(func() error {
		if err := s.files.fullDiskError(); err != nil {
			return err
		}
		if err := s.volume.CheckWrite(size); err != nil {
			return err
		}

		s.files.commits.Add(1)
		defer s.files.commits.Add(-1)
		return commit()
	})
}

// Sync makes all earlier writes durable. On a full disk it fails, and the writes become durable once there is space.
func (s *Store) Sync(context.Context, datastore.Key) error {
	if err := s.files.fullDiskError(); err != nil && s.stuckSyncs.Load() > 0 {
		return err
	}

	// Pebble's sync cannot be cancelled, so it runs in its own goroutine, which may outlive this call.
	var result error
	done := make(chan struct{})
	go func() {
		defer close(done)
		result = s.guard(s.syncLog)
	}()

	ticker := time.NewTicker(5 * spacePollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return result
		case <-ticker.C:
		}

		if err := s.files.fullDiskError(); err != nil {
			s.stuckSyncs.Add(1)
			go func() {
				<-done
				s.stuckSyncs.Add(-1)
			}()
			return err
		}
	}
}

// syncLog syncs the write-ahead log, by appending an empty record with a sync.
func (s *Store) syncLog() error {
	if err := s.volume.CheckSync(); err != nil {
		return err
	}
	return s.db.LogData(nil, pebble.Sync)
}

// Batch implements [datastore.Batching].
func (s *Store) Batch(context.Context) (datastore.Batch, error) {
	b := &batch{store: s}
	err := s.guard(func() error {
		b.writes = s.db.NewBatch()
		return nil
	})
	return b, err
}

// A batch gathers writes that reach the database together or not at all. It can be committed only once.
type batch struct {
	store  *Store
	writes *pebble.Batch
}

func (b *batch) Put(_ context.Context, key datastore.Key, value []byte) error {
	return b.writes.Set(key.Bytes(), value, nil)
}

func (b *batch) Delete(_ context.Context, key datastore.Key) error {
	return b.writes.Delete(key.Bytes(), nil)
}

func (b *batch) Commit(context.Context) error {
	return b.store.write(b.writes.Len(), func() error {
		if err := b.writes.Commit(pebble.NoSync); err != nil {
			return err
		}
		return b.writes.Close()
	})
}

// Close closes the store. It returns the fault that had stopped the store, if any.
func (s *Store) Close() error {
	fault := s.Err()
	s.files.mayWait.Store(false)

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true

	for open := range s.cursors.Range {
		open.(*cursor).release()
	}

	// Flushing only makes the next start quicker, since the log has everything.
	flushed := s.Err() == nil && s.volume.CheckWrite(0) == nil && s.db.Flush() == nil
	err := s.db.Close()
	if flushed && s.Err() == nil {
		s.files.marks.forgetAllLogs()
	}
	s.files.marks.close()

	// Everything that was synced is safe, so a disk that fills up during Close is not a failure.
	if fault == nil && !s.volume.IsFull(s.Err()) {
		fault = s.Err()
	}
	if s.Err() != nil {
		err = fault
	}
	return errors.Join(err, s.lock.Close(), s.volume.Close())
}
