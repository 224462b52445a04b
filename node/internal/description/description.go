// Package description keeps, in a site's pool, the part of the catalog that is needed to make sense of the site's
// files. A node that has lost its database reads the description back, and so recovers its datasets with no other site.
//
// The description is a set of notes (see [pool.Notes]) in a folder that is named after the node's key:
//
//	marker          ties the description to one state of the database
//	members-1/...   the records about members, and the rules
//	members-2/...   a second copy of those, since every dataset depends on them
//	DATASET/...     one dataset's signed records, and the pages of its lists of files
//
// A folder's notes are only ever added, merged or removed, so a change costs about its own size. Three rules keep a
// description safe to read:
//
//  1. Nothing in it is trusted. Records pass the ledger like a peer's, pages are named by their hashes, and a file
//     counts only after it has been hashed.
//  2. A note's name says how many of the records that restrict access the folder must yield. If fewer can be read, the
//     dataset is withheld, because what remains might let more members read it.
//  3. Nothing is written or removed until the marker has shown that the database knows all that the description says.
package description

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/wake"
)

// Site is what a Describer needs of its node.
type Site interface {
	// Holds reports whether the site has anything of a dataset: a copy, a damaged copy, an earlier version or a tape.
	Holds(name catalog.Name) (bool, error)
	// HeldNames yields the datasets of which the site holds, or has held, something.
	HeldNames() iter.Seq2[catalog.Name, error]
	// FolderOf returns the folder outside the pool in which the site has a file, or "" if there is none. An empty path
	// stands for any of the dataset's files.
	FolderOf(name catalog.Name, path string) string
	// Accept checks and logs records as if a peer had sent them.
	Accept(records []record.Record) error
	// Revoked returns the members that have been revoked. One of them may have used this pool before.
	Revoked() []peer.ID
	// Recovered is told that [Describer.Uncounted] has more datasets.
	Recovered()
}

// Options configure a Describer.
type Options struct {
	// Mesh is the founder's key, and Self is this node's.
	Mesh, Self peer.ID
	Site       Site
	Pool       pool.Pool
	DB         *kv.DB
	Catalog    *catalogdb.Catalog
	Records    *record.Log
	Log        *slog.Logger
}

// A Describer keeps one node's description in step with its database. It is safe for concurrent use.
type Describer struct {
	Options
	wake wake.Signal

	// turn is held while the pool is read or written. It guards the fields below it.
	turn     chan struct{}
	checked  bool // the marker has been compared with the database
	pool     poolState
	markedAt time.Time
	// unmarked is set while the holdings have changed since the marker was written.
	unmarked bool

	mu    sync.Mutex
	dirty map[catalog.Name]change
	// retryWithheld is set at the start, and when records have arrived that may complete a dataset which is withheld.
	retryWithheld bool
	failure       error
}

// A change says what has happened to a dataset since it was last described.
type change struct {
	// holdings is set if the site holds more or less, and lists if lists of files may have arrived.
	holdings, lists bool
}

// New returns a Describer, which has not looked at the pool yet.
func New(o Options) *Describer {
	return &Describer{
		Options:       o,
		wake:          wake.New(),
		turn:          make(chan struct{}, 1),
		dirty:         map[catalog.Name]change{},
		retryWithheld: true,
	}
}

// The keys of the two folders that are not a dataset's. The first also stands for both in the database.
const membersKey, spareMembersKey = "members-1", "members-2"

// keyOf returns the name of a dataset's folder of notes, which is also its key in the tables.
func keyOf(name catalog.Name) string { return catalogdb.FolderOf(name) }

func (d *Describer) folder(key string) string { return d.Self.String() + "/" + key }

var (
	folderStates = kv.Table[folderState]("description")
	// dueRecords and dueLists have, by key and ID, what a folder that exists still lacks. A list may not be here yet.
	dueRecords = kv.Table[record.Position]("description-record")
	dueLists   = kv.Table[chunk.Hash]("description-list")
)

