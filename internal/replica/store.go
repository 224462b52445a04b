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
	// Reserve claims room in the site's quotas for more bytes of a replica, until release is called.
	Reserve(ctx context.Context, name catalog.Name, bytes int64) (release func(), err error)
	// Fetch returns a function that gets a dataset's chunk hashes from other members.
	Fetch(name catalog.Name) catalogdb.Fetch
	// Arrived is called before fetched files begin to count, so that the site can reject some. It returns nil, or a
	// slice with one element for each item, in which an error rejects that item.
	Arrived(ctx context.Context, name catalog.Name, items []manifest.Item) []error

	// Changed is called when the site has gained or lost copies. The pages are the pages of the dataset's list that
	// contain those files.
	Changed(name catalog.Name, pages ...chunk.Hash)
	// CopiesGained is called when the site has gained copies of a dataset.
	CopiesGained(name catalog.Name)
	// Lost is called when a copy has stopped counting because it is damaged.
	Lost(bad BadCopy)
	// CopiesOffline is called when copies of a dataset have stopped counting because their folder is offline.
	CopiesOffline(name catalog.Name)
	// NeedsRecovery is called when hidden files or a probe could not be cleaned up. The site should then call
	// [Store.Recover] until it succeeds.
	NeedsRecovery()
}

// Options configure a Store.
type Options struct {
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	// Pool has the managed copies.
	Pool pool.Pool
	// Disk has the files that lie in place, and the plain copies that users ask for.
	Disk    disk.Disk
	Content content.Handler
	Site    Site
	// Owner is this node's key. It tells this node's notes from the notes of other nodes that share the pool.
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

	owner      string
	restricted func(catalog.Name) (bool, error)
	recovering func() ([]Recovering, error)

	watch      *watchList
	hashLocks  *fileLocks
	unfinished *unfinishedWork
	// warned has the pool's warnings that have been logged, as its keys.
	warned sync.Map
}

// New returns the store whose holdings are in a database. It registers the store with the catalog, so that a copy keeps
// counting when a new publication lists the same file again.
func New(o Options) *Store {
	s := &Store{
		db:         o.DB,
		catalog:    o.Catalog,
		pool:       o.Pool,
		disk:       o.Disk,
		content:    o.Content,
		site:       o.Site,
		log:        o.Log,
		owner:      o.Owner,
		restricted: o.Restricted,
		recovering: o.Recovering,
		watch:      newWatchList(),
		hashLocks:  newFileLocks(),
		unfinished: newUnfinishedWork(),
	}
	o.Catalog.Holdings = catalogView{s}
	return s
}

// Online returns an error while the site's pool cannot be reached.
func (s *Store) Online() error { return s.pool.Online() }

// ReplicaOnline is like Online, but also fails if part of the dataset lies on a separate disk inside the pool, and that
// disk is not mounted.
func (s *Store) ReplicaOnline(name catalog.Name) error { return s.replica(name).Online() }

// Free returns how many more bytes fit into the site's pool.
func (s *Store) Free() (int64, error) { return s.pool.Free() }

// FreeFor returns how many more bytes of one dataset fit into the site's pool. It can differ from Free, because a
// dataset may have a disk of its own.
func (s *Store) FreeFor(name catalog.Name) (int64, error) { return s.replica(name).Free() }

// ReplicaLocation returns where a dataset's managed copies lie, or would lie.
func (s *Store) ReplicaLocation(name catalog.Name) string { return s.replica(name).Location(".") }

func (s *Store) replica(name catalog.Name) pool.Replica { return s.pool.Replica(string(name)) }

// filesIn returns access to a dataset's files, given their [Place.Folder]: the replica in the pool if the folder is
// empty, or else the user's folder.
func (s *Store) filesIn(name catalog.Name, folder string) pool.Files {
	if folder == "" {
		return s.replica(name)
	}
	return posix.Pinned(s.disk, folder)
}

// ChunkProof returns the hashes that verify some chunks of a file. The chunks are numbered within the file's page.
// ChunkProof uses fetch to get the hashes that this site lacks.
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
	return s.content.Prove(item.Hash, item.Size, item.ToFileChunks(chunks), load)
}

// rowKey returns the key of a dataset's row in a table that has a folder for each dataset.
func rowKey(name catalog.Name, rest string) string { return catalogdb.FolderOf(name) + "/" + rest }

// keepingDigester returns a digester that stores the chunk hashes which it computes. A site that is going to count a
// file needs them, because other sites ask a holder for the hashes along with the chunks.
func (s *Store) keepingDigester(name catalog.Name) chunk.Digester {
	keep := func(id chunk.Hash, data []byte) error { return s.catalog.StoreBlob(name, id, data) }
	return chunk.Digester{Keep: keep}
}
