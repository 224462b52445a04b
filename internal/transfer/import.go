package transfer

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/store"
)

// Import copies files that have just been hashed from a folder into a dataset's replica, as carefully as if
// they came from another site. It tells done of each, and records none as held.
func (e *Engine) Import(ctx context.Context, name catalog.Name, from disk.Dir, entries []manifest.Entry, done func(path string, stamp disk.Stamp, err error)) error {
	c := e.housekeeper(name)
	c.search = e.newSearch(ctx, name)
	defer c.search.close()
	var bytes int64
	for i := range entries {
		bytes += entries[i].Size
	}
	_, release, err := e.site.Reserve(ctx, name, bytes, false)
	if err != nil {
		return err
	}
	defer release()
	if err := e.catalog.WillImport(name, entries); err != nil {
		return err
	}
	var placed []store.Outcome
	open := func() error {
		return c.openFolder(func(outcomes []store.Outcome) error { placed = append(placed, outcomes...); return nil })
	}
	err = open()
	for errors.Is(err, disk.ErrLocked) && bell.Sleep(ctx, 100*time.Millisecond) { // a subscription is at work there
		err = open()
	}
	if err != nil {
		return err
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		err = c.importFile(ctx, from, manifest.Item{Entry: &entries[i], Chunks: ranges.New(0, chunk.Count(entries[i].Size))})
		if refusal, ok := errors.AsType[refusedError](err); ok {
			done(entries[i].Path, disk.Stamp{}, refusal.error)
			err = nil
		}
	}
	err = cmp.Or(err, c.folder.Flush())
	for _, o := range placed {
		stamp, stampErr := c.folder.Stamp(o.Path)
		done(o.Path, stamp, cmp.Or(o.Err, stampErr))
	}
	return cmp.Or(err, c.folder.Close(false))
}

func (c *copier) importFile(ctx context.Context, from disk.Dir, item manifest.Item) error {
	file, err := c.begin(ctx, item)
	if file == nil || err != nil {
		return err
	}
	file.donors = append(file.donors, func() (disk.File, error) { return from.Open(item.Path, os.O_RDONLY, 0) })
	for lo := int64(0); lo < item.Chunks.Hi; lo += largeSection {
		s, t := new(section), &target{Item: item, chunks: item.Chunks.Clip(ranges.New(lo, lo+largeSection))}
		if err := cmp.Or(c.include(ctx, s, file, t, false), ctx.Err()); err != nil {
			return err
		}
		if len(s.want) > 0 {
			return refusedError{errors.New("it changed while it was being copied; publish again when it is complete")}
		}
	}
	return nil
}
