package transfer

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// Vouch returns what this site has on its disks of a part, with the sizes and times that it should have.
func (e *Engine) Vouch(name catalog.Name, part catalog.Part) (catalog.Part, error) {
	b := e.shelf.browse(name)
	defer b.Close()
	return b.audit(part)
}

// Replica returns what this site has in its storage root of a dataset as it now is.
func (e *Engine) Replica(name catalog.Name) (parts []catalog.Part, _ error) {
	b := e.shelf.browse(name)
	defer b.Close()
	for part, err := range e.catalog.Holdings(name) {
		live, liveErr := e.catalog.Part(name, part.Page)
		if err = cmp.Or(err, liveErr); err == nil {
			part.Chunks = part.Chunks.Intersect(live.Chunks)
			part, err = e.catalog.Narrow(name, part, func(item manifest.Item) bool {
				held, _, err := b.copyAt(item.Path, item.Hash)
				return err == nil && held.Folder == ""
			})
		}
		if err != nil {
			return nil, err
		} else if len(part.Chunks) > 0 {
			parts = append(parts, part)
		}
	}
	return parts, e.shelf.root.Online()
}

// Discard deletes parts of the replica, for as long as allowed says so. Each file is set aside first, so that a
// crash leaves nothing that counts and is not there. One that ferry did not write stays.
func (e *Engine) Discard(ctx context.Context, name catalog.Name, parts []catalog.Part, allowed func() error) (freed manifest.Totals, err error) {
	c := &copier{Request: Request{Dataset: name}, engine: e, tracker: new(Tracker)}
	for _, part := range parts {
		var going []catalog.Copy
		for item, err := range e.catalog.Within(name, part) {
			if err != nil {
				return freed, err
			}
			if held, found, err := e.catalog.Copy(name, item.Path); err != nil {
				return freed, err
			} else if found && held.Folder == "" && held.Hash == item.Hash {
				going = append(going, held)
			}
		}
		if err = cmp.Or(ctx.Err(), allowed()); err == nil {
			err = c.setAside(going)
		}
		if e.board.touch(name, part.Page); err == nil && len(c.tracker.Progress().Problems) > 0 {
			err = c.tracker.Progress().Problems[0].Err
		}
		if err = cmp.Or(err, e.catalog.Sync()); err == nil {
			err = e.erase(name, going, &freed)
		}
		if err != nil {
			return freed, err
		}
	}
	flaws, err := kv.Collect(e.catalog.Flaws(name))
	return freed, cmp.Or(err, e.catalog.Pardon(flaws))
}

// erase deletes copies that have just been set aside.
func (e *Engine) erase(name catalog.Name, going []catalog.Copy, freed *manifest.Totals) error {
	var gone []catalog.Aside
	for _, held := range going {
		if err := removeFile(e.shelf.root.Disk, e.shelf.root.Aside(string(name)), held.Hash.String()); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		freed.Add(held.Totals())
		gone = append(gone, catalog.Aside{Dataset: name, Hash: held.Hash})
	}
	return e.catalog.Forget(gone)
}
