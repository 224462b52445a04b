package replica

import (
	"context"
	"maps"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// HoldsAnything reports whether this site has a copy of any file of a dataset, or any earlier version in its pool.
func (s *Store) HoldsAnything(name catalog.Name) (bool, error) {
	usage, err := s.Usage(name)
	if err != nil || usage.Replica+usage.Aside > 0 {
		return err == nil, err
	}
	return kv.Any(s.Holdings(name))
}

// RecoverAsides records the files in the pool's aside area that the database does not know of, and returns their
// number. It records a file only if some version of the dataset lists the file, and the file's hash is right. The file
// then counts as having been set aside just now.
func (s *Store) RecoverAsides(ctx context.Context, name catalog.Name) (recovered int64, _ error) {
	files := s.replica(name).Aside()
	defer files.Close()

	unknown := map[string]bool{}
	for path, err := range files.List() {
		if err != nil {
			return 0, err
		}
		_, known, err := asides.Get(s.db, rowKey(name, path))
		if err != nil {
			return 0, err
		}
		if !known {
			unknown[path] = true
		}
	}
	if len(unknown) == 0 {
		return 0, nil
	}

	items, err := s.findInHistory(name, unknown)
	if err != nil {
		return 0, err
	}
	for _, item := range items {
		if !s.asideIsIntact(ctx, name, files, item) {
			continue
		}
		err := s.db.Update(func(tx *kv.Tx) error {
			heldNames.Put(tx, catalogdb.FolderOf(name), name)
			return putAside(tx, name, Copy{Item: item})
		})
		if err != nil {
			return recovered, err
		}
		recovered++
	}
	return recovered, ctx.Err()
}

// findInHistory searches every publication of a dataset, voided publications included, for some hashes in hex. It
// returns one entry for each hash that it finds.
func (s *Store) findInHistory(name catalog.Name, hashes map[string]bool) ([]manifest.Item, error) {
	pages, err := kv.Collect(s.catalog.FoldedPages(name))
	if err != nil {
		return nil, err
	}
	void, err := s.catalog.StoredVoidPages(name)
	if err != nil {
		return nil, err
	}

	found := map[chunk.Hash]manifest.Item{}
	for _, page := range slices.Concat(pages, void) {
		for item, err := range s.catalog.Within(name, catalogdb.WholePage(page)) {
			if err != nil {
				return nil, err
			}
			if item.Size > 0 && hashes[item.Hash.String()] {
				item.Entry = new(*item.Entry) // The original entry would keep its whole page in memory.
				found[item.Hash] = item
			}
		}
	}
	return slices.Collect(maps.Values(found)), nil
}

// asideIsIntact reports whether the aside area has an entry's content. It stores the chunk hashes along the way.
func (s *Store) asideIsIntact(ctx context.Context, name catalog.Name, files pool.Files, item manifest.Item) bool {
	file, err := files.Open(item.Hash.String(), pool.AnyStamp)
	if err != nil {
		return false
	}
	defer file.Close()

	info, err := file.Stat()
	if err != nil || info.Size != item.Size {
		return false
	}
	digest, err := s.content.Digest(ctx, s.keepingDigester(name), file, item.Size)
	return err == nil && digest.Hash == item.Hash
}
