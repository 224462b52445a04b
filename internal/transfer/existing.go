package transfer

import (
	"cmp"
	"context"
	"errors"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/store"
)

// A refusedError keeps one file out, and stops nothing else.
type refusedError struct{ error }

// begin deals with what is at an entry's path. It returns nil if there is then nothing to fetch.
func (c *copier) begin(ctx context.Context, item manifest.Item) (*needed, error) {
	if item.Kind == manifest.Folder {
		return nil, c.folder.Adopt(item)
	}
	var hash chunk.Hash
	found, exists, err := c.folder.Look(item.Path)
	if err == nil && exists {
		if hash, err = c.compare(ctx, item, found); err == nil && hash == item.Hash {
			c.tracker.advance(item.Size)
			return nil, c.folder.Adopt(item)
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		return nil, refusedError{err}
	}
	in, err := c.folder.Begin(item, exists)
	if err == nil && exists && c.replica() && found.Size > 0 && hash != (chunk.Hash{}) {
		in.Displace(hash)
		old := manifest.Item{Entry: &manifest.Entry{Path: item.Path, Size: found.Size, Hash: hash}}
		err = c.engine.catalog.SetAside(c.Dataset, false, catalogdb.Copy{Item: old})
	}
	if err != nil || item.Size > 0 {
		return &needed{Incoming: in, replaces: exists}, err
	}
	return nil, in.Touch()
}

// compare returns the hash of what was found at an entry's path, if that is worth knowing. It fails unless
// the thing is that entry, or may be replaced.
func (c *copier) compare(ctx context.Context, item manifest.Item, found disk.Info) (hash chunk.Hash, err error) {
	if found.Mode.IsDir() {
		return hash, errors.New("a folder is there")
	}
	var flaw catalogdb.Flaw
	mends := false
	if c.replica() && found.Mode.IsRegular() {
		flaw, mends, _ = c.engine.catalog.Flaw(c.Dataset, item.Path)
		if mends = mends && flaw.Due() && flaw.Found == found.Stamp; mends && flaw.Damage == catalogdb.Rotten {
			return hash, nil // it is not worth keeping, and may not even be readable
		}
	}
	if found.Mode.IsRegular() && (found.Size == item.Size || c.replica()) {
		switch hash, err = c.hash(ctx, item.Path, found); {
		case err != nil && !c.Force:
			return hash, err
		case err == nil && hash == item.Hash && c.replica():
			return hash, c.folder.MatchMode(item, found)
		case err == nil && hash == item.Hash, mends:
			return hash, nil
		case c.replica():
			return hash, c.mayUpdate(item.Path, hash)
		}
	}
	if c.Force {
		return hash, nil
	}
	return hash, store.ErrDiffers
}

func (c *copier) hash(ctx context.Context, path string, found disk.Info) (chunk.Hash, error) {
	var how chunk.Digester
	if c.replica() {
		if held, known, _ := c.engine.catalog.Copy(c.Dataset, path); known && held.Place == (catalogdb.Place{Stamp: found.Stamp}) {
			return held.Hash, nil
		}
		// A holder must be able to hand out the chunk hashes too.
		how.Keep = func(id chunk.Hash, data []byte) error { return c.engine.catalog.Keep(c.Dataset, id, data) }
	}
	file, err := c.folder.Open(path, found)
	if err != nil {
		return chunk.Hash{}, disk.Cause(err)
	}
	defer file.Close()
	digest, err := c.engine.cargo.Digest(ctx, how, file, found.Size)
	return digest.Hash, disk.Cause(err)
}

// mayUpdate allows a file in the replica to be replaced only if ferry put it there, or it is an earlier
// version, and it is not a publisher's original.
func (c *copier) mayUpdate(path string, hash chunk.Hash) error {
	superseded, supersededErr := c.engine.catalog.Superseded(c.Dataset, path, hash)
	imported, err := c.engine.catalog.Imported(c.Dataset, path, hash)
	if err = cmp.Or(supersededErr, err); err != nil {
		return err
	}
	held, found, err := c.engine.catalog.Copy(c.Dataset, path)
	ours := found && held.Folder == "" && held.Hash == hash
	if err == nil && !ours && (!superseded && !imported || held.Folder == c.engine.shelf.root.Folder(string(c.Dataset))) {
		err = store.ErrDiffers
	}
	return err
}
