package transfer

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// A Choice is some of a dataset's files as this site holds them.
type Choice struct {
	Dataset catalog.Name
	// Originals chooses the files that were published or adopted in place, in place of those in the storage root.
	Originals bool
	// Keep, unless it is nil, leaves out the files that it passes.
	Keep func(*manifest.Entry) bool
}

// OnDisk returns what this site holds of some files, in the dataset as it now is.
func (e *Engine) OnDisk(of Choice) (parts []catalogdb.Part, _ error) {
	b := e.shelf.browse(of.Dataset)
	defer b.Close()
	for part, err := range e.catalog.Holdings(of.Dataset) {
		live, liveErr := e.catalog.Part(of.Dataset, part.Page)
		if err = cmp.Or(err, liveErr); err == nil {
			part.Chunks = part.Chunks.Intersect(live.Chunks)
			part, err = e.catalog.Narrow(of.Dataset, part, func(item manifest.Item) bool {
				held, _, err := b.copyAt(item.Path, item.Hash)
				return err == nil && (held.Folder != "") == of.Originals && (of.Keep == nil || !of.Keep(item.Entry))
			})
		}
		if err != nil {
			return nil, err
		} else if len(part.Chunks) > 0 {
			parts = append(parts, part)
		}
	}
	return parts, nil
}

// copiesOf returns this site's copies of the files in a part.
func (e *Engine) copiesOf(name catalog.Name, part catalogdb.Part) (all []catalogdb.Copy, _ error) {
	for item, err := range e.catalog.Within(name, part) {
		if err != nil {
			return nil, err
		}
		if held, found, err := e.catalog.Copy(name, item.Path); err != nil {
			return nil, err
		} else if found && held.Hash == item.Hash {
			all = append(all, held)
		}
	}
	return all, nil
}

// leaving runs a deletion page by page, and has whatever wants the dataset later look at all of it.
func (e *Engine) leaving(name catalog.Name, parts []catalogdb.Part, allowed func() error, remove func([]catalogdb.Copy) error) error {
	for _, part := range parts {
		going, err := e.copiesOf(name, part)
		if err = cmp.Or(err, allowed()); err == nil {
			err = cmp.Or(remove(going), e.catalog.Upset(name))
		}
		if e.board.touch(name, part.Page); err != nil {
			return err
		}
	}
	return nil
}

// Discard deletes parts of the replica, for as long as allowed says so. Each file is set aside first, so that a
// crash leaves nothing that counts and is not there. One that ferry did not write stays.
func (e *Engine) Discard(name catalog.Name, parts []catalogdb.Part, allowed func() error) (freed manifest.Totals, _ error) {
	c := e.housekeeper(name)
	c.drops = true
	err := e.leaving(name, parts, allowed, func(going []catalogdb.Copy) error {
		going = slices.DeleteFunc(going, func(held catalogdb.Copy) bool { return held.Folder != "" })
		err := c.setAside(slices.Clone(going))
		if problems := c.tracker.Progress().Problems; err == nil && len(problems) > 0 {
			err = problems[0].Err
		}
		if err = cmp.Or(err, e.catalog.Sync()); err != nil {
			return err
		}
		return e.erase(name, going, &freed)
	})
	return freed, err
}

// FinishDiscarding deletes the files that Discard had set aside when it was cut short. Nobody has counted on them since.
func (e *Engine) FinishDiscarding(name catalog.Name) error {
	dropped, err := e.catalog.Dropped(name)
	if err != nil || len(dropped) == 0 {
		return err
	} else if err := e.shelf.root.Online(); err != nil {
		return err
	}
	b := e.shelf.browse(name)
	defer b.Close()
	var going, gone []catalogdb.Copy
	for _, a := range dropped {
		going = append(going, catalogdb.Copy{Item: manifest.Item{Entry: &manifest.Entry{Hash: a.Hash}}})
		if held, _, err := b.copyAt(a.Path, a.Hash); err == nil && held.Folder == "" {
			if _, err := b.Open(b.replica, a.Path, func(disk.Stamp) bool { return false }); errors.Is(err, fs.ErrNotExist) {
				gone = append(gone, held)
			}
		}
	}
	if err := cmp.Or(e.catalog.Release(name, gone...), e.catalog.Upset(name), e.catalog.Sync()); err != nil {
		return err
	}
	return e.erase(name, going, new(manifest.Totals))
}

// housekeeper returns a copier that only works in a replica's folder.
func (e *Engine) housekeeper(name catalog.Name) *copier {
	return &copier{Request: Request{Dataset: name}, engine: e, tracker: new(Tracker)}
}

// Abandon removes the unfinished files of a replica that is no longer wanted, and forgets its flaws.
func (e *Engine) Abandon(name catalog.Name) error {
	root, c := e.shelf.root, e.housekeeper(name)
	flaws, err := kv.Collect(e.catalog.Flaws(name))
	if err = cmp.Or(err, e.FinishDiscarding(name)); err == nil && root.Unfinished(string(name)) {
		if err = c.openFolder(func([]store.Outcome) error { return nil }); err == nil {
			err = c.folder.Close(true)
		}
	}
	if err != nil {
		return err
	}
	root.Prune(string(name))
	return cmp.Or(e.catalog.NotePartial(name, 0), e.catalog.Pardon(flaws))
}

// Destroy deletes all that this site has of a dataset in its storage root, and forgets its other copies.
func (e *Engine) Destroy(ctx context.Context, name catalog.Name) error {
	parts, err := kv.Collect(e.catalog.Holdings(name))
	if err == nil {
		err = e.leaving(name, parts, ctx.Err, e.housekeeper(name).setAside)
	}
	if err == nil {
		_, err = e.Purge(ctx, catalog.Pattern(name), time.Now().Add(time.Hour))
	}
	if err != nil {
		return err
	}
	return e.Abandon(name)
}

// erase deletes copies that have just been set aside.
func (e *Engine) erase(name catalog.Name, going []catalogdb.Copy, freed *manifest.Totals) error {
	var gone []catalogdb.Aside
	for _, held := range going {
		if err := removeFile(e.shelf.root.Disk, e.shelf.root.Aside(string(name)), held.Hash.String()); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		freed.Add(held.Totals())
		gone = append(gone, catalogdb.Aside{Dataset: name, Hash: held.Hash})
	}
	if err := syncFolders(e.shelf.root.Disk, e.shelf.root.Aside(string(name))); err != nil {
		return err
	}
	return e.catalog.Forget(gone)
}
