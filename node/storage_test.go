package node

import (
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

// diskDiagnosis returns the doctor's finding about the site's disk.
func diskDiagnosis(t *testing.T, n *Node) Diagnosis {
	all := check.Must(n.Doctor(t.Context()))
	return all[slices.IndexFunc(all, func(d Diagnosis) bool { return d.Check == "disk" })]
}

// warnsOf reports whether any warning in the node's status contains some words.
func warnsOf(n *Node, words string) bool {
	return strings.Contains(strings.Join(n.Status().Warnings, "\n"), words)
}

func permOf(path string) fs.FileMode { return check.Must(os.Stat(path)).Mode().Perm() }

func TestFilesInPlaceAreNotServedThroughALink(t *testing.T) {
	for _, swapped := range []string{"parent", "parent/drop", "parent/drop/sub", "parent/drop/sub/file"} {
		n := newFounder(t, nil)
		top := realTempDir(t)
		file := writeFile(t, top, "parent/drop/sub/file", "public")
		publishDir(t, n, top+"/parent/drop")
		check.OK(t, n.Cat(t.Context(), io.Discard, CatOptions{Dataset: testDataset, Path: "sub/file"}))

		// The other file has the same size, time and contents, so only a refusal to follow the link stops it from being
		// served. The link is relative, and for the deeper swaps it stays inside the published folder.
		parent, last := filepath.Split(filepath.Join(top, swapped))
		other := writeFile(t, parent+"private", strings.TrimPrefix("parent/drop/sub/file", swapped), "public")
		check.OK(t, os.Chtimes(other, time.Time{}, check.Must(os.Stat(file)).ModTime()))
		swapForLink(t, parent+last, "private")

		check.Equal(t, check.Must(n.Locate(t.Context(), LocateOptions{Dataset: testDataset})), nil)
	}
}

func TestAnUnmountedDiskInsideTheRootLosesNothingAndIsNamed(t *testing.T) {
	m, mounts := machineWithMounts()
	n := newFounder(t, m)
	source := t.TempDir()
	scope := filepath.Join(n.root.Path, "a")
	check.OK(t, os.Mkdir(scope, 0o777))
	mounts.Mount(scope, disktest.Quirks{})
	writeFile(t, source, "file", "text")
	check.Must(n.Publish(t.Context(), PublishOptions{Dataset: testDataset, Paths: []Path{Path(source)}, Copy: true}))

	mounts.Unmount(scope)
	check.OK(t, os.Rename(scope, filepath.Join(t.TempDir(), "away")))
	check.OK(t, os.Mkdir(scope, 0o777))
	check.Must(n.Locate(t.Context(), LocateOptions{Dataset: testDataset}))
	check.That(t, warnsOf(n, scope+" is offline") && !warnsOf(n, "missing"), "warnings: %q", n.Status().Warnings)
	check.Equal(t, diskDiagnosis(t, n).Health, Failing)

	// Renewing the root declares that the disk will not come back, so its files now count as missing.
	check.Must(n.RenewRoot(t.Context()))
	check.That(t, !warnsOf(n, "offline") && warnsOf(n, "missing"), "warnings: %q", n.Status().Warnings)
}

func TestAWriteOnceRootIsNamedAtTheStartAndByTheDoctor(t *testing.T) {
	m, mounts := machineWithMounts()
	o := Options{Home: t.TempDir(), Machine: m}
	root := realTempDir(t)
	mounts.Mount(root, disktest.Quirks{WriteOnce: true})
	check.Must(Init(o, Setup{Name: "a", Listen: "127.0.0.1:0", Root: root}))
	n := openNode(t, o)
	check.That(t, warnsOf(n, "out of order"), "warnings: %q", n.Status().Warnings)
	check.Equal(t, diskDiagnosis(t, n).Health, Failing)

	mounts.Mount(root, disktest.Quirks{})
	check.That(t, diskDiagnosis(t, n).Health != Failing, "the doctor still finds the root write-once")
	check.That(t, !warnsOf(n, "out of order"), "warnings: %q", n.Status().Warnings)
}

func TestGetGoesOnWithoutLocksOrTimesAndSaysSoOnce(t *testing.T) {
	m, mounts := machineWithMounts()
	n := newFounder(t, m)
	source, dest := t.TempDir(), realTempDir(t)
	mounts.Mount(dest, disktest.Quirks{NoLocks: true, NoTimes: true})
	for _, file := range []string{"a", "b", "c"} {
		writeFile(t, source, file, "the same text")
	}
	publishDir(t, n, source)

	result := check.Must(n.Get(t.Context(), GetOptions{Dataset: testDataset, Dest: Path(dest)}))
	check.That(t, result.Files == 3 && result.Failed == 0 && len(result.Warnings) == 2, "result: %+v", result)
}

func TestCopiesOfARestrictedDatasetAreClosedToLocalUsers(t *testing.T) {
	n := newFounder(t, nil)
	source, dest := t.TempDir(), t.TempDir()
	writeFile(t, source, "file", "text")
	options := PublishOptions{Dataset: testDataset, Paths: []Path{Path(source)}, Copy: true, Readers: []string{"a"}}
	check.Must(n.Publish(t.Context(), options))
	check.Must(n.Get(t.Context(), GetOptions{Dataset: testDataset, Dest: Path(dest)}))
	check.Equal(t, permOf(filepath.Join(n.root.Folder(string(testDataset)), "file")), 0o600)
	check.Equal(t, permOf(filepath.Join(dest, "file")), 0o600)

	// If a dataset is restricted after it was copied, its folder is closed to other users at that time.
	options.Dataset = "a:later"
	options.Readers = nil
	check.Must(n.Publish(t.Context(), options))
	check.Equal(t, permOf(n.root.Folder("a:later")), permOf(n.root.Path))

	check.Must(n.SetReaders(t.Context(), ReaderOptions{Dataset: "a:later", Set: &[]string{"a"}}))
	await(t, "only the owner can open the folder", func() bool { return permOf(n.root.Folder("a:later")) == 0o700 })
}
