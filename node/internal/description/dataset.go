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

// maxPlaces is the most folders outside the pool that a dataset's notes name.
const maxPlaces = 64

type queuedRecord = kv.Row[record.Position]

// queuedRecords yields the records of a queue that are still in the log.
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

func dequeue(tx *kv.Tx, key string, queued []queuedRecord) {
	for _, row := range queued {
		dueRecords.Delete(tx, key+"/"+row.Key)
	}
}

// saveState stores a folder's state, with whatever also writes. If a crash undoes that, some notes are written again.
func (d *Describer) saveState(key string, state folderState, also func(*kv.Tx)) error {
	return d.DB.Update(func(tx *kv.Tx) error {
		folderStates.Put(tx, key, state)
		if also != nil {
			also(tx)
		}
		return nil
	})
}

// forget removes all that the database knows of a folder.
func (d *Describer) forget(key string) error {
	return d.DB.Update(func(tx *kv.Tx) error {
		folderStates.Delete(tx, key)
		if err := dueRecords.Clear(tx, key); err != nil {
			return err
		}
		return dueLists.Clear(tx, key)
	})
}

func (d *Describer) removeFolder(folder string) error {
	notes, err := listNotes(d.Pool, folder)
	if err != nil {
		return err
	}
	return removeNotes(d.Pool, folder, notes)
}

// removeDataset removes the notes about a dataset of which nothing is left, also those of the pool's earlier owners.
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

// assess works out what a dataset needs, from the database alone.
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
	for _, err := range dueRecords.Values(d.DB, key) {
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

func isNewPlace(places []string, folder string) bool {
	return folder != "" && len(places) < maxPlaces && !slices.Contains(places, folder)
}

// describe adds what is new to a dataset's notes or, if they are not as the database left them, writes them anew.
func (d *Describer) describe(ctx context.Context, name catalog.Name, c change, members int) error {
	key := keyOf(name)
	state, described, err := folderStates.Get(d.DB, key)
	if err != nil {
		return err
	}
	if !described {
		state.Dataset = name
		if err := d.saveState(key, state, nil); err != nil { // from now on, new records are queued
			return err
		}
	}

	// The guard is read before the queue, so that it never promises a record that is not written.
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
		spoilt, err := u.extend(ctx, c)
		if !spoilt {
			return err
		}
	}

	state = folderState{Dataset: name, Epoch: d.pool.Epoch}
	u := &update{Describer: d, notes: empty, state: state, queued: queued, lists: map[chunk.Hash]bool{}}
	return u.rewrite(ctx)
}

// An update is one change of a dataset's notes.
type update struct {
	*Describer
	notes  noteWriter
	state  folderState
	queued []queuedRecord
	// lists says, of each publication that the update has looked at, whether its list has been written.
	lists map[chunk.Hash]bool
}

func (u *update) extend(ctx context.Context, c change) (spoilt bool, err error) {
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

	u.state.Notes, spoilt, err = u.notes.extend()
	if err != nil || spoilt {
		return spoilt, err
	}
	return false, u.save()
}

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

// addVoided writes the void publications that have left the log. Their files may be set aside in the pool.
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

// addList writes a publication's pages, if all of them are here.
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

// addPlacesOf names the folders in which one of this node's publications begins and ends. Most have only one folder.
func (u *update) addPlacesOf(publication chunk.Hash) {
	for _, path := range u.Catalog.OuterPaths(u.state.Dataset, publication) {
		_ = u.addPlace(path) // the writer returns an error again at its end
	}
}

func (u *update) addPlace(path string) error {
	folder := u.Site.FolderOf(u.state.Dataset, path)
	if !isNewPlace(u.state.Places, folder) {
		return nil
	}
	u.state.Places = append(u.state.Places, folder)
	return u.notes.add(placeFrame, []byte(folder))
}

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
