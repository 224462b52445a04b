package publish

import (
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

// Release adds the dataset's registered files to a draft. If any file has changed since it was registered, Release
// fails and adds no file.
func (j Job) Release(ctx context.Context, draft *replica.Draft) error {
	if err := j.checkRegistered(ctx); err != nil {
		return err
	}
	j.Replica = resolveIfPossible(j.Disk, j.Replica)

	var imports []replica.Registered // Files to copy into the replica. They all come from one folder.
	for file, err := range j.Copies.RegisteredFiles(j.Dataset) {
		if err != nil {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}

		newFolder := len(imports) > 0 && imports[0].Place.Folder != file.Place.Folder
		if newFolder || len(imports) == filesPerFlush {
			if err := j.releaseIntoReplica(ctx, draft, imports); err != nil {
				return err
			}
			imports = nil
		}

		needsImport, err := j.releaseInPlace(draft, file)
		if err != nil {
			return err
		}
		if needsImport {
			imports = append(imports, file)
		}
	}
	return j.releaseIntoReplica(ctx, draft, imports)
}

// releaseInPlace adds a registered file to the draft, unless the dataset has the same file already. If the replica has
// an earlier version of the file, it adds nothing and returns true: the file must be copied over that version.
func (j Job) releaseInPlace(draft *replica.Draft, file replica.Registered) (needsImport bool, _ error) {
	old, found, err := j.Catalog.Lookup(j.Dataset, file.Entry.Path)
	if err != nil {
		return false, err
	}
	if found && old.SameContent(&file.Entry) && old.Attrs == file.Entry.Attrs {
		return false, nil
	}

	held, isHeld, err := j.Copies.Copy(j.Dataset, file.Entry.Path)
	if err != nil {
		return false, err
	}
	if isHeld && held.Managed() && file.Place.Folder != j.Replica {
		return true, nil
	}
	return false, draft.Add(file.Entry, &file.Place)
}

// releaseIntoReplica copies registered files from one folder into the replica, and adds them to the draft. A file that
// cannot be copied is released in place.
func (j Job) releaseIntoReplica(ctx context.Context, draft *replica.Draft, files []replica.Registered) error {
	if len(files) == 0 {
		return nil
	}
	from, err := disk.OpenPinned(j.Disk, files[0].Place.Folder)
	if err != nil {
		return err
	}
	defer from.Close()

	entries := make([]manifest.Entry, len(files))
	places := map[string]replica.Place{}
	for i, file := range files {
		entries[i] = file.Entry
		places[file.Entry.Path] = file.Place
	}

	onImported := func(path string, stamp disk.Stamp, err error) {
		if err == nil {
			places[path] = replica.Place{Stamp: stamp}
		}
	}
	if err := j.Copies.Import(ctx, j.Dataset, from, entries, j.restrictsReaders(), onImported); err != nil {
		return err
	}

	for _, entry := range entries {
		place := places[entry.Path]
		if err := draft.Add(entry, &place); err != nil {
			return err
		}
	}
	return nil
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

// A stampChecker compares files with their recorded stamps. It keeps the last folder open, because the files come in
// order of path, and the next file is usually in the same folder.
type stampChecker struct {
	disk disk.Disk

	// dir is the open folder, or nil. It is the subfolder parent of the registered folder.
	dir            disk.Dir
	folder, parent string
	traits         disk.Traits
}

// check returns an error unless the file at the path name, within a place's folder, still has the place's stamp.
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

// enter makes the subfolder parent of a registered folder the open folder.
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
	c.dir = dir
	c.folder = folder
	c.parent = parent
	c.traits = disk.TraitsOf(dir)
	return nil
}

func (c *stampChecker) close() {
	if c.dir != nil {
		_ = c.dir.Close()
		c.dir = nil
	}
}
