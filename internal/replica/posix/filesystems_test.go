package posix_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/disk/disktest"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const testDataset = "scope:data"

// A quirkyRoot is a storage root in which a folder can be made to behave like a mount of another file system.
type quirkyRoot struct {
	posix.Root
	t     *testing.T
	disks *disktest.Disk

	restricted bool
	warnings   []string
	failures   map[string]error // The error of each reported outcome, by path.
}

func newQuirkyRoot(t *testing.T) *quirkyRoot {
	r := &quirkyRoot{t: t, disks: new(disktest.Disk), failures: map[string]error{}}
	path := check.Must(filepath.EvalSymlinks(t.TempDir()))
	r.Root = posix.Root{Disk: r.disks, Path: path, Mesh: "mesh", Owner: "owner"}
	check.OK(t, r.Create())
	return r
}

// at returns the absolute path of a name in the root.
func (r *quirkyRoot) at(name string) string { return filepath.Join(r.Path, name) }

func (r *quirkyRoot) mount(name string, quirks disktest.Quirks) {
	check.OK(r.t, os.MkdirAll(r.at(name), 0o777))
	r.disks.Mount(r.at(name), quirks)
}

// unmount leaves an empty folder, and returns a function that brings the disk back.
func (r *quirkyRoot) unmount(name string) (remount func()) {
	away := filepath.Join(r.t.TempDir(), "away")
	r.disks.Unmount(r.at(name))
	check.OK(r.t, errors.Join(os.Rename(r.at(name), away), os.Mkdir(r.at(name), 0o777)))
	return func() {
		check.OK(r.t, errors.Join(os.Remove(r.at(name)), os.Rename(away, r.at(name))))
		r.mount(name, disktest.Quirks{})
	}
}

func (r *quirkyRoot) tryReceive() (pool.Receiver, error) {
	return r.Replica(testDataset).Receive(pool.ReceiveOptions{
		Restricted:     r.restricted,
		Warn:           func(warning string) { r.warnings = append(r.warnings, warning) },
		BeforeSetAside: func() error { return nil },
		Report: func(outcomes []pool.Outcome) error {
			for _, outcome := range outcomes {
				r.failures[outcome.Path] = outcome.Err
			}
			return nil
		},
	})
}

func (r *quirkyRoot) receive() pool.Receiver {
	receiver, err := r.tryReceive()
	check.OK(r.t, err)
	return receiver
}

// put writes small files, given as alternating paths and contents. An existing file at the same path is set aside.
func (r *quirkyRoot) put(pathsAndTexts ...string) {
	receiver := r.receive()
	for pair := range slices.Chunk(pathsAndTexts, 2) {
		_, exists, err := receiver.Lookup(pair[0])
		check.OK(r.t, err)

		incoming := check.Must(receiver.Begin(itemOf(pair[0], pair[1]), exists))
		if exists {
			incoming.Displace(chunk.Sum(r.read(receiver, pair[0])))
		}
		check.OK(r.t, writeChunk(incoming, pair[1], 0))
	}
	check.OK(r.t, receiver.Close(true))
}

func (r *quirkyRoot) read(receiver pool.Receiver, name string) []byte {
	file := check.Must(receiver.Open(name, pool.AnyStamp))
	defer file.Close()
	return check.Must(io.ReadAll(io.NewSectionReader(file, 0, chunk.Size)))
}

// contents returns the text of each file below a folder, by path.
func (r *quirkyRoot) contents(folder string) map[string]string {
	all := map[string]string{}
	for _, name := range check.All(r.t, posix.InPlace(disk.OS{}, folder).List()) {
		all[name] = string(check.Must(os.ReadFile(filepath.Join(folder, name))))
	}
	return all
}

func (r *quirkyRoot) mode(name string) fs.FileMode {
	return check.Must(os.Stat(r.at(name))).Mode() &^ fs.ModeDir
}

func itemOf(path, text string) manifest.Item {
	entry := &manifest.Entry{Path: path, Size: int64(len(text)), Hash: chunk.Sum([]byte(text)), ModTime: 1e18}
	return manifest.Item{Entry: entry, Chunks: ranges.New(0, chunk.Count(entry.Size))}
}

// A textPiece is one chunk of a text.
type textPiece struct {
	text  string
	index int64
}

func (p textPiece) Chunks() ranges.Range { return ranges.New(p.index, p.index+1) }

func (p textPiece) Store(file io.WriterAt, _ ranges.Range) error {
	start := p.index * chunk.Size
	_, err := file.WriteAt([]byte(p.text[start:min(start+chunk.Size, int64(len(p.text)))]), start)
	return err
}

func writeChunk(incoming pool.Incoming, text string, index int64) error {
	writer := incoming.Writer()
	piece := textPiece{text, index}
	return errors.Join(writer.Write(piece, piece.Chunks()), writer.Close())
}

var (
	// innerDisks are the levels of the root at which the tests mount a disk.
	innerDisks = []string{"scope", "scope/data", "scope/data/sub"}
	twoChunks  = strings.Repeat("x", chunk.Size+1)
)

