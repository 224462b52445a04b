package posix

import (
	"errors"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A file cannot be renamed from one mount to another. So each disk that is mounted inside a destination gets its own
// "inner" stage, at its mount point. For each inner stage, the main stage has a small pointer file that holds the path
// of the mount point, so that a later receiver can find the inner stage.

// pointerPrefix starts the name of every pointer file.
const pointerPrefix = "stage-"

// innerStages are the inner stages that a [Folder] has open.
type innerStages struct {
	mu      sync.Mutex
	byMount map[string]*stage // The key is the path of the mount point.

	// lastFolder and lastMount cache the latest result of mountOf, since files arrive folder by folder.
	lastFolder, lastMount string
}

// pointerName returns the name of the pointer file for a mount point.
func pointerName(mountPoint string) string {
	return pointerPrefix + chunk.Sum([]byte(mountPoint)).String()[:16]
}

// isPointer reports whether a name in a stage is a pointer file. The temporary file of a half-written pointer has a dot
// in its name, and does not count.
func isPointer(name string) bool {
	return strings.HasPrefix(name, pointerPrefix) && !strings.Contains(name, ".")
}

// stageFor returns the stage that is on the same mount as a file's path.
func (f *Folder) stageFor(name string) (*stage, error) {
	mountPoint, err := f.mountOf(name)
	if err != nil || mountPoint == "." {
		return f.stage, err
	}

	f.inner.mu.Lock()
	defer f.inner.mu.Unlock()
	if open := f.inner.byMount[mountPoint]; open != nil {
		return open, nil
	}

	if err := disk.WriteFile(f.stage.Dir, pointerName(mountPoint), []byte(mountPoint), 0o600); err != nil {
		return nil, err
	}
	inner, err := f.openStage(mountPoint)
	if err != nil {
		return nil, err
	}
	f.inner.byMount[mountPoint] = inner
	return inner, nil
}

// mountOf returns the mount point that a file's path lies below, or "." if that is the destination's own mount.
func (f *Folder) mountOf(name string) (string, error) {
	folder := path.Dir(name)
	if f.wasEmpty || folder == "." {
		return ".", nil
	}

	f.inner.mu.Lock()
	defer f.inner.mu.Unlock()
	if folder == f.inner.lastFolder {
		return f.inner.lastMount, nil
	}

	mountPoint := findMountPoint(f.dir, folder)
	if mountPoint != "." && mountPoint != f.inner.lastMount && f.onMount != nil {
		if err := f.onMount(mountPoint); err != nil {
			return "", err
		}
	}
	f.inner.lastFolder, f.inner.lastMount = folder, mountPoint
	return mountPoint, nil
}

// findMountPoint returns the mount point of the disk that folder is on, as a path relative to top. The folder need not
// exist yet. The result is "." if the folder is on the same mount as top, or if the system cannot tell.
func findMountPoint(top disk.Dir, folder string) string {
	topID, known := mountID(top)
	if !known {
		return "."
	}

	mountPoint, pointID := ".", topID
	for ; folder != "."; folder = path.Dir(folder) {
		dir, err := top.Sub(folder)
		if err != nil {
			continue
		}
		id, known := mountID(dir)
		_ = dir.Close()

		leftMount := mountPoint != "." && id != pointID
		if !known || id == topID || leftMount {
			break
		}
		mountPoint, pointID = folder, id
	}
	return mountPoint
}

// mountID returns a number that identifies the mount that a folder is on, if the system provides one.
func mountID(dir disk.Dir) (id uint64, known bool) {
	if mounted, ok := dir.(disk.Mounted); ok {
		return mounted.MountID()
	}
	return 0, false
}

// openStages returns all the stages that are open, the main one first.
func (f *Folder) openStages() []*stage {
	f.inner.mu.Lock()
	defer f.inner.mu.Unlock()
	return slices.AppendSeq([]*stage{f.stage}, maps.Values(f.inner.byMount))
}

// readPointers returns the mount points that a main stage points to.
func readPointers(main disk.Dir) (mountPoints []string) {
	for entry, err := range main.List() {
		if err != nil || !isPointer(entry.Name) {
			continue
		}
		if data, err := disk.ReadFile(main, entry.Name, manifest.MaxPath); err == nil {
			mountPoints = append(mountPoints, string(data))
		}
	}
	return mountPoints
}

// closeInnerStages closes the inner stages, including any that earlier receivers left, and removes the empty ones.
func (f *Folder) closeInnerStages(removeLeftovers bool) error {
	f.inner.mu.Lock()
	defer f.inner.mu.Unlock()

	if f.stage.resumed {
		f.openEarlierStages()
	}

	var errs []error
	for mountPoint, inner := range f.inner.byMount {
		if removeLeftovers {
			inner.removeLeftovers()
		}
		removed, err := f.closeStage(inner)
		if removed {
			_ = f.stage.Remove(pointerName(mountPoint))
		}
		errs = append(errs, err)
	}
	clear(f.inner.byMount)
	return errors.Join(errs...)
}

// openEarlierStages opens the inner stages that earlier receivers left and this receiver has not used. It skips any
// stage that cannot be opened. The caller holds f.inner.mu.
func (f *Folder) openEarlierStages() {
	for _, mountPoint := range readPointers(f.stage) {
		if f.inner.byMount[mountPoint] != nil {
			continue
		}
		if _, err := f.dir.Lstat(path.Join(mountPoint, f.stageName)); isAbsent(err) {
			_ = f.stage.Remove(pointerName(mountPoint))
			continue
		}
		if inner, err := f.openStage(mountPoint); err == nil {
			f.inner.byMount[mountPoint] = inner
		}
	}
}
