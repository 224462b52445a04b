package tape

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/adler32"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const dataset catalog.Name = "cms:run"

// filePaths lists the dataset's files, apart from one empty file. The contents of each file are its path.
var filePaths = []string{"a", "b", "c"}

func entryOf(path string) *manifest.Entry {
	data := []byte(path)
	return &manifest.Entry{Path: path, Size: int64(len(data)), Hash: chunk.Sum(data), Adler32: adler32.Checksum(data)}
}

// keyOf returns the name of a file in the library.
func keyOf(path string) string { return requestFor(dataset, entryOf(path)).Key }

// A library fakes the archive's commands, with files in memory.
type library struct {
	// mu is held while a command runs. While the Write loop is running, a test must hold mu to change a field.
	mu sync.Mutex

	files     map[string][]byte
	positions map[string]int64
	// checksums makes the status command give checksums, and pending makes it report every file as pending.
	checksums, pending bool
	// broken names a command that fails.
	broken string
	// written and recalled list the paths that the archive and recall commands have been given.
	written, recalled []string
	// onRecall is called before each run of the recall command.
	onRecall func()
}

func newLibrary() *library {
	return &library{files: map[string][]byte{}, positions: map[string]int64{}, onRecall: func() {}}
}

// update changes a library that a background loop is using.
func (l *library) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

func (l *library) Run(ctx context.Context, argv []string, input []byte) (output []byte, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()

	command := argv[0]
	if command == l.broken {
		return nil, errors.New("the robot is jammed")
	}
	if command == "recall" {
		l.onRecall()
	}

	for line := range bytes.Lines(input) {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		var r request
		if err := json.Unmarshal(line, &r); err != nil {
			return nil, err
		}

		switch command {
		case "archive":
			l.written = append(l.written, string(r.Path))
			l.files[r.Key], err = os.ReadFile(string(r.Location))
		case "recall":
			l.recalled = append(l.recalled, string(r.Path))
			err = os.WriteFile(string(r.Location), l.files[r.Key], 0o600)
		case "remove":
			delete(l.files, r.Key)
		default:
			output = fmt.Appendf(output, "%s\n", check.Must(json.Marshal(l.status(r.Key))))
		}
		if err != nil {
			return nil, err
		}
	}
	return output, nil
}

func (l *library) status(key string) report {
	data, found := l.files[key]
	r := report{Key: key, State: archived, Position: l.positions[key]}
	switch {
	case !found:
		r.State = missing
	case l.pending:
		r.State = pending
	case l.checksums:
		r.Adler32 = fmt.Sprintf("%08x", adler32.Checksum(data))
	}
	return r
}

// A fakeSite has the dataset's files in a folder, and is assigned to archive all of them.
type fakeSite struct {
	folder string
	// room is how many more bytes may be borrowed.
	room atomic.Int64
}

func (*fakeSite) Assigned(catalog.Name) decide.Shards      { return decide.Whole() }
func (*fakeSite) Changed(catalog.Name)                     {}
func (*fakeSite) OfferChanged(catalog.Name, ...chunk.Hash) {}
func (s *fakeSite) GiveBack(_ string, bytes int64)         { s.room.Add(bytes) }

func (s *fakeSite) Location(_ catalog.Name, item manifest.Item) (string, bool) {
	return filepath.Join(s.folder, item.Path), true
}

func (s *fakeSite) CheckFile(_ context.Context, _ catalog.Name, item manifest.Item) error {
	if chunk.Sum(check.Must(os.ReadFile(filepath.Join(s.folder, item.Path)))) != item.Hash {
		return errors.New("it is damaged")
	}
	return nil
}

func (s *fakeSite) Borrow(_ context.Context, _ string, bytes int64) (int64, error) {
	granted := min(bytes, s.room.Load())
	s.room.Add(-granted)
	if granted < bytes {
		return granted, errors.New("there is no room")
	}
	return granted, nil
}

func (s *fakeSite) write(t *testing.T, path, data string) {
	check.OK(t, os.WriteFile(filepath.Join(s.folder, path), []byte(data), 0o600))
}

// newEmptyArchive returns an archive whose site has the dataset on disk, and has put nothing in the library yet.
func newEmptyArchive(t *testing.T, l *library) (*Archive, *fakeSite) {
	db := check.Must(kv.Open(dssync.MutexWrap(datastore.NewMapDatastore())))
	cat := catalogdb.New(db)
	root := posix.Root{Disk: disk.OS{}, Path: t.TempDir(), Mesh: "mesh", Owner: "owner"}
	check.OK(t, root.Claim())
	key, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)

	site := &fakeSite{folder: t.TempDir()}
	a := New(Options{
		Config: &Config{
			Archive: []string{"archive"},
			Recall:  []string{"recall"},
			Status:  []string{"status"},
			Remove:  []string{"remove"},
			Batch:   2,
		},
		Self:     check.Must(peer.IDFromPrivateKey(key)),
		Site:     site,
		DB:       db,
		Catalog:  cat,
		Copies:   replica.New(replica.Options{DB: db, Catalog: cat, Pool: root}),
		Root:     root,
		Content:  content.Bytes{},
		Commands: l,
		Log:      slog.New(slog.DiscardHandler),
	})

	draft := check.Must(a.Copies.Draft(dataset, catalogdb.Intent{}))
	place := &replica.Place{Folder: site.folder}
	for _, path := range filePaths {
		site.write(t, path, path)
		check.OK(t, draft.Add(*entryOf(path), place))
	}
	check.OK(t, draft.Add(manifest.Entry{Path: "empty", Hash: manifest.Empty, Adler32: 1}, place))

	payload := check.Must(draft.Finish())
	signed := check.Must(record.Signer{Key: key}.Sign(record.Publication, catalogdb.Topic(dataset), payload))
	check.OK(t, db.Update(func(tx *kv.Tx) error { return cat.Add(tx, signed, time.Now()) }))
	check.OK(t, cat.Resolve(t.Context(), dataset, nil))
	return a, site
}

// newArchive returns an archive that has the dataset on tape. The files are on the tape in reverse order.
func newArchive(t *testing.T, l *library) (*Archive, *fakeSite) {
	for i, path := range filePaths {
		l.files[keyOf(path)] = []byte(path)
		l.positions[keyOf(path)] = int64(9 - i)
	}
	a, site := newEmptyArchive(t, l)
	check.OK(t, a.Mend(t.Context(), dataset))
	return a, site
}

func allParts(t *testing.T, a *Archive) []catalogdb.Part {
	return check.All(t, a.Catalog.Parts(dataset))
}

// filesOnTape returns how many of the dataset's four files count as on tape. Each file is one chunk.
func filesOnTape(t *testing.T, a *Archive) int64 {
	return a.Taped(dataset, allParts(t, a)[0].Page).Len()
}

// pass lets virtual time pass, and waits until the archive's loops are idle.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
