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
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const dataset catalog.Name = "cms:run"

// A library is an archive's commands over files in memory.
type library struct {
	files     map[string][]byte
	positions map[string]int64
	checksums bool
	pending   bool
	// recalled lists the paths that were asked for, and onRecall is called before each run that recalls.
	recalled []string
	onRecall func()
}

func newLibrary() *library {
	return &library{files: map[string][]byte{}, positions: map[string]int64{}, onRecall: func() {}}
}

func (l *library) Run(ctx context.Context, argv []string, input []byte) (output []byte, err error) {
	if argv[0] == "recall" {
		l.onRecall()
	}
	for line := range bytes.Lines(input) {
		var r request
		if err := errors.Join(ctx.Err(), json.Unmarshal(line, &r)); err != nil {
			return nil, err
		}
		switch argv[0] {
		case "archive":
			l.files[r.Key], err = os.ReadFile(string(r.Location))
		case "recall":
			l.recalled = append(l.recalled, string(r.Path))
			err = os.WriteFile(string(r.Location), l.files[r.Key], 0o600)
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
	data, there := l.files[key]
	r := report{Key: key, State: archived, Position: l.positions[key]}
	switch {
	case !there:
		r.State = missing
	case l.pending:
		r.State = pending
	case l.checksums:
		r.Adler32 = fmt.Sprintf("%08x", adler32.Checksum(data))
	}
	return r
}

// A quietSite ignores news. Any other call, such as one to Borrow, panics.
type quietSite struct{ Site }

func (quietSite) Changed(catalog.Name)                 {}
func (quietSite) Recalled(catalog.Name, ...chunk.Hash) {}

func entryOf(path string) *manifest.Entry {
	data := []byte(path)
	return &manifest.Entry{Path: path, Size: int64(len(data)), Hash: chunk.Sum(data), Adler32: adler32.Checksum(data)}
}

func keyOf(path string) string { return requestFor(dataset, entryOf(path)).Key }

// newArchive returns an archive that has the files a, b and c in a library, in the reverse order, and an empty file.
func newArchive(t *testing.T, l *library) *Archive {
	db := check.Must(kv.Open(check.Must(disk.OS{}.Datastore(t.TempDir()))))
	t.Cleanup(func() { check.OK(t, db.Close()) })
	cat := catalogdb.New(db)

	draft := check.Must(cat.Draft(dataset, catalogdb.Intent{}))
	for i, path := range []string{"a", "b", "c"} {
		check.OK(t, draft.Add(*entryOf(path)))
		l.files[keyOf(path)], l.positions[keyOf(path)] = []byte(path), int64(9-i)
	}
	check.OK(t, draft.Add(manifest.Entry{Path: "empty", Hash: manifest.Empty, Adler32: 1}))
	secret, _, err := crypto.GenerateEd25519Key(nil)
	check.OK(t, err)
	signer := record.Signer{Key: secret}
	signed := check.Must(signer.Sign(record.Publication, catalogdb.Topic(dataset), check.Must(draft.Finish())))
	check.OK(t, db.Update(func(tx *kv.Tx) error { return cat.Add(tx, signed, time.Now()) }))
	check.OK(t, cat.Resolve(t.Context(), dataset, nil))

	root := posix.Root{Disk: disk.OS{}, Path: t.TempDir(), Mesh: "mesh", Owner: "owner"}
	check.OK(t, root.Claim())
	a := New(Options{
		Config: &Config{Archive: []string{"archive"}, Recall: []string{"recall"}, Status: []string{"status"}, Batch: 2},
		Self:   check.Must(peer.IDFromPrivateKey(secret)), Site: quietSite{}, DB: db, Catalog: cat, Root: root,
		Copies:  replica.New(replica.Options{DB: db, Catalog: cat, Pool: root}),
		Content: content.Bytes{}, Commands: l, Log: slog.New(slog.DiscardHandler),
	})
	items := check.All(t, cat.WithinAll(dataset, check.All(t, cat.Parts(dataset))))
	check.Must(a.refreshStatus(t.Context(), dataset, items))
	return a
}

// prove returns how many files are confirmed, and how many are proven.
func prove(t *testing.T, a *Archive, readBack bool) [2]int64 {
	t.Helper()
	confirmed, proven, err := a.Prove(t.Context(), dataset, check.All(t, a.Catalog.Parts(dataset)), readBack)
	check.OK(t, err)
	return [2]int64{confirmed[0].Len(), proven[0].Len()}
}

func TestACopyIsProvenOnceItHasBeenReadBack(t *testing.T) {
	l := newLibrary()
	a := newArchive(t, l)
	check.Equal(t, prove(t, a, false), [2]int64{4, 1})
	check.Equal(t, prove(t, a, true), [2]int64{4, 4})
	check.Equal(t, l.recalled, []string{"c", "b", "a"})
	check.Equal(t, check.Must(filepath.Glob(a.scratchPath()+"/*")), nil)

	restarted := New(a.Options)
	check.Equal(t, prove(t, restarted, true), [2]int64{4, 4})
	check.Equal(t, len(l.recalled), 3)

	l.positions[keyOf("a")]++
	delete(l.files, keyOf("b"))
	check.Equal(t, prove(t, restarted, false), [2]int64{3, 2})

	l.files[keyOf("b")] = []byte("b")
	check.OK(t, restarted.Audit(t.Context(), dataset, func(manifest.Item) {}))
	check.Equal(t, prove(t, restarted, false), [2]int64{4, 2})
}

func TestAChecksumOfTheArchivesOwnIsProof(t *testing.T) {
	l := newLibrary()
	l.checksums = true
	a := newArchive(t, l)
	l.files[keyOf("b")] = []byte("x")
	check.Equal(t, prove(t, a, true), [2]int64{3, 3})
	check.Equal(t, l.recalled, nil)
}

func TestAnInterruptedProofKeepsItsFinishedBatches(t *testing.T) {
	l := newLibrary()
	a := newArchive(t, l)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	l.onRecall = func() {
		if len(l.recalled) > 0 {
			cancel()
		}
	}

	_, _, err := a.Prove(ctx, dataset, check.All(t, a.Catalog.Parts(dataset)), true)
	check.Fails(t, err, "canceled")
	check.Equal(t, prove(t, a, false), [2]int64{4, 3})
}

func TestWrongBytesStopCountingAndAShortRecallDoesNot(t *testing.T) {
	l := newLibrary()
	a := newArchive(t, l)
	l.files[keyOf("a")], l.files[keyOf("b")] = []byte("x"), nil
	check.Equal(t, prove(t, a, true), [2]int64{3, 2})

	l.files[keyOf("a")], l.files[keyOf("b")] = []byte("a"), []byte("b")
	check.Equal(t, prove(t, a, true), [2]int64{4, 4})
}

func TestMarkersShowWhichSitesShareALibrary(t *testing.T) {
	shared := newLibrary()
	a, neighbour, stranger := newArchive(t, shared), newArchive(t, shared), newArchive(t, newLibrary())
	check.Equal(t, check.Must(neighbour.SeesMark(t.Context(), a.Self)), false)

	shared.pending = true
	check.Equal(t, check.Must(a.Mark(t.Context())), false)
	shared.pending = false
	check.Equal(t, check.Must(a.Mark(t.Context())), true)

	check.Equal(t, check.Must(neighbour.SeesMark(t.Context(), a.Self)), true)
	check.Equal(t, check.Must(stranger.SeesMark(t.Context(), a.Self)), false)
}
