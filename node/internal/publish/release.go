package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
)

// Release lists the dataset's registered files in a draft: all of them, or none if any has changed.
func (j Job) Release(ctx context.Context, draft *replica.Draft) error {
	if err := j.checkRegistered(ctx); err != nil {
		return err
	}
	if resolved, err := j.Disk.Resolve(j.Replica); err == nil {
		j.Replica = resolved
	}
	var imports []replica.Registered // all from one folder
	for file, err := range j.Copies.RegisteredFiles(j.Dataset) {
		if err = cmp.Or(err, ctx.Err()); err == nil && len(imports) > 0 && (len(imports) == flushFiles || imports[0].Place.Folder != file.Place.Folder) {
			err, imports = j.releaseIntoReplica(ctx, draft, imports), nil
		}
		old, found, lookErr := j.Catalog.Lookup(j.Dataset, file.Entry.Path)
		held, holds, copyErr := j.Copies.Copy(j.Dataset, file.Entry.Path)
		switch err = cmp.Or(err, lookErr, copyErr); {
		case err != nil, found && old.Resembles(&file.Entry) && old.Attrs == file.Entry.Attrs:
		case holds && held.Managed() && file.Place.Folder != j.Replica: // or the replica would keep the earlier version
			imports = append(imports, file)
		default:
			err = draft.Add(file.Entry, &file.Place)
		}
		if err != nil {
			return err
		}
	}
	return j.releaseIntoReplica(ctx, draft, imports)
}

func (j Job) releaseIntoReplica(ctx context.Context, draft *replica.Draft, files []replica.Registered) error {
	if len(files) == 0 {
		return nil
	}
	from, err := disk.OpenPinned(j.Disk, files[0].Place.Folder)
	if err != nil {
		return err
	}
	defer from.Close()
	entries, places := make([]manifest.Entry, len(files)), map[string]replica.Place{}
	for i, file := range files {
		entries[i], places[file.Entry.Path] = file.Entry, file.Place
	}
	err = j.Copies.Import(ctx, j.Dataset, from, entries, j.restricts(), func(path string, stamp disk.Stamp, err error) {
		if err == nil { // otherwise it is served from where it lies
			places[path] = replica.Place{Stamp: stamp}
		}
	})
	for i := 0; i < len(entries) && err == nil; i++ {
		err = draft.Add(entries[i], new(places[entries[i].Path]))
	}
	return err
}

// checkRegistered returns an error unless all the registered files are as they were when they were hashed.
func (j Job) checkRegistered(ctx context.Context) error {
	checker := stampChecker{disk: j.Disk}
	defer checker.close()

	for file, err := range j.Copies.RegisteredFiles(j.Dataset) {
		if err != nil {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if file.Entry.Kind == manifest.Folder {
			continue
		}

		if err := checker.check(file.Place, file.Entry.Path); err != nil {
			return fmt.Errorf("%s: %w; nothing was released, so register it again, or discard the register",
				filepath.Join(file.Place.Folder, file.Entry.Path), disk.Cause(err))
		}
	}
	return nil
}

// A stampChecker compares files with their stamps. It keeps the last folder open, since files come in order.
type stampChecker struct {
	disk disk.Disk

	folder, parent string
	dir            disk.Dir
	traits         disk.Traits
}

func (c *stampChecker) check(place replica.Place, name string) error {
	if err := c.enter(place.Folder, path.Dir(name)); err != nil {
		return err
	}

	file, err := c.dir.Open(path.Base(name), os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()

	info, err := file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode.IsRegular() || !c.traits.Unchanged(place.Stamp, info.Stamp) {
		return errors.New("it has changed since it was registered")
	}
	return nil
}

func (c *stampChecker) enter(folder, parent string) error {
	if c.dir != nil && c.folder == folder && c.parent == parent {
		return nil
	}
	c.close()

	top, err := disk.OpenPinned(c.disk, folder)
	if err != nil {
		return err
	}
	defer top.Close()

	dir, err := top.Sub(parent)
	if err != nil {
		return err
	}
	c.folder, c.parent, c.dir, c.traits = folder, parent, dir, disk.TraitsOf(dir)
	return nil
}

func (c *stampChecker) close() {
	if c.dir != nil {
		_ = c.dir.Close()
		c.dir = nil
	}
}
