// Package replica owns this site's copies of files. No other code creates, renames or removes a data file, or changes
// the holdings, which are the database's rows about those copies.
//
// A copy is either managed or in place. Ferry wrote a managed copy into the site's pool. A copy in place lies in the
// folder from which it was published or adopted.
//
// The [Store] keeps the files and the rows in order: a file is durable before a row counts it. A [Reader] opens copies,
// a [Writer] brings new ones in, and [Store.Check] compares them with the catalog. The store does not decide whether a
// copy may be deleted. The node's deletion service does.
package replica

import (
	"context"
	"log/slog"
	"sync"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/replica/posix"
)

// Site is what a Store needs from the rest of the node.
type Site interface {
	// Reserve sets aside room for so many more bytes of a replica, until release is called.
	Reserve(ctx context.Context, name catalog.Name, bytes int64) (release func(), err error)
	// Fetch returns a function that gets a dataset's chunk hashes from other members.
	Fetch(name catalog.Name) catalogdb.Fetch
	// Arrived is asked before fetched files count as held. It returns nil, or an error for each file to keep out.
	Arrived(ctx context.Context, name catalog.Name, items []manifest.Item) []error

	// Changed is called when the site has gained or lost copies. It names the pages of the dataset's list that have
	// those files.
	Changed(name catalog.Name, pages ...chunk.Hash)
	// Grown is called when the site has gained copies of a dataset.
	Grown(name catalog.Name)
	// Lost is called when a copy has stopped counting because it is damaged.
	Lost(bad BadCopy)
	// Shrunk is called when copies of a dataset have stopped counting because their folder is offline.
	Shrunk(name catalog.Name)
	// NeedsRecovery is told that [Store.Recover] has something to do.
	NeedsRecovery()
}

// Options configure a Store.
type Options struct {
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Pool    pool.Pool
	// Disk has the files that lie in place, and the plain copies that users ask for.
	Disk    disk.Disk
	Content content.Handler
	Site    Site
	// Owner is this node's key.
	Owner string
	// Restricted reports whether only some members may read a dataset. If it is nil, no dataset is restricted.
	Restricted func(catalog.Name) (bool, error)
	// Recovering returns the datasets whose files the site has yet to count after the loss of its database. If it is
	// nil, there are none.
	Recovering func() ([]Recovering, error)
	Log        *slog.Logger
}

// A Store is all of one site's copies. It is safe for concurrent use.
type Store struct {
	db      *kv.DB
	catalog *catalogdb.Catalog
	pool    pool.Pool
	disk    disk.Disk
	content content.Handler
	site    Site
	log     *slog.Logger

	watch      *watchList
	hashLocks  fileLocks
	owner      string
	restricted func(catalog.Name) (bool, error)
	recovering func() ([]Recovering, error)
	warned     sync.Map // has the warnings that have been logged
	unfinished unfinishedWork
}

// New returns the store whose holdings are in a database, and has the catalog tell it of changes.
func New(o Options) *Store {
	s := &Store{db: o.DB, catalog: o.Catalog, pool: o.Pool, disk: o.Disk, content: o.Content, site: o.Site, log: o.Log}
	s.watch = newWatchList()
	s.hashLocks.held = map[string]chan struct{}{}
	s.owner, s.restricted = o.Owner, o.Restricted
	s.recovering = o.Recovering
	s.unfinished.inUse, s.unfinished.hidden = map[Token]bool{}, map[Token]hiddenIndex{}
	o.Catalog.Holdings = catalogView{s}
	return s
}

// Online returns an error while the site's pool cannot be reached.
func (s *Store) Online() error { return s.pool.Online() }

// ReplicaOnline is like Online, but also fails while a disk inside the pool that has some of a dataset is not mounted.
func (s *Store) ReplicaOnline(name catalog.Name) error { return s.replica(name).Online() }

// Free returns how many more bytes the site's pool takes.
func (s *Store) Free() (int64, error) { return s.pool.Free() }

// FreeFor returns how many more bytes of one dataset the site's pool takes.
func (s *Store) FreeFor(name catalog.Name) (int64, error) { return s.replica(name).Free() }

// ReplicaLocation returns where a dataset's managed copies lie, or would lie.
func (s *Store) ReplicaLocation(name catalog.Name) string { return s.replica(name).Location(".") }

func (s *Store) replica(name catalog.Name) pool.Replica { return s.pool.Replica(string(name)) }

// filesIn returns a dataset's files in the folder of a [Place].
func (s *Store) filesIn(name catalog.Name, folder string) pool.Files {
	if folder == "" {
		return s.replica(name)
	}
	return posix.Pinned(s.disk, folder)
}

// ChunkProof returns the hashes that verify some chunks of a file. The chunks are numbered as in the file's page.
// Hashes that this site lacks are fetched.
func (s *Store) ChunkProof(
	ctx context.Context, name catalog.Name, item manifest.Item, chunks ranges.Range, fetch catalogdb.Fetch,
) (content.Proof, error) {
	load := func(branch chunk.Branch) ([]byte, error) {
		wanted := []manifest.Blob{{ID: branch.ID, Values: branch.Len}}
		if err := s.catalog.Ensure(ctx, name, wanted, fetch); err != nil {
			return nil, err
		}
		return s.catalog.Blob(name, branch.ID)
	}
	return s.content.Prove(item.Hash, item.Size, item.Own(chunks), load)
}

// rowKey returns the key of a dataset's row in a table that has a folder for each dataset.
func rowKey(name catalog.Name, rest string) string { return catalogdb.FolderOf(name) + "/" + rest }
