package posix

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"runtime"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

const lockName = "lock"

// A Folder is the [pool.Receiver] of a replica in a storage root, or of a plain copy.
//
// Unfinished files wait in a hidden folder inside it, under names made from their path and hash.
// They are the only state: after a crash, hashing them shows which chunks are still needed.
type Folder struct {
	path       string
	dir, stage disk.Dir
	stageName  string
	lock       io.Closer
	fresh      bool // it was empty, so there is nothing to look for
	resumed    bool // the stage was not
	placer     *placer
	aside      asideDir
	perms      Perms

	mu   sync.Mutex
	room int64 // may be written before the free space is looked at again
}

// OpenFolder opens or creates a destination. Outcomes go to report in batches, one call at a
// time; an error from it stops the work.
func OpenFolder(d disk.Disk, path, dataset string, report func([]pool.Outcome) error) (*Folder, error) {
	f := &Folder{path: path, stageName: stageOf(dataset)}
	var err error
	if f.dir, err = d.Make(path, 0o777); err != nil {
		return nil, f.blame(err)
	}
	if err := f.openStage(); err != nil {
		_ = f.dir.Close()
		if errors.Is(err, disk.ErrLocked) {
			return nil, fmt.Errorf("%s is %w, which is writing %s there", path, disk.ErrLocked, dataset)
		}
		return nil, f.blame(err)
	}
	f.fresh, f.resumed = holdsOnly(f.dir, f.stageName), !holdsOnly(f.stage, lockName)
	f.placer = startPlacer(f, report)
	return f, nil
}

func stageOf(dataset string) string {
	return manifest.Reserved + "-" + chunk.Sum([]byte(dataset)).String()[:8]
}

func (f *Folder) openStage() (err error) {
	if info, err := f.dir.Lstat(f.stageName); err == nil && !info.Mode.IsDir() {
		return fmt.Errorf("%s is in the way, and is not a folder", f.stageName)
	}
	if err := f.dir.MkdirAll(f.stageName, 0o700); err != nil {
		return err
	}
	if f.stage, err = f.dir.Sub(f.stageName); err != nil {
		return err
	}
	if f.lock, err = f.stage.Lock(lockName); err != nil {
		_ = f.stage.Close()
	}
	return err
}

func holdsOnly(dir disk.Dir, name string) bool {
	for entry, err := range dir.List() {
		if err != nil || entry.Name != name {
			return false
		}
	}
	return true
}

// blame makes plain that a failure is the destination's, and no source's.
func (f *Folder) blame(err error) error {
	if errors.Is(err, disk.ErrFull) {
		return fmt.Errorf("cannot write to %s: %w; free some space, and what has arrived is kept", f.path, disk.ErrFull)
	}
	return fmt.Errorf("cannot write to %s: %w", f.path, disk.Cause(err))
}

// Look describes what is at a path already, if anything.
func (f *Folder) Look(path string) (disk.Info, bool, error) {
	if err := Storable(runtime.GOOS, path); f.fresh || err != nil {
		return disk.Info{}, false, err
	}
	info, err := f.dir.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return info, false, nil
	}
	return info, err == nil, disk.Cause(err)
}

// Stamp returns the stamp of a file that has been placed.
func (f *Folder) Stamp(path string) (disk.Stamp, error) {
	info, err := f.dir.Lstat(path)
	return info.Stamp, err
}

// Open implements [pool.Receiver].
func (f *Folder) Open(path string, accept func(disk.Stamp) bool) (disk.File, error) {
	return openIf(f.dir, path, accept)
}

// Adopt accepts an empty folder, or a file that is in place with the right hash.
func (f *Folder) Adopt(item manifest.Item) error { return f.placer.add(placement{Item: item}) }

// MatchMode gives a file that is in place the entry's executable bit.
func (f *Folder) MatchMode(item manifest.Item, found disk.Info) error {
	perm := found.Mode.Perm()
	if (perm&0o100 != 0) == (item.Kind == manifest.Executable) {
		return nil
	}
	if perm &^= 0o111; item.Kind == manifest.Executable {
		perm |= perm & 0o444 >> 2
	}
	return f.dir.Chmod(item.Path, perm)
}

// Peek opens a file for others to read the chunks that have been written, wherever it is by now.
func (f *Folder) Peek(item manifest.Item) (disk.File, error) {
	file, err := openIf(f.stage, stagedName(item), pool.AnyStamp)
	if !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}
	// A file of the user's may have taken the name instead, and is not for sending.
	return openIf(f.dir, item.Path, func(s disk.Stamp) bool {
		return s.Size == item.Size && time.Duration(s.ModTime-item.ModTime).Abs() < 2*time.Second
	})
}

// reserve fails before a write would take the space that the database needs.
func (f *Folder) reserve(bytes int64) error {
	bytes = max(bytes, 4096)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.room < bytes {
		space, err := f.dir.Space()
		if err != nil {
			return err
		}
		if f.room = min(space.ForData(), max(bytes, 32<<20)); f.room < bytes {
			return disk.ErrFull
		}
	}
	f.room -= bytes
	return nil
}

// Flush places the files that are whole, once all writers have closed. No more may follow.
func (f *Folder) Flush() error { return f.placer.finish() }

// Close places the files that are whole, once all writers have closed. Unfinished ones are kept
// for next time, unless there is nothing left to want.
func (f *Folder) Close(nothingLeft bool) error {
	err := f.placer.finish()
	if err == nil && nothingLeft && f.resumed {
		for entry, listErr := range f.stage.List() {
			if listErr == nil && entry.Name != lockName {
				_ = f.stage.Remove(entry.Name) // a leftover of an older version
			}
		}
	}
	// Where the lock can be removed while it is held, nobody else can get it in between.
	empty := holdsOnly(f.stage, lockName)
	held := empty && f.stage.Remove(lockName) != nil
	if err = errors.Join(err, f.lock.Close()); held && runtime.GOOS == "windows" {
		_ = f.stage.Remove(lockName)
	}
	if err = errors.Join(err, f.stage.Close()); empty {
		_ = f.dir.Remove(f.stageName)
	}
	return errors.Join(err, f.dir.Close())
}
