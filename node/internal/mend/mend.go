// Package mend makes a dataset usable again after a publication's record, or its list of files, has been lost.
//
// [Mender.Mend] writes off the publications that no reachable site can supply, so that the fold goes on without them.
// A write-off deletes nothing and can be reversed: when the lost record or list turns up, [Mender.Run] restores the
// publication. A write-off and a restoration are themselves publications; see [catalogdb.Mending].
package mend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wake"
)

// Site is the part of the node that a Mender uses.
type Site interface {
	// MayMend returns nil if this member may both read a dataset and publish in it.
	MayMend(name catalog.Name) error
	// IsConnected reports whether this node has a connection to a member.
	IsConnected(id peer.ID) bool
	// Resolve fetches and folds a dataset's lists; see [catalogdb.Catalog.Resolve].
	Resolve(ctx context.Context, name catalog.Name) error
	// FetchLists fetches lists from any site that has them; see [catalogdb.Catalog.FetchLists].
	FetchLists(ctx context.Context, name catalog.Name, ids []chunk.Hash) ([]chunk.Hash, error)
	// Lock keeps this node from making any other publication in the dataset until unlock is called.
	Lock(ctx context.Context, name catalog.Name) (unlock func(), _ error)
	// Publish signs a publication that lists no files. The caller holds the dataset's lock.
	Publish(ctx context.Context, name catalog.Name, intent catalogdb.Intent) error
}

// Options configure a Mender.
type Options struct {
	Self    peer.ID
	Site    Site
	Catalog *catalogdb.Catalog
	Log     *slog.Logger
}

// A Mender writes off and restores publications. It is safe for concurrent use.
type Mender struct {
	Options
	wake wake.Signal

	mu sync.Mutex
	// due has the datasets that Run must check, because a publication that was written off may have turned up.
	due map[catalog.Name]bool
	// awaited has, for each author, the datasets in which this member has written off that author's publications.
	awaited map[peer.ID][]catalog.Name
}

// New returns a Mender, which does nothing by itself until [Mender.Run].
func New(o Options) *Mender {
	return &Mender{
		Options: o,
		wake:    wake.New(),
		due:     map[catalog.Name]bool{},
		awaited: map[peer.ID][]catalog.Name{},
	}
}

// publications is short for a list of publications that are missing, or were missing until now.
type publications = []catalogdb.MissingPublication

// A Plan says which publications [Mender.Mend] writes off, and which it restores.
type Plan struct {
	// Lost are the publications to write off.
	Lost publications
	// Found are the publications to restore. They were written off earlier, and have turned up.
	Found publications
}

// Mend asks the mesh for every record and list that a dataset lacks. It then writes off the publications that are still
// missing, and restores the publications that have turned up. It fails if there is nothing to do. With dryRun, it only
// returns the plan.
func (m *Mender) Mend(ctx context.Context, name catalog.Name, message string, dryRun bool) (Plan, error) {
	unlock, err := m.Site.Lock(ctx, name)
	if err != nil {
		return Plan{}, err
	}
	defer unlock()

	plan, err := m.plan(ctx, name)
	if err != nil {
		return Plan{}, err
	}
	if len(plan.Lost)+len(plan.Found) == 0 {
		return plan, errors.New("there is nothing to mend: every list of files that it needs can still be had")
	}

	// A draft that is never signed shows whether the dataset can still change, and whether the message is allowed.
	_, err = m.Catalog.Draft(name, catalogdb.Intent{Message: message})
	if err != nil || dryRun {
		return plan, err
	}
	if err := m.writeOff(ctx, name, plan.Lost, message); err != nil {
		return plan, err
	}
	return plan, m.restore(ctx, name, plan.Found, message)
}

