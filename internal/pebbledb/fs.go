package pebbledb

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// spacePollInterval is how often a write that has found the disk full is tried again.
	spacePollInterval = 200 * time.Millisecond
	// maxCommitWait is how long a full disk may block a commit before the store stops. A commit cannot be cancelled.
	maxCommitWait = 10 * time.Second
)

// A guardedFS is the file system that Pebble is given. It never returns an error from a write, because Pebble would
// then end the process.
//
// A write that finds the disk full waits for space. Any other failure stops the store. From then on writes are
// dropped, so the files stay as a power cut would have left them, and Pebble can still be closed cleanly.
type guardedFS struct {
	vfs.FS
	health *health
	marks  *syncMarks
	isFull func(error) bool

	// mayWait is false while the store opens or closes, when writes must not wait for space.
	mayWait atomic.Bool
	// commits counts the commits that are under way.
	commits atomic.Int32
	// waiting counts the writes that are waiting for space.
	waiting atomic.Int32
	// lastFullError is the error that made the most recent of those writes wait.
	lastFullError atomic.Pointer[error]
}

// fullDiskError returns an error while any write is waiting for space, and otherwise nil.
func (g *guardedFS) fullDiskError() error {
	if g.waiting.Load() == 0 {
		return nil
	}
	return *g.lastFullError.Load()
}

// change runs a write operation that is safe to repeat, and reports whether it succeeded. On a full disk it retries.
// Any other failure stops the store, after which change no longer runs operations.
func (g *guardedFS) change(operation func() error) bool {
	if g.health.err() != nil {
		return false
	}

	err := operation()
	if g.isFull(err) {
		err = g.waitForSpace(err, operation)
	}
	if err != nil {
		g.health.stop(g.describe(err))
	}
	return err == nil
}

// changeOnce is like change, but never retries. Some operations must not be repeated: after a failed sync, the kernel
// has forgotten which pages it did not write, so a second sync would succeed without them.
func (g *guardedFS) changeOnce(operation func() error) bool {
	if g.health.err() != nil {
		return false
	}

	err := operation()
	if err != nil {
		g.health.stop(g.describe(err))
	}
	return err == nil
}

// waitForSpace retries an operation that failed with err, for as long as the disk stays full. It gives up if the store
// stops or closes, or if a commit has been blocked for maxCommitWait.
func (g *guardedFS) waitForSpace(err error, operation func() error) error {
	g.lastFullError.Store(new(g.describe(err)))
	g.waiting.Add(1)
	defer g.waiting.Add(-1)

	var commitWait time.Duration
	for g.isFull(err) && g.mayWait.Load() && commitWait < maxCommitWait {
		time.Sleep(spacePollInterval)
		if g.health.err() != nil {
			break
		}

		if g.commits.Load() > 0 {
			commitWait += spacePollInterval
		} else {
			commitWait = 0
		}
		err = operation()
	}
	return err
}

// describe turns a failed write into an error for the user, with the database's path and a remedy.
func (g *guardedFS) describe(err error) error {
	if code, fromSystem := errors.AsType[syscall.Errno](err); fromSystem {
		err = code
	}

	remedy := "check that disk"
	if g.isFull(err) {
		remedy = "free some space there"
	}
	return fmt.Errorf("write the database in %s: %w; %s", g.health.path, err, remedy)
}

// Create implements [vfs.FS].
func (g *guardedFS) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.openForWriting(path, func() (vfs.File, error) { return g.FS.Create(path, category) })
}

// ReuseForWrite implements [vfs.FS]. Pebble uses it to write a new log over one that is no longer needed.
func (g *guardedFS) ReuseForWrite(oldPath, path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	g.change(func() error { return g.marks.beforeRemoving(filepath.Base(oldPath)) })
	g.change(func() error { return g.FS.Rename(oldPath, path) })
	return g.openForWriting(path, func() (vfs.File, error) { return g.OpenReadWrite(path, category) })
}

// openForWriting calls open, and guards the file. If the store has stopped, it returns a file in memory instead, so
// that Pebble's writes never reach the disk.
func (g *guardedFS) openForWriting(path string, open func() (vfs.File, error)) (vfs.File, error) {
	file := &guardedFile{fs: g, name: filepath.Base(path)}
	file.marked = needsMark(file.name)

	opened := g.change(func() (err error) {
		file.File, err = open()
		return err
	})
	if !opened {
		return vfs.NewMem().Create("dropped", vfs.WriteCategoryUnspecified)
	}

	if file.marked {
		g.marks.noteCreated(file.name)
	}
	return file, nil
}

// OpenDir implements [vfs.FS]. Pebble opens a folder in order to sync it.
func (g *guardedFS) OpenDir(path string) (vfs.File, error) {
	dir, err := g.FS.OpenDir(path)
	if err != nil {
		return nil, err
	}
	return &guardedFile{File: dir, fs: g}, nil
}

// Rename implements [vfs.FS].
func (g *guardedFS) Rename(oldPath, path string) error {
	g.change(func() error { return g.FS.Rename(oldPath, path) })
	return nil
}

// Remove implements [vfs.FS].
func (g *guardedFS) Remove(path string) error {
	g.change(func() error { return g.marks.beforeRemoving(filepath.Base(path)) })
	g.change(func() error {
		if err := g.FS.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
	return nil
}

// A guardedFile is a file that Pebble writes from start to end, or a folder.
type guardedFile struct {
	vfs.File
	fs     *guardedFS
	name   string
	marked bool // whether the file's syncs are recorded in the sync marks

	mu      sync.Mutex
	written mark // the length and checksum of everything written so far, if marked is set
}

// Write implements [vfs.File].
func (f *guardedFile) Write(data []byte) (int, error) {
	rest := data
	f.fs.change(func() error {
		n, err := f.File.Write(rest)
		rest = rest[n:]
		return err
	})

	if f.marked {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.written.Length += int64(len(data))
		f.written.Checksum = crc32.Update(f.written.Checksum, castagnoli, data)
	}
	return len(data), nil
}

// Sync implements [vfs.File].
func (f *guardedFile) Sync() error { return f.sync(f.File.Sync) }

// SyncData implements [vfs.File].
func (f *guardedFile) SyncData() error { return f.sync(f.File.SyncData) }

// sync runs a sync call, and then records in the sync marks how much of the file is durable.
func (f *guardedFile) sync(call func() error) error {
	f.mu.Lock()
	written := f.written
	f.mu.Unlock()

	if f.fs.changeOnce(call) && f.marked {
		f.fs.marks.noteSynced(f.name, written)
	}
	return nil
}

// SyncTo implements [vfs.File].
func (f *guardedFile) SyncTo(length int64) (fullSync bool, _ error) {
	f.fs.changeOnce(func() (err error) {
		fullSync, err = f.File.SyncTo(length)
		return err
	})
	return fullSync, nil
}

// Close implements [vfs.File]. A network file system may report a failed write only now.
func (f *guardedFile) Close() error {
	if err := f.File.Close(); err != nil {
		f.fs.health.stop(f.fs.describe(err))
	}
	return nil
}
