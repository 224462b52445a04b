package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// Clean deletes files where they were published, for as long as allowed says so. One that has changed stays.
func (s *Store) Clean(ctx context.Context, name catalog.Name, parts []catalogdb.Part, allowed func() error) (freed manifest.Totals, _ error) {
	b := s.Reader(name)
	defer b.Close()
	err := s.leaving(name, parts, allowed, func(going []Copy) error {
		var intact []Copy
		for _, held := range going {
			if stamp, same := s.unchanged(ctx, b, held); same {
				held.Stamp = stamp
				intact = append(intact, held)
			}
		}
		if err := cmp.Or(ctx.Err(), allowed(), s.Hold(name, intact), s.release(name, intact...), s.db.Sync()); err != nil {
			return err
		}
		folders := map[string]bool{}
		for i, held := range intact {
			if err := removeOriginal(s.disk, held); err != nil {
				return errors.Join(fmt.Errorf("delete %s: %w", filepath.Join(held.Folder, held.Path), disk.Cause(err)), s.Hold(name, intact[i:]))
			}
			freed.Add(held.Totals())
			folders[filepath.Dir(filepath.Join(held.Folder, held.Path))] = true
		}
		return syncFolders(s.disk, slices.Collect(maps.Keys(folders))...)
	})
	return freed, err
}

// unchanged reads a file again if anything at all has happened to it, since a program can set its time back.
func (s *Store) unchanged(ctx context.Context, b *Reader, held Copy) (stamp disk.Stamp, same bool) {
	if held.Folder == "" || held.Kind == manifest.Folder {
		return stamp, false
	}
	file, err := b.filesAt(held.Place).Open(held.Path, func(found disk.Stamp) bool { stamp = found; return found.Size == held.Size })
	if err != nil {
		return stamp, false
	}
	defer file.Close()
	if watchful, can := file.(disk.Watchful); can && watchful.BeingWritten() {
		return stamp, false
	} else if stamp == held.Stamp {
		return stamp, true
	}
	digest, err := s.cargo.Digest(ctx, chunk.Digester{}, file, held.Size)
	return stamp, err == nil && digest.Hash == held.Hash
}

func removeOriginal(d disk.Disk, held Copy) error {
	dir, err := d.Open(held.Folder)
	if err != nil {
		return err
	}
	defer dir.Close()
	if now, err := dir.Lstat(held.Path); err != nil || now.Stamp != held.Stamp {
		return cmp.Or(err, pool.ErrChanged)
	}
	return dir.Remove(held.Path)
}

func syncFolders(d disk.Disk, folders ...string) error {
	for _, folder := range folders {
		dir, err := d.Open(folder)
		if err == nil {
			err = errors.Join(dir.Sync("."), dir.Close())
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
