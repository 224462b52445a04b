// Package pooltest is the conformance suite that every kind of pool must pass.
//
// Call [Run] from a test of the pool's package. [RunFiles] is the smaller suite for storage that implements only
// [pool.Files]. This package's own test runs the suite on an in-memory object store, which also serves as an example of
// a pool.
package pooltest

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

const dataset = "cms:/a dataset#1"

// Run tests an implementation of [pool.Pool]. Each call of newPool must return an empty pool that is online.
func Run(t *testing.T, newPool func(t *testing.T) pool.Pool) {
	tests := map[string]func(*testing.T, pool.Pool){
		"a file appears only when it is whole": testOnlyWholeFilesAppear,
		"an unfinished file is resumed":        testResuming,
		"no file is replaced unasked":          testReplacing,
		"withdrawn files are set aside":        testSettingAside,
		"one receiver is open at a time":       testOneReceiver,
		"notes lie outside the replicas":       testNotes,
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) { test(t, newPool(t)) })
	}

	RunFiles(t, func(t *testing.T, contents map[string][]byte) pool.Files {
		replica := newPool(t).Replica(dataset)
		for path, data := range contents {
			check.OK(t, put(t, replica, newFile(t, path, data)))
		}
		return replica
	})
}

// A file is a manifest entry, with its contents and the proof that verifies its chunks.
type file struct {
	manifest.Item
	data  []byte
	proof content.Proof
}

// newFile hashes data and returns it as a file at the given path.
func newFile(t *testing.T, path string, data []byte) file {
	size := int64(len(data))
	branches := map[chunk.Hash][]byte{}
	digester := chunk.Digester{Keep: func(id chunk.Hash, branch []byte) error {
		branches[id] = bytes.Clone(branch)
		return nil
	}}
	digest := check.Must(digester.Digest(t.Context(), bytes.NewReader(data), size))

	entry := &manifest.Entry{Path: path, Size: size, Hash: digest.Hash, ModTime: 1_700_000_000e9}
	item := manifest.Item{Entry: entry, Chunks: ranges.New(0, chunk.Count(size))}
	load := func(branch chunk.Branch) ([]byte, error) { return branches[branch.ID], nil }
	proof := check.Must(content.Bytes{}.Prove(digest.Hash, size, item.Chunks, load))
	return file{Item: item, data: data, proof: proof}
}

// write writes some of the file's chunks, each with a writer of its own.
func (f file) write(t *testing.T, incoming pool.Incoming, indexes ...int64) {
	for _, index := range indexes {
		writer := incoming.Writer()
		store := func(piece content.Piece) error { return writer.Write(piece, piece.Chunks()) }
		check.OK(t, f.proof.Receive(bytes.NewReader(f.data[index*chunk.Size:]), ranges.New(index, index+1), store))
		check.OK(t, writer.Close())
	}
}

// A session is an open receiver with the outcomes that it has reported.
type session struct {
	pool.Receiver
	outcomes []pool.Outcome
	prepared bool // BeforeSetAside has been called.
}

// receive opens a receiver that records its callbacks.
func receive(t *testing.T, replica pool.Replica) *session {
	s := &session{}
	var err error
	s.Receiver, err = replica.Receive(pool.ReceiveOptions{
		Report: func(outcomes []pool.Outcome) error {
			s.outcomes = append(s.outcomes, outcomes...)
			return nil
		},
		BeforeSetAside: func() error {
			s.prepared = true
			return nil
		},
	})
	check.OK(t, err)
	return s
}

// put writes a file of at most one chunk, and returns its outcome.
func put(t *testing.T, replica pool.Replica, f file) error {
	s := receive(t, replica)
	incoming := check.Must(s.Begin(f.Item, false))
	if f.Size == 0 {
		check.OK(t, incoming.FinishEmpty())
	} else {
		f.write(t, incoming, 0)
	}
	check.OK(t, s.Close(true))

	check.Equal(t, len(s.outcomes), 1)
	return s.outcomes[0].Err
}

// read returns the contents of a file.
func read(t *testing.T, files pool.Files, path string) []byte {
	t.Helper()
	defer files.Close()

	open, err := files.Open(path, pool.AnyStamp)
	check.OK(t, err)
	defer open.Close()
	return check.Must(io.ReadAll(io.NewSectionReader(open, 0, check.Must(open.Stat()).Size)))
}

// list returns the sorted paths of all files.
func list(t *testing.T, files pool.Files) []string {
	return slices.Sorted(slices.Values(check.All(t, files.List())))
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	check.That(t, errors.Is(err, want), "got the error %v, want %v", err, want)
}

func testOnlyWholeFilesAppear(t *testing.T, p pool.Pool) {
	check.OK(t, p.Online())
	check.That(t, check.Must(p.Free()) > 0, "an empty pool has no room")
	replica := p.Replica(dataset)
	defer replica.Close()
	f := newFile(t, "deep/folder/a&b <c>", check.Bytes(1, 2*chunk.Size+5))

	s := receive(t, replica)
	incoming := check.Must(s.Begin(f.Item, false))
	f.write(t, incoming, 2, 0)
	_, err := replica.Stat(f.Path)
	wantError(t, err, fs.ErrNotExist)

	f.write(t, incoming, 1)
	check.OK(t, s.Flush())
	check.Equal(t, s.outcomes, []pool.Outcome{{Item: f.Item}})
	stamp := s.Stamps(s.outcomes)[0]
	check.OK(t, s.outcomes[0].Err)
	check.OK(t, s.Close(true))

	check.That(t, bytes.Equal(read(t, replica, f.Path), f.data), "the file has the wrong contents")
	check.That(t, check.Must(replica.Stat(f.Path)).SameSizeAndTime(stamp), "the file's stamp has changed")
	check.Equal(t, list(t, replica), []string{f.Path})
	check.Equal(t, list(t, p.Replica("cms:another")), nil)
	check.That(t, replica.Enclosed(), "the replica is not known to lie in its pool")
}