func hashName(text string) string { return chunk.Sum([]byte(text)).String() }

func TestFilesArriveAndLeaveOnADiskInsideTheRoot(t *testing.T) {
	for _, mountPoint := range innerDisks {
		t.Run(mountPoint, func(t *testing.T) {
			r := newQuirkyRoot(t)
			r.mount(mountPoint, disktest.Quirks{})
			r.put("top", "one", "sub/deep/file", "first")
			r.put("sub/deep/file", "second")
			want := map[string]string{"top": "one", "sub/deep/file": "second"}
			check.Equal(t, r.contents(r.Folder(testDataset)), want)

			receiver := r.receive()
			stamps := receiver.Stamps([]pool.Outcome{{Item: itemOf("sub/deep/file", "second")}})
			each := check.Must(receiver.SetAside([]manifest.Item{itemOf("sub/deep/file", "second")}, stamps))
			check.OK(t, errors.Join(each[0], receiver.Close(false)))

			check.Equal(t, r.contents(r.Folder(testDataset)), map[string]string{"top": "one"})
			aside := map[string]string{hashName("first"): "first", hashName("second"): "second"}
			check.Equal(t, r.contents(r.Aside(testDataset)), aside)
			check.Equal(t, strings.HasPrefix(r.Aside(testDataset), r.at("scope")), mountPoint == "scope")
		})
	}
}

func TestUnfinishedFilesWaitOnTheDiskThatTheyAreFor(t *testing.T) {
	r := newQuirkyRoot(t)
	r.mount("scope/data/sub", disktest.Quirks{})
	receiver := r.receive()
	item := itemOf("sub/file", twoChunks)
	check.OK(t, writeChunk(check.Must(receiver.Begin(item, false)), twoChunks, 0))
	check.OK(t, check.Must(receiver.Peek(item)).Close())
	check.OK(t, receiver.Close(false))

	check.Equal(t, len(r.contents(r.at("scope/data/sub"))), 2) // The partial file and the lock.
	bytes, _ := r.Replica(testDataset).Unfinished()
	check.That(t, bytes >= chunk.Size, "only %d unfinished bytes are counted", bytes)

	check.OK(t, r.receive().Close(true))
	check.Equal(t, r.contents(r.Folder(testDataset)), map[string]string{})
	_, found := r.Replica(testDataset).Unfinished()
	check.Equal(t, found, false)
}

func TestAFileIsCopiedWhereItCannotBeRenamed(t *testing.T) {
	r := newQuirkyRoot(t)
	receiver := r.receive()
	incoming := check.Must(receiver.Begin(itemOf("sub/file", "text"), false))
	r.mount("scope/data/sub", disktest.Quirks{}) // Begin did not see this boundary, as with a Btrfs subvolume.
	check.OK(t, errors.Join(writeChunk(incoming, "text", 0), receiver.Close(false)))

	check.Equal(t, r.contents(r.Folder(testDataset)), map[string]string{"sub/file": "text"})
	check.Equal(t, check.Must(os.Stat(r.at("scope/data/sub/file"))).ModTime().UnixNano(), 1e18)
}

func TestAnUnmountedDiskInsideTheRootIsOffline(t *testing.T) {
	for _, mountPoint := range innerDisks {
		t.Run(mountPoint, func(t *testing.T) {
			r := newQuirkyRoot(t)
			r.mount(mountPoint, disktest.Quirks{})
			r.put("sub/file", "text")

			remount := r.unmount(mountPoint)
			_, err := r.tryReceive()
			check.Fails(t, err, r.at(mountPoint), "offline")
			check.Fails(t, r.Replica(testDataset).Aside().Online(), "offline")
			check.Equal(t, len(r.MissingDisks()), 1)
			check.OK(t, r.Replica("scope2:data").Online())
			r.Replica(testDataset).Prune()

			remount()
			check.OK(t, r.Replica(testDataset).Online())

			r.unmount(mountPoint)
			check.OK(t, r.ForgetMissingDisks())
			r.put("sub/file", "again")
			check.Equal(t, len(r.MissingDisks()), 0)
		})
	}
}

func TestANodeThatSeesNoMountsInASharedRootChecksForFiles(t *testing.T) {
	r := newQuirkyRoot(t)
	r.mount("scope", disktest.Quirks{})
	r.put("file", "text")

	other := posix.Root{Disk: disk.OS{}, Path: r.Path, Mesh: "mesh", Owner: "other"}
	check.OK(t, other.Replica(testDataset).Online())
	r.unmount("scope")
	check.Fails(t, other.Replica(testDataset).Online(), "offline")
}

