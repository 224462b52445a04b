// Package tape keeps copies of files in a site's tape archive.
//
// ferry has no tape driver. The site's admin supplies commands that archive, recall, report on and remove files (see
// [Config] and docs/tape.md). An [Archive] runs these commands, and keeps an index of what is on tape in the database.
// The unit of storage is a content hash within a dataset, so files with the same content share one copy.
//
// A copy on tape has three levels of trust:
//
//   - A copy counts once the status command has reported it as archived, and until the command says otherwise.
//   - A copy is proven once it has been read back and hashed, or the archive has given a matching checksum. Only a
//     proven copy may be the last copy after a deletion; see [Archive.Prove].
//   - A copy is bad once recalls have brought the wrong bytes. A bad copy does not count; see bad.go.
//
// The node runs two loops. [Archive.Write] archives the files that rules assign to this site's tape. [Archive.Read]
// recalls the files that transfers ask for.
package tape

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/wake"
)

// idlePause is how long a loop sleeps when it has nothing scheduled. New work wakes the loop sooner.
const idlePause = 24 * time.Hour

// Site is what an Archive needs of the rest of the node.
type Site interface {
	// Assigned returns the shards of a dataset that rules want on this site's tape.
	Assigned(catalog.Name) decide.Shards
	// Location returns the path of the site's copy of a file on disk.
	Location(catalog.Name, manifest.Item) (path string, found bool)
	// CheckFile hashes the site's copy of a file on disk, and fails unless the hash is the published hash.
	CheckFile(context.Context, catalog.Name, manifest.Item) error
	// Changed is called when files of a dataset start or stop counting as on tape, and when archiving the dataset
	// starts or stops failing.
	Changed(catalog.Name)
	// OfferChanged is called when [Archive.Offer] has a new answer for some pages of a dataset.
	OfferChanged(catalog.Name, ...chunk.Hash)
	// Borrow asks the quota for room for recalled files. If it grants fewer bytes, the error says why.
	Borrow(ctx context.Context, group string, bytes int64) (granted int64, _ error)
	// GiveBack returns borrowed room.
	GiveBack(group string, bytes int64)
}

// Options configure an Archive.
type Options struct {
	// Config is nil at a site that has no archive.
	Config  *Config
	Self    peer.ID
	Site    Site
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	// Root is the storage root, in which recalled files are kept for a while.
	Root     posix.Root
	Content  content.Handler
	Commands machine.Commands
	Log      *slog.Logger
}

// An Archive is one site's tape archive. It is safe for concurrent use.
type Archive struct {
	Options
	*recalls
	config      Config      // Options.Config, with the defaults filled in.
	writeSignal wake.Signal // Wakes the Write loop.

	scratchLock semaphore // Admits one batch to the scratch folder.
	markerLock  semaphore // Admits one call of Mark.
	writeLock   semaphore // Admits one pass of archiving, and guards audited.
	// audited marks the datasets that were checked for copies on tape that the index does not know.
	audited map[catalog.Name]bool

	mu sync.Mutex
	// due says when each dataset gets its next pass of archiving.
	due           map[catalog.Name]time.Time
	writeFailures map[catalog.Name]writeFailure
	// bad has the chunks of the bad copies, by dataset and page.
	bad map[catalog.Name]map[chunk.Hash]ranges.Set
	// replacing has the row keys of the files that the archive command is writing now.
	replacing map[string]bool
}

// New returns an Archive. It does no work in the background until [Archive.Write] and [Archive.Read] are called.
func New(o Options) *Archive {
	a := &Archive{
		Options:       o,
		writeSignal:   wake.New(),
		scratchLock:   newSemaphore(),
		markerLock:    newSemaphore(),
		writeLock:     newSemaphore(),
		audited:       map[catalog.Name]bool{},
		due:           map[catalog.Name]time.Time{},
		writeFailures: map[catalog.Name]writeFailure{},
		bad:           map[catalog.Name]map[chunk.Hash]ranges.Set{},
	}
	if o.Config != nil {
		a.config = o.Config.withDefaults()
	}
	a.recalls = newRecalls(a)
	return a
}

// Exists reports whether the site has an archive configured.
func (a *Archive) Exists() bool { return a.Config != nil }

// makeFolder creates and opens one of the archive's working folders in the storage root.
func (a *Archive) makeFolder(path string) (disk.Dir, error) {
	if err := a.Root.Online(); err != nil {
		return nil, err
	}
	return a.Root.Disk.Make(path, 0o700)
}

// emptyFolder deletes the files in one of the archive's working folders.
func (a *Archive) emptyFolder(path string) {
	dir, err := a.Root.Disk.Open(path)
	if err != nil {
		return
	}
	defer dir.Close()

	for entry, err := range dir.List() {
		if err == nil {
			_ = dir.Remove(entry.Name) // The next start tries again.
		}
	}
}

// A semaphore is a lock for work that may take hours. Unlike with a mutex, a goroutine can give up waiting for it.
type semaphore chan struct{}

func newSemaphore() semaphore { return make(semaphore, 1) }

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s semaphore) release() { <-s }
