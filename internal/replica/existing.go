package replica

import (
	"context"
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// This file decides what a writer does when a file is already at the path that it wants to write.

// compare fails unless the existing file has the entry's content, or may be replaced. It returns the existing file's
// hash, or the zero hash if there was no need to read the file.
func (w *Writer) compare(ctx context.Context, item manifest.Item, existing disk.Info) (chunk.Hash, error) {
	switch {
	case existing.Mode.IsDir():
		return chunk.Hash{}, errors.New("a folder is there")
	case existing.Mode.IsRegular() && w.toReplica():
		return w.compareInReplica(ctx, item, existing)
	}

	var hash chunk.Hash
	var err error
	if existing.Mode.IsRegular() && existing.Size == item.Size {
		hash, err = w.hashExisting(ctx, item.Path, existing)
	}
	switch {
	case err == nil && hash == item.Hash:
		return hash, nil
	case w.Force:
		return hash, w.checkNotACopy(ctx, item.Path, existing, hash)
	case err != nil:
		return hash, err
	default:
		return hash, pool.ErrDiffers
	}
}

// compareInReplica is compare for a regular file in a replica. The returned hash is also the name under which a
// replaced file is set aside, so the zero hash means that the file is not kept.
func (w *Writer) compareInReplica(ctx context.Context, item manifest.Item, existing disk.Info) (chunk.Hash, error) {
	bad, isBad, _ := w.store.BadCopy(w.Dataset, item.Path)
	repairs := isBad && bad.RepairDue() && bad.Found == existing.Stamp
	if repairs && bad.Damage == Rotten {
		return chunk.Hash{}, nil // The file is not worth keeping, and may not even be readable.
	}

	hash, err := w.hashExisting(ctx, item.Path, existing)
	switch {
	case err != nil:
		return hash, err
	case hash == item.Hash:
		return hash, w.receiver.MatchMode(item, existing)
	}

	if !repairs {
		if err := w.mayReplace(item.Path, hash); err != nil {
			return hash, err
		}
	}
	return hash, w.checkUnused(item.Path, hash)
}

// checkUnused fails if another dataset has published a file of the replica in place, and would lose its copy if the
// file were replaced.
func (w *Writer) checkUnused(path string, hash chunk.Hash) error {
	existing := bareCopy(path, hash, Place{})
	if err := w.guard.check(existing); err != nil {
		return err
	}

	uses, err := w.store.countedUses(w.Dataset, []Copy{existing})
	if err != nil || len(uses[path]) == 0 {
		return err
	}
	return fmt.Errorf("the file that it replaces is this site's copy of %s; first publish that again with --copy, "+
		"or run `ferry clean` on it", uses[path][0])
}

// hashExisting returns the hash of the file at a path of the destination. It does not read a managed copy that still
// has its recorded stamp.
func (w *Writer) hashExisting(ctx context.Context, path string, existing disk.Info) (chunk.Hash, error) {
	var digester chunk.Digester
	if w.toReplica() {
		held, known, _ := w.store.Copy(w.Dataset, path)
		if known && held.Place == (Place{Stamp: existing.Stamp}) {
			return held.Hash, nil
		}
		digester = w.store.keepingDigester(w.Dataset)
	}

	file, err := w.receiver.Open(path, existing.SameSizeAndTime)
	if err != nil {
		return chunk.Hash{}, disk.Cause(err)
	}
	defer file.Close()

	digest, err := w.store.content.Digest(ctx, digester, file, existing.Size)
	return digest.Hash, disk.Cause(err)
}

// mayReplace fails with [pool.ErrDiffers] unless ferry wrote the file at a path of the replica, or the file is an
// earlier version of that path. It also fails for a file that was published in place from the replica's folder.
func (w *Writer) mayReplace(path string, hash chunk.Hash) error {
	s := w.store
	held, found, err := s.Copy(w.Dataset, path)
	switch {
	case err != nil:
		return err
	case found && held.Managed() && held.Hash == hash:
		return nil
	case held.Folder == s.ReplicaLocation(w.Dataset):
		return pool.ErrDiffers
	}

	superseded, err := s.catalog.Superseded(w.Dataset, path, hash)
	if err != nil || superseded {
		return err
	}
	wasImported, err := s.wasImported(w.Dataset, path, hash)
	if err != nil || wasImported {
		return err
	}
	return pool.ErrDiffers
}