func TestAFileModeKeepsTheSetgidBitOfFolders(t *testing.T) {
	r := newQuirkyRoot(t)
	r.Perms.Mode = 0o640
	for _, folder := range []string{"scope", "scope/data", "scope/data/sub"} { // Only Linux inherits the bit.
		check.OK(t, errors.Join(os.Mkdir(r.at(folder), 0o777), os.Chmod(r.at(folder), fs.ModeSetgid|0o775)))
	}
	r.put("sub/deep/file", "text")

	for _, folder := range []string{"scope", "scope/data", "scope/data/sub"} {
		check.Equal(t, r.mode(folder), fs.ModeSetgid|0o750)
	}
	check.Equal(t, r.mode("scope/data/sub/deep/file"), 0o640)
}

func TestARestrictedDatasetIsKeptFromLocalUsersUnlessTheSiteSaysOtherwise(t *testing.T) {
	r := newQuirkyRoot(t)
	r.restricted = true
	r.put("sub/file", "first")
	r.put("sub/file", "second")
	check.Equal(t, r.mode("scope/data"), 0o700)
	check.Equal(t, r.mode("scope/data/sub/file"), 0o600)
	check.Equal(t, r.mode(".ferry-aside/scope/data"), 0o700)

	r = newQuirkyRoot(t)
	r.restricted = true
	r.Perms.Group = new(os.Getgid())
	r.put("file", "text")
	check.Equal(t, r.mode("scope/data/file"), 0o640&r.mode(".ferry-root")) // The marker shows the umask.

	r = newQuirkyRoot(t)
	r.restricted = true
	r.Perms.Mode = 0o644
	r.put("file", "text")
	check.Equal(t, r.mode("scope/data"), 0o755)
	check.Equal(t, r.mode("scope/data/file"), 0o644)
}

func TestNamesThatTheDiskCannotTellApartReplaceNothing(t *testing.T) {
	r := newQuirkyRoot(t)
	r.mount(".", disktest.Quirks{FoldCase: true, InodeSeed: 1, NoModes: true})
	r.Perms.Mode = 0o640
	r.put("Run.dat", "upper", "Folder/file", "upper")
	r.put("run.dat", "lower", "folder/file", "lower")

	check.Equal(t, r.contents(r.Folder(testDataset)), map[string]string{"Run.dat": "upper", "Folder/file": "upper"})
	for _, path := range []string{"run.dat", "folder/file"} {
		check.That(t, errors.Is(r.failures[path], pool.ErrClash), "the outcome of %s is %v", path, r.failures[path])
	}

	r.put("Run.dat", "newer")
	check.Equal(t, r.contents(r.Folder(testDataset))["Run.dat"], "newer")
}

func TestADiskWithoutModesKeepsUnfinishedFiles(t *testing.T) {
	r := newQuirkyRoot(t)
	r.mount(".", disktest.Quirks{NoModes: true})
	receiver := r.receive()
	item := itemOf("file", twoChunks)
	check.OK(t, writeChunk(check.Must(receiver.Begin(item, false)), twoChunks, 0))
	check.OK(t, receiver.Close(false))

	receiver = r.receive()
	check.Must(receiver.Begin(item, false))
	check.OK(t, receiver.Close(false))
	bytes, _ := r.Replica(testDataset).Unfinished()
	check.Equal(t, bytes, chunk.Size)
}

func TestFilesArriveWithoutLocksOrTimes(t *testing.T) {
	r := newQuirkyRoot(t)
	r.mount(".", disktest.Quirks{NoLocks: true, NoTimes: true})
	r.put("a", "1", "b", "2")
	check.Equal(t, r.contents(r.Folder(testDataset)), map[string]string{"a": "1", "b": "2"})
	check.Equal(t, len(r.warnings), 2)

	// Even without locks, a node has only one receiver, and another node leaves that receiver's files alone.
	receiver := r.receive()
	incoming := check.Must(receiver.Begin(itemOf("large", twoChunks), false))
	check.OK(t, writeChunk(incoming, twoChunks, 0))
	_, err := r.tryReceive()
	check.That(t, errors.Is(err, disk.ErrLocked), "a second receiver: %v", err)
	check.OK(t, receiver.Close(false))

	r.Owner = "other"
	r.put("c", "3")
	bytes, _ := r.Replica(testDataset).Unfinished()
	check.Equal(t, bytes, chunk.Size)
}

func TestWriteOnceStorageIsNamed(t *testing.T) {
	r := newQuirkyRoot(t)
	check.OK(t, r.Probe())
	r.mount(".", disktest.Quirks{WriteOnce: true})
	check.That(t, errors.Is(r.Probe(), posix.ErrWriteOnce), "the probe gives %v", r.Probe())
	check.Equal(t, len(r.contents(r.Path)), 1) // Only the marker is left.

	receiver := r.receive()
	outOfOrder := check.Must(receiver.Begin(itemOf("a", twoChunks), false))
	check.Fails(t, writeChunk(outOfOrder, twoChunks, 1), "--vfs-cache-mode")

	reopened := check.Must(receiver.Begin(itemOf("b", twoChunks), false))
	check.OK(t, writeChunk(reopened, twoChunks, 0))
	check.Fails(t, writeChunk(reopened, twoChunks, 1), "--vfs-cache-mode")
	check.OK(t, receiver.Close(false))
}
