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
	// maxCommitWait is how long a lack of room may hold up a commit, which cannot be called off, before the store stops.
	maxCommitWait = 10 * time.Second
)

// A guardedFS is the file system as Pebble sees it. No change to it ever fails, since Pebble would end the process.
//
// A change that finds the disk full waits for room. Any other failure stops the store. From then on changes are
// dropped, so the files stay as a power cut would have left them, and Pebble can still be closed in good order.
type guardedFS struct {
	vfs.FS
	health *health
	marks  *syncMarks
	isFull func(error) bool

	// mayWait is false while the store opens or closes, when nothing may wait for room.
	mayWait atomic.Bool
	// commits counts the commits that are under way.
	commits atomic.Int32
	// waiting counts the changes that wait for room, and refusal is what the latest of them was told.
	waiting atomic.Int32
	lastFullError atomic.Pointer[error]
}

// fullDiskError returns an error while some change waits for room.
func (g *guardedFS) fullDiskError() error {
	if g.waiting.Load() == 0 {
		return nil
	}
	return *g.lastFullError.Load()
}

// change runs an operation that is safe to repeat, until it succeeds or the store stops. It reports whether it succeeded.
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

// changeOnce is change for an operation that must not be repeated. After a failed sync, for one, the system has
// forgotten which pages it did not write, and a second sync would succeed without them.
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

func (g *guardedFS) describe(err error) error {
	if code, fromSystem := errors.AsType[syscall.Errno](err); fromSystem {
		err = code
	}

	remedy := "see to that disk"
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
	marked bool // Its syncs are noted in the sync marks.

	mu      sync.Mutex
	written mark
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
