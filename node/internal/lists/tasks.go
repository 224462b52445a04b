package lists

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

const (
	// offerPeriod is how long an author keeps looking for more list holders, provided that at least one other site has
	// the list. After that, the list holders that were offline fetch the list themselves when they return.
	offerPeriod = time.Hour
	// rescanBatch is how many records a rescan looks at in one transaction.
	rescanBatch = 1024
)

var (
	// tasks has the unfinished tasks, by taskKey.
	tasks = kv.Table[task]("list-task")
	// rescanned has a single row: how many members had been revoked when the whole log was last searched for tasks.
	rescanned = kv.Table[int]("list-rescan")
)

// A task says that this site must offer a list (if this site is the list's author) or fetch the list (if it is not).
type task struct {
	Dataset     catalog.Name `cbor:"1,keyasint"`
	Publication chunk.Hash   `cbor:"2,keyasint"`
	Author      peer.ID      `cbor:"3,keyasint"`
	Since       int64        `cbor:"4,keyasint"` // Unix milliseconds
	// Review is set if Publication is the ID of a control record. Such a record may change the dataset's readers, and
	// so its list holders. The task is then to offer all of this site's lists for the dataset again.
	Review bool `cbor:"5,keyasint,omitempty"`
}

// taskPrefix returns the start that the keys of all of a dataset's tasks share.
func taskPrefix(name catalog.Name) string { return chunk.Sum([]byte(name)).String()[:32] }

func taskKey(name catalog.Name, publication chunk.Hash) string {
	return taskPrefix(name) + "/" + publication.String()
}

// Note stores the tasks that follow from new records, in the transaction that logs the records.
func (s *Spreader) Note(tx *kv.Tx, records []record.Record) {
	for _, r := range records {
		if !s.createsTask(r) {
			continue
		}

		name := catalog.Name(r.Subject)
		tasks.Put(tx, taskKey(name, r.ID), task{
			Dataset:     name,
			Publication: r.ID,
			Author:      r.Author,
			Since:       time.Now().UnixMilli(),
			Review:      r.Kind == record.Control,
		})
	}
}

// createsTask reports whether a record gives this site a task.
func (s *Spreader) createsTask(r record.Record) bool {
	name := catalog.Name(r.Subject)
	if r.Kind == record.Control {
		return slices.Contains(s.Catalog.Authors(name), s.Host.ID())
	}
	readers, separate := catalogdb.HasSeparateList(r)
	return separate && (r.Author == s.Host.ID() || s.isListHolder(name, r.Author, readers))
}

// withOwnLists stores a task for each list that this node has published in a dataset, unless all has a task for that
// list already. It returns all with the new tasks appended.
func (s *Spreader) withOwnLists(name catalog.Name, all []task) ([]task, error) {
	known := map[chunk.Hash]bool{}
	for _, t := range all {
		known[t.Publication] = true
	}

	var added []task
	for r, err := range s.Records.Records(catalogdb.Topic(name)) {
		if err != nil {
			return nil, err
		}
		if _, separate := catalogdb.HasSeparateList(r); separate && r.Author == s.Host.ID() && !known[r.ID] {
			now := time.Now().UnixMilli()
			added = append(added, task{Dataset: name, Publication: r.ID, Author: r.Author, Since: now})
		}
	}

	return append(all, added...), s.DB.Update(func(tx *kv.Tx) error {
		for _, t := range added {
			tasks.Put(tx, taskKey(name, t.Publication), t)
		}
		return nil
	})
}

func (s *Spreader) deleteTasks(done []task) error {
	return s.DB.Update(func(tx *kv.Tx) error {
		for _, t := range done {
			tasks.Delete(tx, taskKey(t.Dataset, t.Publication))
		}
		return nil
	})
}

