package description

import (
	"context"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// maxPlaces limits how many places a dataset's notes record. A place is a folder outside the pool in which the site has
// some of the dataset's files.
const maxPlaces = 64

// A queuedRecord is a row of dueRecords: the position in the log of a record that has not been written to the notes.
type queuedRecord = kv.Row[record.Position]

// queuedRecords loads queued records from the log. It skips any record that has since left the log.
func (d *Describer) queuedRecords(queued []queuedRecord) iter.Seq2[record.Record, error] {
	return func(yield func(record.Record, error) bool) {
		for _, row := range queued {
			raw, err := d.Records.Raw(row.Value)
			if err != nil {
				yield(record.Record{}, err)
				return
			}
			if raw != nil && !yield(record.Parse(raw)) {
				return
			}
		}
	}
}

// dequeue removes records from the queue of the folder with the given key.
func dequeue(tx *kv.Tx, key string, queued []queuedRecord) {
	for _, row := range queued {
		dueRecords.Delete(tx, key+"/"+row.Key)
	}
}

// saveState stores a folder's state, and runs also, if it is not nil, in the same transaction. It does not sync: if a
// crash undoes the transaction, some notes are merely written again.
func (d *Describer) saveState(key string, state folderState, also func(*kv.Tx)) error {
	return d.DB.Update(func(tx *kv.Tx) error {
		folderStates.Put(tx, key, state)
		if also != nil {
			also(tx)
		}
		return nil
	})
}

// forget removes a folder's state and queues from the database.
func (d *Describer) forget(key string) error {
	return d.DB.Update(func(tx *kv.Tx) error {
		folderStates.Delete(tx, key)
		if err := dueRecords.Clear(tx, key); err != nil {
			return err
		}
		return dueLists.Clear(tx, key)
	})
}

// removeFolder removes all the notes in a folder of the pool.
func (d *Describer) removeFolder(folder string) error {
	notes, err := listNotes(d.Pool, folder)
	if err != nil {
		return err
	}
	return removeNotes(d.Pool, folder, notes)
}

// removeDataset removes the notes about a dataset that the site no longer holds. It also removes the notes that revoked
// members wrote, since they may have owned this pool before.
func (d *Describer) removeDataset(name catalog.Name) error {
	for _, node := range append(d.Site.Revoked(), d.Self) {
		if err := d.removeFolder(node.String() + "/" + keyOf(name)); err != nil {
			return err
		}
	}
	return d.forget(keyOf(name))
}

// A need is what must be done about a dataset's notes.
type need int

const (
	needsNothing need = iota
	needsWriting
	needsRemoval
)

// assess decides whether a dataset's notes must be written or removed. It reads only the database, and not the pool.
func (d *Describer) assess(name catalog.Name, c change) (need, error) {
	if d.isWithheld(name) || !d.Catalog.Has(name) {
		return needsNothing, nil
	}
	key := keyOf(name)
	state, described, err := folderStates.Get(d.DB, key)
	if err != nil {
		return needsNothing, err
	}

	held, err := d.Site.Holds(name)
	if err != nil {
		return needsNothing, err
	}
	if !held {
		// A recovered dataset has no holdings until its files have been hashed.
		_, waiting, err := uncounted.Get(d.DB, key)
		if err != nil || waiting || !described {
			return needsNothing, err
		}
		return needsRemoval, nil
	}

	if !described || state.Epoch != d.pool.Epoch || d.hasNewPlace(name, state) {
		return needsWriting, nil
	}
	recordsDue, err := kv.Any(dueRecords.Values(d.DB, key))
	if recordsDue || err != nil {
		return needsWriting, err
	}

	if !c.lists {
		return needsNothing, nil
	}
	for id, err := range dueLists.Values(d.DB, key) {
		if err != nil {
			return needsNothing, err
		}
		if _, stored, err := d.Catalog.ListPages(name, id); stored || err != nil {
			return needsWriting, err
		}
	}
	return needsNothing, nil
}

// hasNewPlace reports whether the site has adopted files in a folder that the notes do not name.
func (d *Describer) hasNewPlace(name catalog.Name, state folderState) bool {
	return isNewPlace(state.Places, d.Site.FolderOf(name, ""))
}

// isNewPlace reports whether a folder should be added to places: it is not listed yet, and the list has room.
func isNewPlace(places []string, folder string) bool {
	return folder != "" && len(places) < maxPlaces && !slices.Contains(places, folder)
}

// describe brings a dataset's notes up to date. It appends to them if they match the state in the database, and
// otherwise rewrites them. The argument members is the value for [guard.Members].
func (d *Describer) describe(ctx context.Context, name catalog.Name, c change, members int) error {
	key := keyOf(name)
	state, described, err := folderStates.Get(d.DB, key)
	if err != nil {
		return err
	}
	if !described {
		state.Dataset = name
		// Once the folder has a state, QueueRecords queues new records for it.
		if err := d.saveState(key, state, nil); err != nil {
			return err
		}
	}

	// Read the guard before the queue, so that the guard never counts a record that is not written.
	controls, err := d.Catalog.Controls(name)
	if err != nil {
		return err
	}
	queued, err := kv.Collect(dueRecords.Scan(d.DB, key))
	if err != nil {
		return err
	}
	old, err := listNotes(d.Pool, d.folder(key))
	if err != nil {
		return err
	}

	empty := noteWriter{pool: d.Pool, folder: d.folder(key), guard: guard{members, controls}, old: old}
	if state.Epoch == d.pool.Epoch && state.Notes == len(old) {
		u := &update{Describer: d, notes: empty, state: state, queued: queued, lists: map[chunk.Hash]bool{}}
		mustRewrite, err := u.extend(ctx, c)
		if !mustRewrite {
			return err
		}
	}

	state = folderState{Dataset: name, Epoch: d.pool.Epoch}
	u := &update{Describer: d, notes: empty, state: state, queued: queued, lists: map[chunk.Hash]bool{}}
	return u.rewrite(ctx)
}

// An update writes one change to a dataset's notes, and then saves the new state in the database.
type update struct {
	*Describer
	notes  noteWriter
	state  folderState
	queued []queuedRecord
	// lists has the ID of each publication that the update has looked at. The value is true if the publication's list
	// of files was written, and false if the list is not stored here yet.
	lists map[chunk.Hash]bool
}

// extend appends the queued records, and the awaited lists that have arrived. If it finds an existing note damaged, it
// sets mustRewrite.
func (u *update) extend(ctx context.Context, c change) (mustRewrite bool, err error) {
	if err := u.addRecords(ctx, u.queuedRecords(u.queued)); err != nil {
		return false, err
	}
	if c.lists {
		awaited, err := dueLists.All(u.DB, keyOf(u.state.Dataset))
		if err != nil {
			return false, err
		}
		for _, id := range awaited {
			if err := u.addList(ctx, id); err != nil {
				return false, err
			}
		}
	}

	u.state.Notes, mustRewrite, err = u.notes.extend()
	if err != nil || mustRewrite {
		return mustRewrite, err
	}
	return false, u.save()
}

// rewrite writes all of the dataset's records and lists, and removes the older notes.
func (u *update) rewrite(ctx context.Context) (err error) {
	if err := u.addRecords(ctx, u.Records.Records(catalogdb.Topic(u.state.Dataset))); err != nil {
		return err
	}
	if err := u.addVoided(ctx); err != nil {
		return err
	}
	u.state.Notes, err = u.notes.replace()
	if err != nil {
		return err
	}
	return u.save()
}

// addVoided writes the voided publications, which are no longer in the log, and their pages. The pool may still have
// their files, set aside.
func (u *update) addVoided(ctx context.Context) error {
	records, err := kv.Collect(u.Catalog.VoidedRecords(catalog.Pattern(u.state.Dataset)))
	if err != nil || len(records) == 0 {
		return err
	}
	for _, r := range records {
		if err := u.notes.add(recordFrame, r.Raw); err != nil {
			return err
		}
	}

	pages, err := u.Catalog.StoredVoidPages(u.state.Dataset)
	if err != nil {
		return err
	}
	return u.addPages(ctx, pages)
}

// addRecords writes records, together with the lists of files and the places that belong to them.
func (u *update) addRecords(ctx context.Context, records iter.Seq2[record.Record, error]) error {
	for r, err := range records {
		if err != nil {
			return err
		}
		if err := u.notes.add(recordFrame, r.Raw); err != nil {
			return err
		}
		if _, separate := catalogdb.HasSeparateList(r); separate {
			if err := u.addList(ctx, r.ID); err != nil {
				return err
			}
		}
		if r.Kind == record.Publication && r.Author == u.Self {
			u.addPlacesOf(r.ID)
		}
	}
	return u.addPlace("")
}

// addList writes the pages of a publication's list of files, if all the pages are stored here.
func (u *update) addList(ctx context.Context, publication chunk.Hash) error {
	if _, seen := u.lists[publication]; seen {
		return nil
	}
	pages, stored, err := u.Catalog.ListPages(u.state.Dataset, publication)
	if err != nil {
		return err
	}

	u.lists[publication] = stored
	return u.addPages(ctx, pages)
}

func (u *update) addPages(ctx context.Context, pages []chunk.Hash) error {
	for _, id := range pages {
		if err := ctx.Err(); err != nil {
			return err
		}
		data, err := u.Catalog.Blob(u.state.Dataset, id)
		if err != nil {
			return err
		}
		if err := u.notes.add(pageFrame, data); err != nil {
			return err
		}
	}
	return nil
}

// addPlacesOf records the places of the first and last files of a publication by this node. Most publications have only
// one place.
func (u *update) addPlacesOf(publication chunk.Hash) {
	for _, path := range u.Catalog.OuterPaths(u.state.Dataset, publication) {
		_ = u.addPlace(path) // The noteWriter remembers the error, and returns it when it finishes.
	}
}

// addPlace records the place of a file, unless the notes have it already. An empty path means any file of the dataset.
func (u *update) addPlace(path string) error {
	folder := u.Site.FolderOf(u.state.Dataset, path)
	if !isNewPlace(u.state.Places, folder) {
		return nil
	}
	u.state.Places = append(u.state.Places, folder)
	return u.notes.add(placeFrame, []byte(folder))
}

// save stores the folder's new state, and removes the written records and lists from the queues. Lists that are not
// stored here yet are queued.
func (u *update) save() error {
	key := keyOf(u.state.Dataset)
	return u.saveState(key, u.state, func(tx *kv.Tx) {
		dequeue(tx, key, u.queued)
		for id, written := range u.lists {
			if written {
				dueLists.Delete(tx, key+"/"+id.String())
			} else {
				dueLists.Put(tx, key+"/"+id.String(), id)
			}
		}
	})
}
