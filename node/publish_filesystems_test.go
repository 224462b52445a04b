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

// machineWithMounts returns the real machine, with a disk on which folders can pose as mounts.
func machineWithMounts() (*machine.Machine, *disktest.Disk) {
	m, mounts := machine.Real(), new(disktest.Disk)
	m.Disk = mounts
	return m, mounts
}

// realTempDir returns a temporary folder by a path that has no links.
func realTempDir(t *testing.T) string { return check.Must(filepath.EvalSymlinks(t.TempDir())) }

// swapForLink moves a file or folder away, and leaves a link to target in its place.
func swapForLink(t *testing.T, path, target string) {
	check.OK(t, os.Rename(path, filepath.Join(t.TempDir(), "moved")))
	check.OK(t, os.Symlink(target, path))
}

func TestPublishingFromADiskWithoutModesChangesNone(t *testing.T) {
	m, mounts := machineWithMounts()
	n, original, stick := found(t, m), realTempDir(t), realTempDir(t)
	mounts.Mount(stick, disktest.Quirks{NoModes: true})
	for _, folder := range []string{original, stick} {
		write(t, folder, "data", "1")
		write(t, folder, "program", "2")
	}
	check.OK(t, os.Chmod(filepath.Join(original, "program"), 0o700))

	first := publishDir(t, n, original)
	check.Equal(t, publishDir(t, n, stick).Version, first.Version)

	// A file that is first seen on such a disk is a plain one.
	write(t, stick, "new", "3")
	second := publishDir(t, n, stick)
	write(t, original, "new", "3")
	check.Equal(t, publishDir(t, n, original).Version, second.Version)
}

func TestNewInodeNumbersAfterAMountChangeNoFile(t *testing.T) {
	m, mounts := machineWithMounts()
	n, folder := found(t, m), realTempDir(t)
	write(t, folder, "a", "1")
	write(t, folder, "sub/b", "22")
	options := PublishOptions{Dataset: name, Paths: []Path{Path(folder)}}

	mounts.Mount(folder, disktest.Quirks{InodeSeed: 1})
	check.Must(n.Register(t.Context(), options))

	mounts.Mount(folder, disktest.Quirks{InodeSeed: 2})
	check.Equal(t, check.Must(n.Register(t.Context(), options)).HashedBytes, 0)

	mounts.Mount(folder, disktest.Quirks{InodeSeed: 3})
	check.Equal(t, check.Must(n.Release(t.Context(), ReleaseOptions{Dataset: name})).Files, 2)

	write(t, folder, "a", "333")
	check.Equal(t, publishDir(t, n, folder).HashedBytes, 3)
}

func TestPublishingSkipsTheStorageRootAndFerrysOwnFiles(t *testing.T) {
	folder := realTempDir(t)
	o := Options{Home: t.TempDir()}
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0", Root: filepath.Join(folder, "store")}))
	n := open(t, o)
	write(t, folder, "data", "1")
	write(t, folder, ".ferry-partial-file", "2")
	write(t, folder, ".ferry-partial-folder/file", "3")

	for range 3 {
		result := check.Must(n.Publish(t.Context(), PublishOptions{Dataset: name, Paths: []Path{Path(folder)}, Copy: true}))
		check.Equal(t, [3]int64{result.Files, result.Skipped, result.Failed}, [3]int64{1, 1, 0})
		check.Equal(t, result.Problems[0].Path, Path(filepath.Join(folder, "store")))
	}

	// Nor is a replica published into itself by way of its scope's folder.
	scope := Path(filepath.Join(folder, "store", "a"))
	check.Equal(t, check.Must(n.Publish(t.Context(), PublishOptions{Dataset: name, Paths: []Path{scope}, Copy: true})).Files, 1)
}

func TestAWatchDoesNotFollowALinkThatReplacesItsFolder(t *testing.T) {
	for _, swapped := range []string{"parent/drop", "parent"} {
		n, top, private := found(t, nil), realTempDir(t), realTempDir(t)
		write(t, top, "parent/drop/hello", "1")
		write(t, private, "parent/drop/secret", "2")
		options := PublishOptions{Dataset: name, Paths: []Path{Path(top + "/parent/drop")}, Settle: time.Millisecond}

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		var looks []PublishResult
		for result, err := range n.Watch(ctx, options) {
			check.OK(t, err)
			looks = append(looks, result)
			if len(looks) == 2 {
				break
			}
			swapForLink(t, filepath.Join(top, swapped), filepath.Join(private, swapped))
		}
		cancel()

		check.Equal(t, [2]int64{looks[0].Added, looks[1].Added}, [2]int64{1, 0})
		check.That(t, strings.Contains(fmt.Sprint(looks[1].Warnings), "symbolic link"), "after the swap: %+v", looks[1])
	}
}

func TestReleaseRefusesAFolderThatBecameALink(t *testing.T) {
	n, top := found(t, nil), realTempDir(t)
	write(t, top, "drop/file", "1")
	check.Must(n.Register(t.Context(), PublishOptions{Dataset: name, Paths: []Path{Path(top + "/drop")}}))
	swapForLink(t, top+"/drop", t.TempDir())

	_, err := n.Release(t.Context(), ReleaseOptions{Dataset: name})
	check.Fails(t, err, "symbolic link")
}

func TestAHomeWithoutLocksIsRefusedByName(t *testing.T) {
	m, mounts := machineWithMounts()
	home := realTempDir(t)
	mounts.Mount(home, disktest.Quirks{NoLocks: true})

	_, err := Init(Options{Home: home, Machine: m}, Setup{Name: "a", Listen: "127.0.0.1:0"})
	check.Fails(t, err, "no locks", "--home")
}