// rescan searches the whole log for tasks, if that has never been done or a member has been revoked since. It finds the
// lists that the first release published, and those whose list holders have left the mesh.
func (s *Spreader) rescan(ctx context.Context) error {
	revoked := 0
	for _, member := range s.Mesh.Members() {
		if member.Revoked {
			revoked++
		}
	}
	last, found, err := rescanned.Get(s.DB, "revoked")
	if err != nil || found && last == revoked {
		return err
	}

	var batch []record.Record
	flush := func() error {
		return s.DB.Update(func(tx *kv.Tx) error {
			s.Note(tx, batch)
			batch = batch[:0]
			return ctx.Err()
		})
	}
	for r, err := range s.Records.All() {
		if err != nil {
			return err
		}
		batch = append(batch, r)
		if len(batch) < rescanBatch {
			continue
		}
		if err := flush(); err != nil {
			return err
		}
	}
	if err := flush(); err != nil {
		return err
	}
	return s.DB.Update(func(tx *kv.Tx) error {
		rescanned.Put(tx, "revoked", revoked)
		return nil
	})
}

// runTasks tries each of a dataset's tasks once, and reports whether all of them are finished.
func (s *Spreader) runTasks(ctx context.Context, name catalog.Name) (finished bool, _ error) {
	all, err := tasks.All(s.DB, taskPrefix(name))
	if err != nil {
		return false, err
	}

	if slices.ContainsFunc(all, func(t task) bool { return t.Review }) {
		all, err = s.withOwnLists(name, all)
		if err != nil {
			return false, err
		}
	}

	readable := s.Mesh.Readers(name)(s.Host.ID())
	var done, toFetch, toOffer []task
	for _, t := range all {
		_, stored, err := s.Catalog.ListPages(name, t.Publication)
		switch {
		case err != nil:
			return false, err
		case t.Review || !readable || !s.Catalog.NeedsList(name, t.Publication):
			done = append(done, t)
		case stored && t.Author == s.Host.ID():
			toOffer = append(toOffer, t)
		case stored || s.Catalog.IsWrittenOff(name, t.Publication):
			done = append(done, t)
		default:
			toFetch = append(toFetch, t) // Even the author must fetch its list, if it has lost its database.
		}
	}

	if len(toOffer) > 0 {
		done = append(done, s.offerTasks(ctx, name, toOffer)...)
	}
	if len(toFetch) > 0 {
		fetched, err := s.fetchTasks(ctx, name, toFetch)
		if err != nil {
			return false, err
		}
		done = append(done, fetched...)
	}
	return len(done) == len(all), s.deleteTasks(done)
}

// offerTasks offers the tasks' lists, and returns the tasks that are finished. A task is finished when enough sites
// have the list, or when some site has the list and offerPeriod has passed.
func (s *Spreader) offerTasks(ctx context.Context, name catalog.Name, due []task) []task {
	coverage := s.offer(ctx, name, publicationsOf(due))
	if coverage.Sites == coverage.Wanted {
		return due
	}
	return slices.DeleteFunc(due, func(t task) bool {
		return coverage.Sites == 0 || time.Since(time.UnixMilli(t.Since)) < offerPeriod
	})
}

// fetchTasks fetches the tasks' lists, and returns the tasks whose lists are now on disk.
func (s *Spreader) fetchTasks(ctx context.Context, name catalog.Name, due []task) (done []task, _ error) {
	fetched, err := s.Mesh.FetchLists(ctx, name, publicationsOf(due))
	if err != nil {
		return nil, err
	}

	stored := map[chunk.Hash]bool{}
	for _, id := range fetched {
		stored[id] = true
	}
	for _, t := range due {
		if stored[t.Publication] {
			done = append(done, t)
		} else {
			s.awaitSite(t.Author)
		}
	}
	if len(done) == 0 {
		return nil, nil
	}
	return done, s.DB.Sync()
}

func publicationsOf(due []task) []chunk.Hash {
	ids := make([]chunk.Hash, len(due))
	for i, t := range due {
		ids[i] = t.Publication
	}
	return ids
}
