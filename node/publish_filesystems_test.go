package node

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk/disktest"
	"github.com/ferrymesh/ferry/internal/machine"
)

// machineWithMounts returns the real machine, with a disk on which a folder can be made to behave like a mount of
// another file system.
func machineWithMounts() (*machine.Machine, *disktest.Disk) {
	m := machine.Real()
	mounts := new(disktest.Disk)
	m.Disk = mounts
	return m, mounts
}

// realTempDir returns a temporary folder whose path has no symbolic links.
func realTempDir(t *testing.T) string { return check.Must(filepath.EvalSymlinks(t.TempDir())) }

// swapForLink moves a file or folder away, and leaves a link to target in its place.
func swapForLink(t *testing.T, path, target string) {
	check.OK(t, os.Rename(path, filepath.Join(t.TempDir(), "moved")))
	check.OK(t, os.Symlink(target, path))
}

func TestPublishingFromADiskWithoutModesChangesNone(t *testing.T) {
	m, mounts := machineWithMounts()
	n := newFounder(t, m)
	original, stick := realTempDir(t), realTempDir(t)
	mounts.Mount(stick, disktest.Quirks{NoModes: true})
	for _, folder := range []string{original, stick} {
		writeFile(t, folder, "data", "1")
		writeFile(t, folder, "program", "2")
	}
	check.OK(t, os.Chmod(filepath.Join(original, "program"), 0o700))

	first := publishDir(t, n, original)
	check.Equal(t, publishDir(t, n, stick).Version, first.Version)

	// A file that is first published from a disk without modes is not executable.
	writeFile(t, stick, "new", "3")
	second := publishDir(t, n, stick)
	writeFile(t, original, "new", "3")
	check.Equal(t, publishDir(t, n, original).Version, second.Version)
}

func TestNewInodeNumbersAfterAMountChangeNoFile(t *testing.T) {
	m, mounts := machineWithMounts()
	n := newFounder(t, m)
	folder := realTempDir(t)
	writeFile(t, folder, "a", "1")
	writeFile(t, folder, "sub/b", "22")
	options := PublishOptions{Dataset: testDataset, Paths: []Path{Path(folder)}}

	mounts.Mount(folder, disktest.Quirks{InodeSeed: 1})
	check.Must(n.Register(t.Context(), options))

	mounts.Mount(folder, disktest.Quirks{InodeSeed: 2})
	check.Equal(t, check.Must(n.Register(t.Context(), options)).HashedBytes, 0)

	mounts.Mount(folder, disktest.Quirks{InodeSeed: 3})
	check.Equal(t, check.Must(n.Release(t.Context(), ReleaseOptions{Dataset: testDataset})).Files, 2)

	writeFile(t, folder, "a", "333")
	check.Equal(t, publishDir(t, n, folder).HashedBytes, 3)
}

func TestPublishingSkipsTheStorageRootAndFerrysOwnFiles(t *testing.T) {
	folder := realTempDir(t)
	o := Options{Home: t.TempDir()}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0", Root: filepath.Join(folder, "store")}))
	n := openNode(t, o)
	writeFile(t, folder, "data", "1")
	writeFile(t, folder, ".ferry-partial-file", "2")
	writeFile(t, folder, ".ferry-partial-folder/file", "3")

	options := PublishOptions{Dataset: testDataset, Paths: []Path{Path(folder)}, Copy: true}
	for range 3 {
		result := check.Must(n.Publish(t.Context(), options))
		check.That(t, result.Files == 1 && result.Skipped == 1 && result.Failed == 0, "result: %+v", result)
		check.Equal(t, result.Problems[0].Path, Path(filepath.Join(folder, "store")))
	}

	// Publishing the scope's folder does not copy the replica into itself either.
	options.Paths = []Path{Path(filepath.Join(folder, "store", "a"))}
	check.Equal(t, check.Must(n.Publish(t.Context(), options)).Files, 1)
}

func TestAWatchDoesNotFollowALinkThatReplacesItsFolder(t *testing.T) {
	for _, swapped := range []string{"parent/drop", "parent"} {
		n := newFounder(t, nil)
		top, private := realTempDir(t), realTempDir(t)
		writeFile(t, top, "parent/drop/hello", "1")
		writeFile(t, private, "parent/drop/secret", "2")
		paths := []Path{Path(top + "/parent/drop")}
		options := PublishOptions{Dataset: testDataset, Paths: paths, Settle: time.Millisecond}

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		var passes []PublishResult
		for result, err := range n.Watch(ctx, options) {
			check.OK(t, err)
			passes = append(passes, result)
			if len(passes) == 2 {
				break
			}
			swapForLink(t, filepath.Join(top, swapped), filepath.Join(private, swapped))
		}
		cancel()

		check.Equal(t, passes[0].Added, 1)
		check.Equal(t, passes[1].Added, 0)
		warned := strings.Contains(fmt.Sprint(passes[1].Warnings), "symbolic link")
		check.That(t, warned, "after the swap: %+v", passes[1])
	}
}

func TestReleaseRefusesAFolderThatBecameALink(t *testing.T) {
	n := newFounder(t, nil)
	top := realTempDir(t)
	writeFile(t, top, "drop/file", "1")
	check.Must(n.Register(t.Context(), PublishOptions{Dataset: testDataset, Paths: []Path{Path(top + "/drop")}}))
	swapForLink(t, top+"/drop", t.TempDir())

	_, err := n.Release(t.Context(), ReleaseOptions{Dataset: testDataset})
	check.Fails(t, err, "symbolic link")
}

func TestAHomeWithoutLocksIsRefusedByName(t *testing.T) {
	m, mounts := machineWithMounts()
	home := realTempDir(t)
	mounts.Mount(home, disktest.Quirks{NoLocks: true})

	_, err := Init(Options{Home: home, Machine: m}, Setup{Name: "a", Listen: "127.0.0.1:0"})
	check.Fails(t, err, "no locks", "--home")
}
