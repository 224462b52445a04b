package catalogdb

import (
	"context"
	"fmt"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// Blobs are filed under their dataset, because the right to read them is the dataset's.
var blobs = kv.Table[[]byte]("blob")

type pageKey struct {
	name Name
	id   chunk.Hash
}

// A Fetch gets blobs from other members, and gives each to keep once it is verified. It fails if
// some could not be had.
type Fetch func(ctx context.Context, wanted []manifest.Blob, keep func(id chunk.Hash, data []byte) error) error

// Blob returns a page of a dataset's manifest or a branch of one of its files, or nil.
func (c *Catalog) Blob(name Name, id chunk.Hash) ([]byte, error) {
	data, _, err := blobs.Get(c.db, folderOf(name)+"/"+id.String())
	return data, err
}

// StoreBlob stores a blob that is known to be right. It is durable by the time holdings that need it are.
func (c *Catalog) StoreBlob(name Name, id chunk.Hash, data []byte) error {
	return c.db.Update(func(tx *kv.Tx) error {
		blobs.Put(tx, folderOf(name)+"/"+id.String(), data)
		return nil
	})
}

// Ensure fetches those of the blobs that are not here yet.
func (c *Catalog) Ensure(ctx context.Context, name Name, wanted []manifest.Blob, fetch Fetch) error {
	var missing []manifest.Blob
	seen := map[chunk.Hash]bool{}
	for _, blob := range wanted {
		if data, err := c.Blob(name, blob.ID); err != nil {
			return err
		} else if data == nil && !seen[blob.ID] {
			missing, seen[blob.ID] = append(missing, blob), true
		}
	}
	if len(missing) == 0 {
		return nil
	}
	return fetch(ctx, missing, func(id chunk.Hash, data []byte) error { return c.StoreBlob(name, id, data) })
}

// Page returns a page that is stored here. The caller must not change it.
func (c *Catalog) Page(name Name, id chunk.Hash) (*manifest.Page, error) {
	if page, ok := c.pages.Get(pageKey{name, id}); ok {
		return page, nil
	}
	data, err := c.Blob(name, id)
	if err != nil {
		return nil, err
	}
	if data == nil {
		return nil, errkind.NotFound("a page of the manifest of %s is not here", name)
	}
	page, err := manifest.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("the manifest of %s is refused: %w", name, err)
	}
	c.pages.Add(pageKey{name, id}, page)
	return page, nil
}
