package node

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk/disktest"
)

func diskDiagnosis(t *testing.T, n *Node) Diagnosis {
	all := check.Must(n.Doctor(t.Context()))
	return all[slices.IndexFunc(all, func(d Diagnosis) bool { return d.Check == "disk" })]
}

func warnsOf(n *Node, words string) bool {
	return strings.Contains(strings.Join(n.Status().Warnings, "\n"), words)
}

func permOf(path string) fs.FileMode { return check.Must(os.Stat(path)).Mode().Perm() }

func TestFilesInPlaceAreNotServedThroughALink(t *testing.T) {
	for _, swapped := range []string{"parent", "parent/drop", "parent/drop/sub", "parent/drop/sub/file"} {
		n, top := found(t, nil), realTempDir(t)
		file := write(t, top, "parent/drop/sub/file", "public")
		publishDir(t, n, top+"/parent/drop")
		check.OK(t, n.Cat(t.Context(), io.Discard, CatOptions{Dataset: name, Path: "sub/file"}))

		// The other file has the same size, time and even bytes, so only the refusal of the link keeps it from being
		// read. The link is relative, and for the deeper swaps stays inside the published folder.
		parent, last := filepath.Split(filepath.Join(top, swapped))
		other := write(t, parent+"private", strings.TrimPrefix("parent/drop/sub/file", swapped), "public")
		check.OK(t, os.Chtimes(other, time.Time{}, check.Must(os.Stat(file)).ModTime()))
		swapForLink(t, parent+last, "private")

		check.Equal(t, check.Must(n.Locate(t.Context(), LocateOptions{Dataset: name})), nil)
	}
}

func TestAnUnmountedDiskInsideTheRootLosesNothingAndIsNamed(t *testing.T) {
	m, mounts := machineWithMounts()
	n, source := found(t, m), t.TempDir()
	scope := filepath.Join(n.root.Path, "a")
	check.OK(t, os.Mkdir(scope, 0o777))
	mounts.Mount(scope, disktest.Quirks{})
	write(t, source, "file", "text")
	check.Must(n.Publish(t.Context(), PublishOptions{Dataset: name, Paths: []Path{Path(source)}, Copy: true}))

	mounts.Unmount(scope)
	check.OK(t, errors.Join(os.Rename(scope, filepath.Join(t.TempDir(), "away")), os.Mkdir(scope, 0o777)))
	check.Must(n.Locate(t.Context(), LocateOptions{Dataset: name}))
	check.That(t, warnsOf(n, scope+" is offline") && !warnsOf(n, "missing"), "warnings: %q", n.Status().Warnings)
	check.Equal(t, diskDiagnosis(t, n).Health, Failing)

	check.Must(n.RenewRoot(t.Context()))
	check.That(t, !warnsOf(n, "offline") && warnsOf(n, "missing"), "warnings: %q", n.Status().Warnings)
}

func TestAWriteOnceRootIsNamedAtTheStartAndByTheDoctor(t *testing.T) {
	m, mounts := machineWithMounts()
	o, root := Options{Home: t.TempDir(), Machine: m}, realTempDir(t)
	mounts.Mount(root, disktest.Quirks{WriteOnce: true})
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0", Root: root}))
	n := open(t, o)
	check.That(t, warnsOf(n, "out of order"), "warnings: %q", n.Status().Warnings)
	check.Equal(t, diskDiagnosis(t, n).Health, Failing)

	mounts.Mount(root, disktest.Quirks{})
	check.That(t, diskDiagnosis(t, n).Health != Failing && !warnsOf(n, "out of order"), "it is still taken for write-once")
}

func TestGetGoesOnWithoutLocksOrTimesAndSaysSoOnce(t *testing.T) {
	m, mounts := machineWithMounts()
	n, source, dest := found(t, m), t.TempDir(), realTempDir(t)
	mounts.Mount(dest, disktest.Quirks{NoLocks: true, NoTimes: true})
	for _, file := range []string{"a", "b", "c"} {
		write(t, source, file, "the same text")
	}
	publishDir(t, n, source)

	result := check.Must(n.Get(t.Context(), GetOptions{Dataset: name, Dest: Path(dest)}))
	check.That(t, result.Files == 3 && result.Failed == 0 && len(result.Warnings) == 2, "result: %+v", result)
}

func TestCopiesOfARestrictedDatasetAreClosedToLocalUsers(t *testing.T) {
	n, source, dest := found(t, nil), t.TempDir(), t.TempDir()
	write(t, source, "file", "text")
	options := PublishOptions{Dataset: name, Paths: []Path{Path(source)}, Copy: true, Readers: []string{"a"}}
	check.Must(n.Publish(t.Context(), options))
	check.Must(n.Get(t.Context(), GetOptions{Dataset: name, Dest: Path(dest)}))
	check.Equal(t, permOf(filepath.Join(n.root.Folder(string(name)), "file")), 0o600)
	check.Equal(t, permOf(filepath.Join(dest, "file")), 0o600)

	// A dataset that is restricted only later has its folder closed then.
	options.Dataset, options.Readers = "a:later", nil
	check.Must(n.Publish(t.Context(), options))
	check.Equal(t, permOf(n.root.Folder("a:later")), permOf(n.root.Path))

	check.Must(n.SetReaders(t.Context(), ReaderOptions{Dataset: "a:later", Set: &[]string{"a"}}))
	for start := time.Now(); permOf(n.root.Folder("a:later")) != 0o700; time.Sleep(10 * time.Millisecond) {
		check.That(t, time.Since(start) < time.Minute, "the folder stays open")
	}
}
