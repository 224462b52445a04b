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

// lockName is the name of the lock file in a stage.
const lockName = "lock"

// A stage is a hidden folder that holds partial files, each named by a hash of its path and content hash. No progress
// is recorded anywhere else: after a crash, hashing the partial files shows which chunks are still needed.
type stage struct {
	disk.Dir
	// parent is the folder that contains the stage, as a path relative to the destination.
	parent string
	// resumed is set if an earlier receiver left files in the stage.
	resumed bool

	lock io.Closer
	// suffix is empty unless the file system has no locks. In that case it identifies this node, and is appended to the
	// names of partial files, so that two nodes that write at the same time never touch each other's files.
	suffix string

	mu   sync.Mutex
	room int64 // How many bytes may be written before the free space is checked again.
}

// stageName returns the folder name of a dataset's stages.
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

// nameOf returns the name of an entry's partial file in the stage.
func (s *stage) nameOf(item manifest.Item) string {
	return chunk.Sum(append([]byte(item.Path), item.Hash[:]...)).String()[:32] + s.suffix
}

// reserve accounts for a write. It returns [disk.ErrFull] if the write would use the space that is kept free for the
// database.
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

// removeLeftovers removes the partial files that earlier receivers left. Without locks, it removes only this node's
// files.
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

// closeStage unlocks and closes a stage, and removes the stage if it is empty.
func (f *Folder) closeStage(s *stage) (removed bool, _ error) {
	// Remove the lock file while still holding the lock, so that nobody can take it in between. Windows may refuse
	// that; there the file is removed after unlocking.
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

// holdsOnly reports whether a folder has no entry other than name.
func holdsOnly(dir disk.Dir, name string) bool {
	for entry, err := range dir.List() {
		if err != nil || entry.Name != name {
			return false
		}
	}
	return true
}

// processLocks is the set of paths of the stages that this process has open on file systems without locks.
var processLocks sync.Map

// A processLock is a key of processLocks. Closing it releases the lock.
type processLock string

// lockInProcess locks a folder against other receivers in this process. It does not keep other processes out.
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
