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

// These warnings each name a feature that a file system lacks, and that a [Folder] can work without.
const (
	warnNoLocks = "the file system has no locks, so ferry cannot tell whether another node is writing there too"
	warnNoTimes = "the file system does not let ferry set the times of files, so they show when they arrived"
	warnNoModes = "the file system has no modes, so ferry cannot keep a restricted dataset from other local users"
)

// A Folder is the [pool.Receiver] for a folder on a disk. The folder is either a replica in a storage root, or a plain
// copy that a user has asked for. Partial files are kept in a [stage] inside the folder.
type Folder struct {
	disk    disk.Disk
	path    string
	owner   string // The key of the node that writes.
	options pool.ReceiveOptions

	dir       disk.Dir
	wasEmpty  bool // The folder was empty when opened, so it has no existing files or mounts to look for.
	stageName string
	stage     *stage // The main stage, at the top of the folder.
	inner     innerStages
	placer    *placer
	warned    sync.Map // The set of warnings that have been passed on.

	perms Perms
	// withheld are the permission bits that new files and folders do not get.
	withheld fs.FileMode

	// The remaining fields are set only for a replica.
	aside asideDir
	// onMount is called with the mount point of each disk that is found inside the replica.
	onMount func(mountPoint string) error
}

// A Destination names the folder into which one dataset's files are received.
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

// openFolder opens or creates a destination and locks it. It calls setUp after locking, before any file is received.
func openFolder(to Destination, options pool.ReceiveOptions, setUp func(*Folder) error) (*Folder, error) {
	f := &Folder{
		disk:      to.Disk,
		path:      to.Path,
		owner:     to.Owner,
		options:   options,
		stageName: stageName(to.Dataset),
		inner:     innerStages{byMount: map[string]*stage{}},
	}

	var err error
	f.dir, err = to.Disk.Make(to.Path, 0o777)
	if err != nil {
		return nil, f.writeError(err)
	}

	f.stage, err = f.openStage(".")
	if err != nil {
		_ = f.dir.Close()
		if errors.Is(err, disk.ErrLocked) {
			return nil, fmt.Errorf("%s is %w, which is writing %s there", to.Path, disk.ErrLocked, to.Dataset)
		}
		return nil, f.writeError(err)
	}
	f.wasEmpty = holdsOnly(f.dir, f.stageName)
	f.placer = startPlacer(f, options.Report)

	err = setUp(f)
	if err == nil && options.Restricted {
		err = f.restrict()
	}
	if err != nil {
		_ = f.Close(false)
		return nil, f.writeError(err)
	}
	return f, nil
}

// warn calls the Warn option, at most once for each warning.
func (f *Folder) warn(warning string) {
	if _, repeated := f.warned.LoadOrStore(warning, true); !repeated && f.options.Warn != nil {
		f.options.Warn(warning)
	}
}

// writeError wraps an error to show that writing to the destination failed, and that no source is at fault.
func (f *Folder) writeError(err error) error {
	if disk.IsFull(err) {
		const advice = "free some space, and what has arrived is kept"
		return fmt.Errorf("cannot write to %s: %w; %s", f.path, disk.Cause(err), advice)
	}
	return fmt.Errorf("cannot write to %s: %w", f.path, disk.Cause(err))
}

// Lookup implements [pool.Receiver].
func (f *Folder) Lookup(path string) (disk.Info, bool, error) {
	if err := Storable(runtime.GOOS, path); err != nil {
		return disk.Info{}, false, err
	}
	if f.wasEmpty {
		return disk.Info{}, false, nil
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

// Adopt implements [pool.Receiver].
func (f *Folder) Adopt(item manifest.Item) error {
	if f.onMount != nil {
		// Looking up the mount records any disk that the entry is on.
		if _, err := f.mountOf(item.Path); err != nil {
			return f.writeError(err)
		}
	}
	return f.placer.add(placement{Item: item})
}

// MatchMode implements [pool.Receiver].
func (f *Folder) MatchMode(item manifest.Item, found disk.Info) error {
	perm := found.Mode.Perm()
	if (perm&0o100 != 0) == (item.Kind == manifest.Executable) {
		return nil
	}
	perm &^= 0o111
	if item.Kind == manifest.Executable {
		perm = withExecute(perm)
	}
	return chmod(f.dir, item.Path, perm)
}

// Peek implements [pool.Receiver]. It looks in the stages first, and then under the final name, since the file may just
// have been completed.
func (f *Folder) Peek(item manifest.Item) (disk.File, error) {
	for _, stage := range f.openStages() {
		file, err := openIf(stage, stage.nameOf(item), pool.AnyStamp)
		if !errors.Is(err, fs.ErrNotExist) {
			return file, err
		}
	}

	// A user's own file may be under the final name instead, and must not be sent. Check the size and time.
	return openIf(f.dir, item.Path, func(s disk.Stamp) bool {
		return s.Size == item.Size && time.Duration(s.ModTime-item.ModTime).Abs() < 2*time.Second
	})
}

// Flush implements [pool.Receiver].
func (f *Folder) Flush() error { return f.placer.finish() }

// Close implements [pool.Receiver].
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