// plan searches the mesh, and works out what to write off and restore. It fails if any read of the database failed
// meanwhile, because a list that could not be read must not be taken for lost.
func (m *Mender) plan(ctx context.Context, name catalog.Name) (plan Plan, err error) {
	readFailure := m.Catalog.WatchReadErrors()
	if _, err := catalogdb.SplitIncomplete(m.Site.Resolve(ctx, name)); err != nil {
		return plan, err
	}
	plan.Lost, err = m.Catalog.Missing(ctx, name)
	if err != nil {
		return plan, err
	}

	writtenOff, err := m.Catalog.WriteOffs(name)
	if err != nil {
		return plan, err
	}
	plan.Found, err = m.search(ctx, name, writtenOff)
	if err != nil {
		return plan, err
	}
	return plan, readFailure()
}

// search asks the mesh for lists that were written off, and returns the publications that can then be restored.
func (m *Mender) search(ctx context.Context, name catalog.Name, lost []catalogdb.WriteOff) (publications, error) {
	var ids []chunk.Hash
	for _, w := range lost {
		ids = append(ids, w.Publication)
	}
	if _, err := m.Site.FetchLists(ctx, name, ids); err != nil {
		return nil, err
	}
	return m.restorable(ctx, lost)
}

// restorable returns the publications that were written off, and whose records and lists are stored here.
func (m *Mender) restorable(ctx context.Context, lost []catalogdb.WriteOff) (found publications, _ error) {
	for _, w := range lost {
		publication, here, err := m.Catalog.Found(ctx, w)
		if err != nil {
			return nil, err
		}
		if here {
			found = append(found, publication)
		}
	}
	return found, nil
}

// writeOff publishes mendings that write off the lost publications.
func (m *Mender) writeOff(ctx context.Context, name catalog.Name, lost publications, message string) error {
	for batch := range slices.Chunk(lost, catalogdb.MaxMended) {
		mending := new(catalogdb.Mending)
		for _, p := range batch {
			if p.Loss == catalogdb.LostRecord {
				mending.LostRecords = append(mending.LostRecords, p.ID)
			} else {
				mending.LostLists = append(mending.LostLists, p.ID)
			}
		}

		intent := catalogdb.Intent{Mending: mending, Message: messageFor(message, "Write off", batch)}
		if err := m.Site.Publish(ctx, name, intent); err != nil {
			return err
		}
	}
	return nil
}

// restore publishes mendings that restore the found publications.
func (m *Mender) restore(ctx context.Context, name catalog.Name, found publications, message string) error {
	for batch := range slices.Chunk(found, catalogdb.MaxMended) {
		mending := new(catalogdb.Mending)
		for _, p := range batch {
			mending.Restored = append(mending.Restored, p.ID)
		}

		intent := catalogdb.Intent{Mending: mending, Message: messageFor(message, "Restore", batch)}
		if err := m.Site.Publish(ctx, name, intent); err != nil {
			return err
		}
	}
	return nil
}

// messageFor returns the message of a mending, for `ferry log`. If the user gave no message, it makes one up.
func messageFor(message, verb string, batch publications) string {
	if message != "" {
		return message
	}
	message = fmt.Sprintf("%s publication %s", verb, catalogdb.VersionAfter(batch[0].ID))
	if len(batch) > 1 {
		message += " and " + units.Count(int64(len(batch)-1), "other")
	}
	return message
}

// upgraded gets a row when [Upgrade] has finished, so that the log is searched only once.
var upgraded = kv.Table[bool]("mendings-read")

// Upgrade applies the mendings that this node received while it ran the first release, which ignored them.
func Upgrade(db *kv.DB, c *catalogdb.Catalog, log *record.Log) error {
	_, done, err := upgraded.Get(db, "log")
	if done || err != nil {
		return err
	}
	for r, err := range log.All() {
		if err != nil {
			return err
		}
		if err := c.RereadMending(r); err != nil {
			return err
		}
	}
	return db.Update(func(tx *kv.Tx) error {
		upgraded.Put(tx, "log", true)
		return nil
	})
}
