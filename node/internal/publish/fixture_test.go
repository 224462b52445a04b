package publish

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

const dataset catalog.Name = "cms:run"

// A fixture is a site with an empty storage root, and a folder of the user's files.
//
// Its tests run in a synctest bubble, in which a job does not wait for the file system's clock to tick. A test that
// changes a file therefore changes the file's size too.
type fixture struct {
	t       *testing.T
	db      *kv.DB
	catalog *catalogdb.Catalog
	copies  *replica.Store
	root    posix.Root
	signer  record.Signer
	folder  string
	// skipped has the reasons that the latest job gave, by the file's base name.
	skipped map[string]error
}

// quietSite has room for everything and ignores changes. The other methods panic.
type quietSite struct{ replica.Site }

func (quietSite) Reserve(context.Context, catalog.Name, int64) (func(), error) { return func() {}, nil }
func (quietSite) Fetch(catalog.Name) catalogdb.Fetch                           { return nil }
func (quietSite) Changed(catalog.Name, ...chunk.Hash)                          {}
func (quietSite) Grown(catalog.Name)                                           {}

// orderedStore makes a datastore yield its rows in key order, as the real database does.
type orderedStore struct{ datastore.Batching }

func (s orderedStore) Query(ctx context.Context, q query.Query) (query.Results, error) {
	q.Orders = []query.Order{query.OrderByKey{}}
	return s.Batching.Query(ctx, q)
}

// withFixture runs a test in a synctest bubble.
func withFixture(t *testing.T, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		key, _, err := crypto.GenerateEd25519Key(nil)
		check.OK(t, err)
		db := check.Must(kv.Open(orderedStore{dssync.MutexWrap(datastore.NewMapDatastore())}))
		f := &fixture{
			t:       t,
			db:      db,
			catalog: catalogdb.New(db),
			root:    posix.Root{Disk: disk.OS{}, Path: t.TempDir(), Mesh: "mesh", Owner: "owner"},
			signer:  record.Signer{Key: key},
			folder:  check.Must(filepath.EvalSymlinks(t.TempDir())),
		}
		check.OK(t, f.root.Claim())
		f.copies = replica.New(replica.Options{
			DB:      db,
			Catalog: f.catalog,
			Pool:    f.root,
			Disk:    disk.OS{},
			Content: content.Bytes{},
			Site:    quietSite{},
			Log:     slog.New(slog.DiscardHandler),
		})
		test(t, f)
	})
}

// write creates or replaces a file in the user's folder.
func (f *fixture) write(name, data string) {
	path := filepath.Join(f.folder, name)
	check.OK(f.t, os.MkdirAll(filepath.Dir(path), 0o700))
	check.OK(f.t, os.WriteFile(path, []byte(data), 0o600))
}

func (f *fixture) pin(path string) PinnedPath { return check.Must(Pin(disk.OS{}, path)) }

// job returns a job that publishes the user's folder in place.
func (f *fixture) job() Job {
	return Job{
		Disk:    disk.OS{},
		Content: content.Bytes{},
		Catalog: f.catalog,
		Copies:  f.copies,
		Dataset: dataset,
		Paths:   []PinnedPath{f.pin(f.folder)},
		Tagger:  &Tagger{},
		Home:    filepath.Join(f.folder, "home"),
		Root:    f.root.Path,
		Replica: f.root.Folder(string(dataset)),
		Skip:    func(path string, reason error) { f.skipped[filepath.Base(path)] = reason },
	}
}

// counts is a copy of a Tally that tests can compare.
type counts struct{ added, replaced, amended, unchanged, hashedBytes int64 }

// run runs a job, and adds its publication to the catalog as the node would.
func (f *fixture) run(job Job) counts {
	f.skipped = map[string]error{}
	job.Tally = &Tally{}
	outcome := check.Must(job.Run(f.t.Context()))
	f.commit(outcome.Payload)
	check.OK(f.t, outcome.Remember())

	return counts{
		added:       job.Tally.Added.Load(),
		replaced:    job.Tally.Replaced.Load(),
		amended:     job.Tally.Amended.Load(),
		unchanged:   job.Tally.Unchanged.Load(),
		hashedBytes: job.Tally.Hashed.Load(),
	}
}

// commit signs a publication, if there is one, and folds it into the catalog.
func (f *fixture) commit(payload []byte) {
	if payload == nil {
		return
	}
	signed := check.Must(f.signer.Sign(record.Publication, catalogdb.Topic(dataset), payload))
	check.OK(f.t, f.db.Update(func(tx *kv.Tx) error { return f.catalog.Add(tx, signed, time.Now()) }))
	check.OK(f.t, f.catalog.Resolve(f.t.Context(), dataset, nil))
}

// paths returns the sorted paths of the dataset's entries.
func (f *fixture) paths() []string {
	var paths []string
	for _, item := range check.All(f.t, f.catalog.Entries(dataset, "")) {
		paths = append(paths, item.Path)
	}
	slices.Sort(paths)
	return paths
}

// placeOf returns where the site's recorded copy of a file is.
func (f *fixture) placeOf(path string) replica.Place {
	held, found, err := f.copies.Copy(dataset, path)
	check.OK(f.t, err)
	check.That(f.t, found, "the site has no copy of %s", path)
	return held.Place
}
