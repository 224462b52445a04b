package replica

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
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
func (s *Store) OnDisk(of Choice) (parts []catalogdb.Part, _ error) {
	b := s.Reader(of.Dataset)
	defer b.Close()
	for part, err := range s.Holdings(of.Dataset) {
		live, liveErr := s.catalog.Part(of.Dataset, part.Page)
		if err = cmp.Or(err, liveErr); err == nil {
			part.Chunks = part.Chunks.Intersect(live.Chunks)
			part, err = s.catalog.Narrow(of.Dataset, part, func(item manifest.Item) bool {
				held, err := b.copyAt(item.Path, item.Hash)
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

// leaving runs a deletion page by page, and has whatever wants the dataset later look at all of it.
func (s *Store) leaving(name catalog.Name, parts []catalogdb.Part, allowed func() error, remove func([]Copy) error) error {
	for _, part := range parts {
		going, err := s.CopiesOf(name, part)
		if err = cmp.Or(err, allowed()); err == nil {
			err = cmp.Or(remove(going), s.Invalidate(name))
		}
		if s.site.Changed(name, part.Page); err != nil {
			return err
		}
	}
	return nil
}

// Discard deletes parts of the replica, for as long as allowed says so. Each file is set aside first, so that a
// crash leaves nothing that counts and is not there. One that ferry did not write stays.
func (s *Store) Discard(name catalog.Name, parts []catalogdb.Part, allowed func() error) (freed manifest.Totals, _ error) {
	err := s.leaving(name, parts, allowed, func(going []Copy) error {
		going = slices.DeleteFunc(going, func(held Copy) bool { return held.Folder != "" })
		var stuck error
		err := s.setAside(name, going, true, func(_ string, err error) { stuck = err })
		err = cmp.Or(err, stuck)
		if err = cmp.Or(err, s.db.Sync()); err != nil {
			return err
		}
		return s.erase(name, going, &freed)
	})
	return freed, err
}

// FinishDiscarding deletes the files that Discard had set aside when it was cut short. Nobody has counted on them since.
func (s *Store) FinishDiscarding(name catalog.Name) error {
	dropped, err := asides.All(s.db, catalogdb.FolderOf(name))
	dropped = slices.DeleteFunc(dropped, func(a Aside) bool { return !a.Dropped })
	if err != nil || len(dropped) == 0 {
		return err
	} else if err := s.Online(); err != nil {
		return err
	}
	b := s.Reader(name)
	defer b.Close()
	var going, gone []Copy
	for _, a := range dropped {
		going = append(going, Copy{Item: manifest.Item{Entry: &manifest.Entry{Hash: a.Hash}}})
		if held, err := b.copyAt(a.Path, a.Hash); err == nil && held.Folder == "" {
			if _, err := b.filesAt(held.Place).Stat(a.Path); errors.Is(err, fs.ErrNotExist) {
				gone = append(gone, held)
			}
		}
	}
	if err := cmp.Or(s.release(name, gone...), s.Invalidate(name), s.db.Sync()); err != nil {
		return err
	}
	return s.erase(name, going, new(manifest.Totals))
}

// Destroy deletes all that this site has of a dataset in its storage root, and forgets its other copies.
func (s *Store) Destroy(ctx context.Context, name catalog.Name) error {
	parts, err := kv.Collect(s.Holdings(name))
	if err == nil {
		err = s.leaving(name, parts, ctx.Err, func(going []Copy) error { return s.setAside(name, going, false, func(string, error) {}) })
	}
	if err == nil {
		_, err = s.Purge(ctx, catalog.Pattern(name), time.Now().Add(time.Hour), func(catalog.Name) bool { return false })
	}
	if err != nil {
		return err
	}
	return s.Abandon(name)
}

// erase deletes copies that have just been set aside.
func (s *Store) erase(name catalog.Name, going []Copy, freed *manifest.Totals) error {
	var gone []Aside
	var hashes []string
	for _, held := range going {
		freed.Add(held.Totals())
		gone, hashes = append(gone, Aside{Dataset: name, Hash: held.Hash}), append(hashes, held.Hash.String())
	}
	if err := s.replica(name).Aside().Remove(hashes...); err != nil {
		return err
	}
	return s.forgetAsides(gone)
}

func (s *Store) release(name catalog.Name, gone ...Copy) error {
	return s.db.Update(func(tx *kv.Tx) error { return removeCopies(tx, name, gone...) })
}

// Purge deletes what was set aside of some datasets before a time, and returns how much that was. Files
// outside the storage root are only forgotten.
func (s *Store) Purge(ctx context.Context, pattern catalog.Pattern, before time.Time, pulling func(catalog.Name) bool) (freed manifest.Totals, _ error) {
	for a, err := range asides.Values(s.db, "") {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return freed, err
		}
		if !pattern.Match(a.Dataset) || time.UnixMilli(a.Since).After(before) {
			continue
		}
		switch there := s.hasAside(a); {
		case a.Place.Managed() && s.Online() != nil:
			return freed, s.Online()
		case a.Place.Managed() && there:
			err = s.erase(a.Dataset, []Copy{{Item: manifest.Item{Entry: &manifest.Entry{Hash: a.Hash, Size: a.Size}}}}, &freed)
		case !a.Place.Managed() || !pulling(a.Dataset): // during a pull it may be about to arrive
			err = s.forgetAsides([]Aside{a})
		}
		if err != nil {
			return freed, err
		}
	}
	return freed, nil
}
