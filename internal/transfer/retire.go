package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// retire sets aside the copies whose paths have left the dataset.
func (c *copier) retire(ctx context.Context) error {
	cat := c.engine.catalog
	var batch []catalogdb.Copy
	count := 0
	for item, err := range c.suspects() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		held, gone, err := cat.Copy(c.Dataset, item.Path)
		if gone {
			gone, err = cat.Retired(c.Dataset, held)
		}
		if gone {
			batch, count = append(batch, held), count+1
		}
		if err == nil && len(batch) == manifest.MaxEntries {
			err, batch = c.setAside(batch), nil
		}
		if err != nil {
			return err
		}
	}
	if count > 0 {
		c.engine.log.Info("setting files aside", "dataset", c.Dataset, "files", count)
	}
	return c.setAside(batch)
}

// suspects yields the entries at whose paths a copy may have been withdrawn.
func (c *copier) suspects() iter.Seq2[manifest.Item, error] {
	cat := c.engine.catalog
	return func(yield func(manifest.Item, error) bool) {
		each := func(part catalogdb.Part, err error) bool {
			live, liveErr := cat.Part(c.Dataset, part.Page)
			if err = cmp.Or(err, liveErr); err != nil {
				yield(manifest.Item{}, err)
				return false
			}
			part.Chunks = part.Chunks.Subtract(live.Chunks)
			for item, err := range cat.Within(c.Dataset, part) {
				if !yield(item, err) {
					return false
				}
			}
			return true
		}
		switch {
		case !cat.HasHeld(c.Dataset):
		case c.news.Everything:
			cat.Holdings(c.Dataset)(each)
		default:
			for page, err := range cat.Pages(c.Dataset, c.news) {
				if !each(catalogdb.Part{Page: page, Chunks: everything}, err) {
					return
				}
			}
		}
	}
}

// setAside moves files out of the replica. Those that lie elsewhere are not ferry's to move, and only stop
// counting.
func (c *copier) setAside(leaving []catalogdb.Copy) error {
	cat := c.engine.catalog
	if len(leaving) == 0 {
		return nil
	}
	if err := cat.SetAside(c.Dataset, c.drops, leaving...); err != nil {
		return err
	}
	var items []manifest.Item
	var stamps []disk.Stamp
	for _, held := range leaving {
		if held.Folder == "" {
			items, stamps = append(items, held.Item), append(stamps, held.Stamp)
		}
	}
	if len(items) > 0 {
		if err := c.openFolder(func([]store.Outcome) error { return nil }); err != nil {
			return err
		}
		each, err := c.folder.Retire(items, stamps)
		if err = cmp.Or(err, c.folder.Close(false)); err != nil {
			return err
		}
		for i, err := range each {
			if err != nil {
				c.tracker.fail(items[i].Path, fmt.Errorf("it is to leave the replica, and cannot be set aside: %w", err))
				leaving = slices.DeleteFunc(leaving, func(held catalogdb.Copy) bool { return held.Path == items[i].Path })
			}
		}
	}
	return cat.Release(c.Dataset, leaving...)
}

// Asides yields what has been set aside of some datasets and is still there.
func (e *Engine) Asides(pattern catalog.Pattern) iter.Seq2[catalogdb.Aside, error] {
	return func(yield func(catalogdb.Aside, error) bool) {
		for a, err := range e.catalog.Asides() {
			if err == nil && (!pattern.Match(a.Dataset) || !e.shelf.hasAside(a)) {
				continue
			}
			if !yield(a, err) {
				return
			}
		}
	}
}

// Purge deletes what was set aside of some datasets before a time, and returns how much that was. Files
// outside the storage root are only forgotten.
func (e *Engine) Purge(ctx context.Context, pattern catalog.Pattern, before time.Time) (freed manifest.Totals, _ error) {
	root := e.shelf.root
	var gone []catalogdb.Aside
	for a, err := range e.catalog.Asides() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return freed, err
		}
		if !pattern.Match(a.Dataset) || time.UnixMilli(a.Since).After(before) {
			continue
		}
		if a.Place.Folder == "" {
			if err = root.Online(); err == nil {
				err = removeFile(root.Disk, root.Aside(string(a.Dataset)), a.Hash.String())
			}
			if err == nil {
				freed.Add(manifest.Totals{Files: 1, Bytes: a.Size})
			} else if !errors.Is(err, fs.ErrNotExist) {
				return freed, errors.Join(err, e.catalog.Forget(gone))
			} else if e.board.pulling(a.Dataset) { // it may be about to arrive
				continue
			}
		}
		if gone = append(gone, a); len(gone) == manifest.MaxEntries {
			if err, gone = e.catalog.Forget(gone), nil; err != nil {
				return freed, err
			}
		}
	}
	return freed, e.catalog.Forget(gone)
}

func removeFile(d disk.Disk, folder, name string) error {
	dir, err := d.Open(folder)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Remove(name)
}
