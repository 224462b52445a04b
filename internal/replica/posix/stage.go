package posix

import (
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"
	"runtime"
	"strings"
	"sync"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

const lockName = "lock"

// A stage is a hidden folder in which unfinished files wait, under names made from their path and hash. They are the
// only state: after a crash, hashing them shows which chunks are still needed.
type stage struct {
	disk.Dir
	// parent is the folder that the stage lies in, as a path in the destination.
	parent string
	// resumed is set if an earlier writer left something in the stage.
	resumed bool

	lock io.Closer
	// suffix is empty unless the file system has no locks. It then ends the names of this node's files, so that
	// another node that writes here at the same time never touches them.
	suffix string

	mu   sync.Mutex
	room int64 // may be written before the free space is looked at again
}

// stageName returns the name of the hidden folders in which a dataset's unfinished files wait.
func stageName(dataset string) string {
	return manifest.Reserved + "-" + chunk.Sum([]byte(dataset)).String()[:8]
}

// openStage creates or opens the stage in a folder of the destination, and locks it.
func (f *Folder) openStage(parent string) (*stage, error) {
	name := path.Join(parent, f.stageName)
	if info, err := f.dir.Lstat(name); err == nil && !info.Mode.IsDir() {
		return nil, fmt.Errorf("%s is in the way, and is not a folder", name)
	}
	if err := f.dir.MkdirAll(name, 0o700); err != nil {
		return nil, err
	}
	dir, err := f.dir.Sub(name)
	if err != nil {
		return nil, err
	}

	s := &stage{Dir: dir, parent: parent}
	s.lock, err = dir.Lock(lockName)
	if errors.Is(err, disk.ErrNoLocks) {
		f.warn(warnNoLocks)
		s.suffix = "." + chunk.Sum([]byte(f.owner)).String()[:8]
		s.lock, err = lockInProcess(f.disk, filepath.Join(f.path, name))
	}
	if err != nil {
		_ = dir.Close()
		return nil, err
	}

	s.resumed = !holdsOnly(dir, lockName)
	return s, nil
}

// nameOf returns the name under which a file waits.
func (s *stage) nameOf(item manifest.Item) string {
	return chunk.Sum(append([]byte(item.Path), item.Hash[:]...)).String()[:32] + s.suffix
}

// reserve fails before a write would take the space that the database needs.
func (s *stage) reserve(bytes int64) error {
	bytes = max(bytes, 4096)
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.room < bytes {
		space, err := s.Space()
		if err != nil {
			return err
		}
		s.room = min(space.ForData(), max(bytes, 32<<20))
	}
	if s.room < bytes {
		return disk.ErrFull
	}
	s.room -= bytes
	return nil
}

// removeLeftovers removes the unfinished files of earlier versions.
func (s *stage) removeLeftovers() {
	if !s.resumed {
		return
	}
	for entry, err := range s.List() {
		isFile := entry.Name != lockName && !isPointer(entry.Name)
		if err == nil && isFile && strings.HasSuffix(entry.Name, s.suffix) {
			_ = s.Remove(entry.Name)
		}
	}
}

// closeStage unlocks a stage, and removes it if nothing waits in it.
func (f *Folder) closeStage(s *stage) (removed bool, _ error) {
	// Where the lock can be removed while it is held, nobody else can get it in between.
	empty := holdsOnly(s, lockName)
	lockRemains := empty && s.Remove(lockName) != nil
	unlockErr := s.lock.Close()
	if lockRemains && runtime.GOOS == "windows" {
		_ = s.Remove(lockName)
	}

	closeErr := s.Close()
	if empty {
		_ = f.dir.Remove(path.Join(s.parent, f.stageName))
	}
	return empty, errors.Join(unlockErr, closeErr)
}

func holdsOnly(dir disk.Dir, name string) bool {
	for entry, err := range dir.List() {
		if err != nil || entry.Name != name {
			return false
		}
	}
	return true
}

// processLocks has the paths of the stages that this process has open on file systems without locks.
var processLocks sync.Map

type processLock string

// lockInProcess keeps this process's other writers out of a folder.
func lockInProcess(d disk.Disk, folder string) (io.Closer, error) {
	resolved, err := d.Resolve(folder)
	if err != nil {
		return nil, err
	}
	if _, taken := processLocks.LoadOrStore(resolved, true); taken {
		return nil, disk.ErrLocked
	}
	return processLock(resolved), nil
}

func (l processLock) Close() error {
	processLocks.Delete(string(l))
	return nil
}
