package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"runtime"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// These warnings name what a file system lacks and a [Folder] does without.
const (
	warnNoLocks = "the file system has no locks, so ferry cannot tell whether another node is writing there too"
	warnNoTimes = "the file system does not let ferry set the times of files, so they show when they arrived"
	warnNoModes = "the file system has no modes, so ferry cannot keep a restricted dataset from other local users"
)

// A Folder is the [pool.Receiver] of a replica in a storage root, or of a plain copy. Unfinished files wait in a
// [stage] inside it.
type Folder struct {
	disk    disk.Disk
	path    string
	owner   string
	options pool.ReceiveOptions

	dir       disk.Dir
	fresh     bool // it was empty, so there is nothing to look for
	stageName string
	stage     *stage
	inner     innerStages
	placer    *placer
	warned    sync.Map

	perms Perms
	// withheld are the permission bits that new files and folders do not get.
	withheld fs.FileMode

	// Only a replica has the rest. onMount is told of the disks that are mounted inside it.
	aside   asideDir
	onMount func(mountPoint string) error
}

// A Destination is a folder for one dataset's files.
type Destination struct {
	Disk          disk.Disk
	Path, Dataset string
	// Owner is the key of the node that writes.
	Owner string
}

// OpenFolder opens or creates the folder of a plain copy.
func OpenFolder(to Destination, options pool.ReceiveOptions) (*Folder, error) {
	return openFolder(to, options, func(*Folder) error { return nil })
}

// openFolder calls setUp once the folder is locked, and before anything is written.
func openFolder(to Destination, options pool.ReceiveOptions, setUp func(*Folder) error) (*Folder, error) {
	f := &Folder{disk: to.Disk, path: to.Path, owner: to.Owner, options: options, stageName: stageName(to.Dataset)}
	f.inner.byMount = map[string]*stage{}

	var err error
	f.dir, err = to.Disk.Make(to.Path, 0o777)
	if err != nil {
		return nil, f.blame(err)
	}

	f.stage, err = f.openStage(".")
	if err != nil {
		_ = f.dir.Close()
		if errors.Is(err, disk.ErrLocked) {
			return nil, fmt.Errorf("%s is %w, which is writing %s there", to.Path, disk.ErrLocked, to.Dataset)
		}
		return nil, f.blame(err)
	}
	f.fresh = holdsOnly(f.dir, f.stageName)
	f.placer = startPlacer(f, options.Report)

	err = setUp(f)
	if err == nil && options.Restricted {
		err = f.restrict()
	}
	if err != nil {
		_ = f.Close(false)
		return nil, f.blame(err)
	}
	return f, nil
}

// warn passes each warning on once.
func (f *Folder) warn(warning string) {
	if _, repeated := f.warned.LoadOrStore(warning, true); !repeated && f.options.Warn != nil {
		f.options.Warn(warning)
	}
}

// blame makes plain that a failure is the destination's, and no source's.
func (f *Folder) blame(err error) error {
	if disk.IsFull(err) {
		return fmt.Errorf("cannot write to %s: %w; free some space, and what has arrived is kept", f.path, disk.Cause(err))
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

// Stamps implements [pool.Receiver]. It opens each folder only once.
func (f *Folder) Stamps(outcomes []pool.Outcome) []disk.Stamp {
	indexesByFolder := map[string][]int{}
	for i, outcome := range outcomes {
		if outcome.Err == nil {
			folder := path.Dir(outcome.Path)
			indexesByFolder[folder] = append(indexesByFolder[folder], i)
		}
	}

	stamps := make([]disk.Stamp, len(outcomes))
	for folder, indexes := range indexesByFolder {
		dir, err := f.dir.Sub(folder)
		if err != nil {
			for _, i := range indexes {
				outcomes[i].Err = err
			}
			continue
		}

		for _, i := range indexes {
			info, err := dir.Lstat(path.Base(outcomes[i].Path))
			stamps[i] = info.Stamp
			outcomes[i].Err = err
		}
		_ = dir.Close()
	}
	return stamps
}

// Open implements [pool.Receiver].
func (f *Folder) Open(path string, accept func(disk.Stamp) bool) (disk.File, error) {
	return openIf(f.dir, path, accept)
}

// Adopt accepts an empty folder, or a file that is in place with the right hash.
func (f *Folder) Adopt(item manifest.Item) error {
	if f.onMount != nil {
		if _, err := f.mountOf(item.Path); err != nil {
			return f.blame(err)
		}
	}
	return f.placer.add(placement{Item: item})
}

// MatchMode gives a file that is in place the entry's executable bit.
func (f *Folder) MatchMode(item manifest.Item, found disk.Info) error {
	perm := found.Mode.Perm()
	if (perm&0o100 != 0) == (item.Kind == manifest.Executable) {
		return nil
	}
	perm &^= 0o111
	if item.Kind == manifest.Executable {
		perm |= perm & 0o444 >> 2
	}
	return chmod(f.dir, item.Path, perm)
}

// Peek opens a file for others to read the chunks that have been written, wherever it is by now.
func (f *Folder) Peek(item manifest.Item) (disk.File, error) {
	for _, stage := range f.openStages() {
		file, err := openIf(stage, stage.nameOf(item), pool.AnyStamp)
		if !errors.Is(err, fs.ErrNotExist) {
			return file, err
		}
	}

	// A file of the user's may have taken the name instead, and is not for sending.
	return openIf(f.dir, item.Path, func(s disk.Stamp) bool {
		return s.Size == item.Size && time.Duration(s.ModTime-item.ModTime).Abs() < 2*time.Second
	})
}

// Flush places the files that are whole, once all writers have closed. No more may follow.
func (f *Folder) Flush() error { return f.placer.finish() }

// Close places the files that are whole, once all writers have closed. Unfinished ones are kept
// for next time, unless there is nothing left to want.
func (f *Folder) Close(nothingLeft bool) error {
	err := f.placer.finish()
	removeLeftovers := err == nil && nothingLeft

	innerErr := f.closeInnerStages(removeLeftovers)
	if removeLeftovers {
		f.stage.removeLeftovers()
	}
	_, stageErr := f.closeStage(f.stage)
	return errors.Join(err, innerErr, stageErr, f.dir.Close())
}
