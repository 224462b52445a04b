package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// Release lists the dataset's registered files in a draft: all of them, or none if any has changed.
func (j Job) Release(ctx context.Context, draft *catalogdb.Draft) error {
	if err := j.checkRegistered(ctx); err != nil {
		return err
	}
	if resolved, err := j.Disk.Resolve(j.Replica); err == nil {
		j.Replica = resolved
	}
	var imports []catalogdb.Registered // all from one folder
	for file, err := range j.Catalog.AllEnrolled(j.Dataset) {
		if err = cmp.Or(err, ctx.Err()); err == nil && len(imports) > 0 && (len(imports) == flushFiles || imports[0].Place.Folder != file.Place.Folder) {
			err, imports = j.releaseIntoReplica(ctx, draft, imports), nil
		}
		old, found, lookErr := j.Catalog.Lookup(j.Dataset, file.Entry.Path)
		held, holds, copyErr := j.Catalog.Copy(j.Dataset, file.Entry.Path)
		switch err = cmp.Or(err, lookErr, copyErr); {
		case err != nil, found && old.Resembles(&file.Entry) && old.Attrs == file.Entry.Attrs:
		case holds && held.Folder == "" && file.Place.Folder != j.Replica: // or the replica would keep the earlier version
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

func (j Job) releaseIntoReplica(ctx context.Context, draft *catalogdb.Draft, files []catalogdb.Registered) error {
	if len(files) == 0 {
		return nil
	}
	from, err := j.Disk.Open(files[0].Place.Folder)
	if err != nil {
		return err
	}
	defer from.Close()
	entries, places := make([]manifest.Entry, len(files)), map[string]catalogdb.Place{}
	for i, file := range files {
		entries[i], places[file.Entry.Path] = file.Entry, file.Place
	}
	err = j.Import(ctx, j.Dataset, from, entries, func(path string, stamp disk.Stamp, err error) {
		if err == nil { // otherwise it is served from where it lies
			places[path] = catalogdb.Place{Stamp: stamp}
		}
	})
	for i := 0; i < len(entries) && err == nil; i++ {
		err = draft.Add(entries[i], new(places[entries[i].Path]))
	}
	return err
}

func (j Job) checkRegistered(ctx context.Context) error {
	reader := store.Reader{Disk: j.Disk}
	defer reader.Close()
	for file, err := range j.Catalog.AllEnrolled(j.Dataset) {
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
	return nil
}