// A folderState is what the database knows of one folder of notes.
type folderState struct {
	Dataset catalog.Name `cbor:"1,keyasint,omitempty"`
	// Epoch is the pool's epoch when the folder was last written in full. If it is another, the folder is written again.
	Epoch int64 `cbor:"2,keyasint,omitempty"`
	Notes int   `cbor:"3,keyasint,omitempty"`
	// Places are the folders outside the pool that the notes name.
	Places []string `cbor:"4,keyasint,omitempty"`
	// Members is [guard.Members] as it was last written. Only the state of the members' folders has it.
	Members int `cbor:"5,keyasint,omitempty"`
}

// Note queues new records for the folders that exist, in the transaction that logs the records.
func (d *Describer) Note(tx *kv.Tx, records []record.Record) {
	for _, r := range records {
		key := membersKey
		if r.Subject != "" {
			key = keyOf(catalog.Name(r.Subject))
		}
		if _, exists, err := folderStates.Get(tx, key); exists || err != nil {
			dueRecords.Put(tx, key+"/"+r.ID.String(), r.Position())
		}
	}
}

// Heard is told of records once they are in the log.
func (d *Describer) Heard(records []record.Record) {
	seen := map[string]bool{}
	for _, r := range records {
		// Cards change often and decide nothing, so they wait for the next write.
		if r.Kind == record.Card || seen[r.Subject] {
			continue
		}
		seen[r.Subject] = true

		if r.Subject == "" || d.isWithheld(catalog.Name(r.Subject)) {
			d.mu.Lock()
			d.retryWithheld = true
			d.mu.Unlock()
			d.wake.Notify()
		} else if d.isDescribed(catalog.Name(r.Subject)) {
			d.mark(catalog.Name(r.Subject), change{})
		}
	}
}

// Folded is told that lists of a dataset have been folded, and so are stored here.
func (d *Describer) Folded(name catalog.Name) {
	if d.isDescribed(name) {
		d.mark(name, change{lists: true})
	}
}

// HoldingsChanged is told that the site holds more or less of a dataset. It does no I/O.
func (d *Describer) HoldingsChanged(name catalog.Name) {
	d.mark(name, change{holdings: true, lists: true})
}

func (d *Describer) isDescribed(name catalog.Name) bool {
	_, found, err := folderStates.Get(d.DB, keyOf(name))
	return found || err != nil
}

func (d *Describer) mark(name catalog.Name, c change) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.dirty[name]
	d.dirty[name] = change{holdings: old.holdings || c.holdings, lists: old.lists || c.lists}
	d.wake.Notify()
}

// takeTurn waits until no other call uses the pool, and makes sure that the database knows what the pool says.
func (d *Describer) takeTurn(ctx context.Context) (done func(), _ error) {
	select {
	case d.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	done = func() { <-d.turn }

	if err := d.check(ctx); err != nil {
		done()
		return nil, err
	}
	return done, nil
}

// Open compares the description with the database, and reads the description if the database is new or out of date.
// If Open fails, every later call tries again first.
func (d *Describer) Open(ctx context.Context) error {
	done, err := d.takeTurn(ctx)
	if err != nil {
		return d.noteOutcome(err)
	}
	done()
	return nil
}

// noteOutcome remembers whether the latest work on the pool has failed, and returns the error.
func (d *Describer) noteOutcome(err error) error {
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	return err
}

// Failure returns why the description is out of date, or nil if it is not. A pool that is offline is no failure of the
// description.
func (d *Describer) Failure() error {
	d.mu.Lock()
	failure := d.failure
	d.mu.Unlock()
	if failure == nil || d.Pool.Online() != nil {
		return nil //nolint:nilerr // the site reports an offline pool by itself
	}
	return fmt.Errorf("the storage root's copy of the catalog is out of date: %w", failure)
}
