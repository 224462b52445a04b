// Package description keeps a copy of part of the catalog in a site's pool: the part that describes the site's own
// files. A node that has lost its database reads this description back, and so recovers its datasets without help from
// another site. A [Describer] does both the writing and the reading.
//
// The description is a set of notes (see [pool.Notes]) in a folder that is named after the node's key:
//
//	marker          a token that ties the description to one state of the database
//	members-1/...   the records about members, and the rules
//	members-2/...   a second copy of members-1, since every dataset depends on those records
//	DATASET/...     one dataset's signed records, and the pages of its lists of files
//
// A note is never edited. Notes are only added, merged or removed, so the cost of a change is about the size of the
// change. Three rules make a description safe to read back:
//
//  1. Nothing in it is trusted. The ledger checks its records as it would check a peer's, pages are named by their
//     hashes, and a file counts as held only after it has been hashed.
//  2. Each note's name includes a [guard], which counts the records that restrict access. If fewer such records can be
//     read, the dataset is withheld: it is not recovered, because the remaining records might let more members read it.
//  3. Nothing is written or removed until the marker has shown that the database knows everything in the description.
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

// Site is the interface through which a Describer uses the rest of its node.
type Site interface {
	// Holds reports whether the site has any data of a dataset: a copy, a damaged copy, an earlier version, or a copy
	// on tape.
	Holds(name catalog.Name) (bool, error)
	// HeldNames yields the datasets of which the site holds, or has held, any files.
	HeldNames() iter.Seq2[catalog.Name, error]
	// FolderOf returns the folder outside the pool in which the site has a file, or "" if there is none. An empty path
	// stands for any of the dataset's files.
	FolderOf(name catalog.Name, path string) string
	// Accept checks and logs records as if a peer had sent them.
	Accept(records []record.Record) error
	// Revoked returns the members that have been revoked. One of them may have used this pool before.
	Revoked() []peer.ID
	// Recovered is called after datasets have been added to [Describer.Uncounted].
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

// A Describer keeps one node's description up to date with its database. It is safe for concurrent use.
type Describer struct {
	Options
	wake wake.Signal

	// poolLock is a lock that a caller can stop waiting for. It is held while the pool is read or written, and guards
	// the next four fields.
	poolLock chan struct{}
	checked  bool // The marker has been compared with the database.
	pool     poolState
	markedAt time.Time // When the marker was last written.
	// markerStale is set if the holdings have changed since the marker was written.
	markerStale bool

	mu sync.Mutex
	// dirty has the datasets that the next round must look at.
	dirty map[catalog.Name]change
	// retryWithheld asks for the withheld datasets to be read again. It is set at the start, and when records arrive
	// that may be the missing ones.
	retryWithheld bool
	// failure is the error of the latest work on the pool, or nil.
	failure error
}

// A change says what has happened to a dataset since it was last described.
type change struct {
	holdings bool // The site has gained or lost files.
	lists    bool // Lists of files may have arrived.
}

// New returns a Describer, which has not looked at the pool yet.
func New(o Options) *Describer {
	return &Describer{
		Options:       o,
		wake:          wake.New(),
		poolLock:      make(chan struct{}, 1),
		dirty:         map[catalog.Name]change{},
		retryWithheld: true,
	}
}

// These are the keys of the two folders that hold the records about members. In the database, membersKey stands for
// both.
const membersKey, spareMembersKey = "members-1", "members-2"

// keyOf returns the name of a dataset's folder of notes, which is also its key in the tables.
func keyOf(name catalog.Name) string { return catalogdb.FolderOf(name) }

// folder returns the path, among the pool's notes, of this node's folder or note with the given key.
func (d *Describer) folder(key string) string { return d.Self.String() + "/" + key }

var (
	// folderStates has a row, by key, for each folder of notes.
	folderStates = kv.Table[folderState]("description")
	// dueRecords queues the records that an existing folder lacks, by folder key and record ID.
	dueRecords = kv.Table[record.Position]("description-record")
	// dueLists queues the lists of files that an existing folder lacks, by folder key and publication ID. A list stays
	// queued until the site has fetched it.
	dueLists = kv.Table[chunk.Hash]("description-list")
)

// A folderState is the database's record of one folder of notes.
type folderState struct {
	Dataset catalog.Name `cbor:"1,keyasint,omitempty"`
	// Epoch is [poolState.Epoch] at the time when the folder was last rewritten. If the two differ, the folder must be
	// rewritten again.
	Epoch int64 `cbor:"2,keyasint,omitempty"`
	// Notes is the number of notes in the folder.
	Notes int `cbor:"3,keyasint,omitempty"`
	// Places are the folders outside the pool that the notes name.
	Places []string `cbor:"4,keyasint,omitempty"`
	// Members is [guard.Members] as it was last written. Only the state of the members' folders has it.
	Members int `cbor:"5,keyasint,omitempty"`
}

// QueueRecords queues new records to be written to their folders. It skips records whose folder does not exist. Call it
// in the transaction that adds the records to the log.
func (d *Describer) QueueRecords(tx *kv.Tx, records []record.Record) {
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

// RecordsLogged schedules the writing of new records. Call it once the records are in the log.
func (d *Describer) RecordsLogged(records []record.Record) {
	seen := map[string]bool{}
	for _, r := range records {
		// Peer records change often and do not affect access, so they wait for the next write.
		if r.Kind == record.PeerRecord || seen[r.Subject] {
			continue
		}
		seen[r.Subject] = true

		if r.Subject == "" || d.isWithheld(catalog.Name(r.Subject)) {
			d.mu.Lock()
			d.retryWithheld = true
			d.mu.Unlock()
			d.wake.Notify()
		} else if d.isDescribed(catalog.Name(r.Subject)) {
			d.markDirty(catalog.Name(r.Subject), change{})
		}
	}
}

// ListsFolded schedules the writing of a dataset's lists of files. Call it after lists have been folded, which means
// that they are stored here.
func (d *Describer) ListsFolded(name catalog.Name) {
	if d.isDescribed(name) {
		d.markDirty(name, change{lists: true})
	}
}

// HoldingsChanged schedules a look at a dataset of which the site has gained or lost files. It does no I/O.
func (d *Describer) HoldingsChanged(name catalog.Name) {
	d.markDirty(name, change{holdings: true, lists: true})
}

// isDescribed reports whether a dataset has a folder of notes. It returns true if the database cannot be read.
func (d *Describer) isDescribed(name catalog.Name) bool {
	_, found, err := folderStates.Get(d.DB, keyOf(name))
	return found || err != nil
}

// markDirty adds a change to d.dirty, and wakes Run.
func (d *Describer) markDirty(name catalog.Name, c change) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.dirty[name]
	d.dirty[name] = change{holdings: old.holdings || c.holdings, lists: old.lists || c.lists}
	d.wake.Notify()
}

// lockPool locks the pool, and returns the function that unlocks it. It first reads the description into the database,
// if the marker shows that to be necessary.
func (d *Describer) lockPool(ctx context.Context) (done func(), _ error) {
	select {
	case d.poolLock <- struct{}{}:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	done = func() { <-d.poolLock }

	if err := d.check(ctx); err != nil {
		done()
		return nil, err
	}
	return done, nil
}

// Open compares the description with the database, and reads the description if the database is new or out of date.
// If Open fails, each later use of the pool tries this step again first.
func (d *Describer) Open(ctx context.Context) error {
	done, err := d.lockPool(ctx)
	if err != nil {
		return d.recordOutcome(err)
	}
	done()
	return nil
}

// recordOutcome stores the result of the latest work on the pool for [Describer.Failure], and returns err. It does not
// store a cancellation or a timeout.
func (d *Describer) recordOutcome(err error) error {
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	return err
}

// Failure returns the reason why the description is out of date, or nil. It returns nil while the pool is offline,
// because that is reported separately.
func (d *Describer) Failure() error {
	d.mu.Lock()
	failure := d.failure
	d.mu.Unlock()
	if failure == nil || d.Pool.Online() != nil {
		return nil //nolint:nilerr // the site reports an offline pool by itself
	}
	return fmt.Errorf("the storage root's copy of the catalog is out of date: %w", failure)
}
