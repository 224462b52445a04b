package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// Release lists a dataset's registered files in a draft: all of them, or none if any has changed.
func Release(ctx context.Context, d disk.Disk, c *catalog.Catalog, name catalog.Name, draft *catalog.Draft) error {
	reader := store.Reader{Disk: d}
	defer reader.Close()
	for file, err := range c.AllEnrolled(name) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if file.Entry.Kind == manifest.Folder {
			continue
		}
		open, err := reader.Open(file.Place.Folder, file.Entry.Path, func(s disk.Stamp) bool { return s == file.Place.Stamp })
		if errors.Is(err, store.ErrChanged) {
			err = errors.New("it has changed since it was registered")
		}
		if err != nil {
			return fmt.Errorf("%s: %w; nothing was released, so register it again, or discard the register", filepath.Join(file.Place.Folder, file.Entry.Path), disk.Cause(err))
		}
		_ = open.Close()
	}
	for file, err := range c.AllEnrolled(name) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		old, found, err := c.Lookup(name, file.Entry.Path)
		if err == nil && (!found || !old.Resembles(&file.Entry) || old.Attrs != file.Entry.Attrs) {
			err = draft.Add(file.Entry, &file.Place)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