func testResuming(t *testing.T, p pool.Pool) {
	replica := p.Replica(dataset)
	defer replica.Close()
	f := newFile(t, "large", check.Bytes(2, 3*chunk.Size))
	unwanted := newFile(t, "unwanted", check.Bytes(3, 2*chunk.Size))

	s := receive(t, replica)
	f.write(t, check.Must(s.Begin(f.Item, false)), 0, 2)
	unwanted.write(t, check.Must(s.Begin(unwanted.Item, false)), 0)
	check.OK(t, s.Close(false))
	left, found := replica.Unfinished()
	check.That(t, found && left >= 3*chunk.Size, "only %d unfinished bytes are counted", left)

	s = receive(t, replica)
	incoming := check.Must(s.Begin(f.Item, false))
	salvaged := check.Must(incoming.Salvage(t.Context(), f.proof, f.Chunks))
	check.Equal(t, salvaged, ranges.Set{ranges.New(0, 1), ranges.New(2, 3)})
	f.write(t, incoming, 1)
	check.OK(t, s.Close(true))

	check.That(t, bytes.Equal(read(t, replica, f.Path), f.data), "the file has the wrong contents")
	_, found = replica.Unfinished()
	check.That(t, !found, "an unwanted partial file was not removed")
}

func testReplacing(t *testing.T, p pool.Pool) {
	replica := p.Replica(dataset)
	defer replica.Close()
	old, next := newFile(t, "d/f", []byte("old")), newFile(t, "d/f", []byte("the next"))
	check.OK(t, put(t, replica, old))

	wantError(t, put(t, replica, next), pool.ErrDiffers)
	check.Equal(t, read(t, replica, "d/f"), old.data)

	s := receive(t, replica)
	existing, found, err := s.Lookup("d/f")
	check.That(t, err == nil && found && existing.Size == old.Size, "the old file is not seen: %v", err)
	incoming := check.Must(s.Begin(next.Item, true))
	incoming.Displace(old.Hash)
	next.write(t, incoming, 0)
	check.OK(t, s.Close(true))

	check.That(t, s.prepared, "a file was set aside without a call of BeforeSetAside")
	check.Equal(t, read(t, replica, "d/f"), next.data)
	check.Equal(t, read(t, replica.Aside(), old.Hash.String()), old.data)
	check.Equal(t, list(t, replica), []string{"d/f"})
}

func testSettingAside(t *testing.T, p pool.Pool) {
	replica := p.Replica(dataset)
	defer replica.Close()
	gone, edited := newFile(t, "d/gone", []byte("gone")), newFile(t, "edited", []byte("edited"))
	check.OK(t, put(t, replica, gone))
	check.OK(t, put(t, replica, edited))
	stamps := []disk.Stamp{check.Must(replica.Stat(gone.Path)).Stamp, {Size: 1}}

	s := receive(t, replica)
	each := check.Must(s.SetAside([]manifest.Item{gone.Item, edited.Item}, stamps))
	check.OK(t, s.Close(false))

	check.Equal(t, each, []error{nil, nil})
	check.That(t, s.prepared, "a file was set aside without a call of BeforeSetAside")
	check.Equal(t, list(t, replica), []string{"edited"})
	check.Equal(t, list(t, replica.Aside()), []string{gone.Hash.String()})

	replica.Prune()
	check.That(t, !replica.HasFolder("d"), "an empty folder was not pruned")
	check.That(t, replica.HasFolder("."), "a folder with files was pruned")
}

func testOneReceiver(t *testing.T, p pool.Pool) {
	first := receive(t, p.Replica(dataset))
	_, err := p.Replica(dataset).Receive(pool.ReceiveOptions{})
	wantError(t, err, disk.ErrLocked)
	check.OK(t, receive(t, p.Replica("cms:another")).Close(true))

	check.OK(t, first.Close(true))
	check.OK(t, receive(t, p.Replica(dataset)).Close(true))
}

func testNotes(t *testing.T, p pool.Pool) {
	_, err := p.ReadNote("cms/one", 10)
	wantError(t, err, fs.ErrNotExist)
	check.Equal(t, check.All(t, p.ListNotes(".")), nil)

	check.OK(t, p.WriteNote("cms/one", []byte("first")))
	check.OK(t, p.WriteNote("cms/one", []byte("second")))
	check.OK(t, p.WriteNote("other", nil))
	check.Equal(t, string(check.Must(p.ReadNote("cms/one", 10))), "second")
	_, err = p.ReadNote("cms/one", 3)
	check.Fails(t, err, "limit")
	check.Equal(t, check.All(t, p.ListNotes("cms")), []string{"cms/one"})
	check.Equal(t, list(t, p.Replica("cms:one")), nil)

	check.OK(t, p.RemoveNote("cms/one"))
	check.OK(t, p.RemoveNote("cms/one"))
	check.Equal(t, check.All(t, p.ListNotes(".")), []string{"other"})
}
