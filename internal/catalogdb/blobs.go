package catalogdb

import (
	"context"
	"fmt"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// blobs holds pages and branches, by dataset and hash. Each blob is filed under its dataset, because the dataset
// decides who may read the blob.
var blobs = kv.Table[[]byte]("blob")

// A pageKey identifies a page in the cache of decoded pages.
type pageKey struct {
	name Name
	id   chunk.Hash
}

// A Fetch function downloads blobs from other members. It verifies each blob and passes it to keep. It returns an
// error if any blob could not be downloaded.
type Fetch func(ctx context.Context, wanted []manifest.Blob, keep func(id chunk.Hash, data []byte) error) error

// Blob returns a stored page of a dataset's manifest, or a stored branch of one of its files' hash trees. It returns
// nil if the blob is not stored here.
func (c *Catalog) Blob(name Name, id chunk.Hash) ([]byte, error) {
	data, _, err := blobs.Get(c.db, hashKey(name, id))
	return data, err
}

// StoreBlob stores a blob that the caller has verified. It does not sync the database: the sync of any holdings that
// depend on the blob makes the blob durable too.
func (c *Catalog) StoreBlob(name Name, id chunk.Hash, data []byte) error {
	return c.db.Update(func(tx *kv.Tx) error {
		blobs.Put(tx, hashKey(name, id), data)
		return nil
	})
}

// Ensure fetches and stores the wanted blobs that are not stored here yet.
func (c *Catalog) Ensure(ctx context.Context, name Name, wanted []manifest.Blob, fetch Fetch) error {
	var missing []manifest.Blob
	seen := map[chunk.Hash]bool{}
	for _, blob := range wanted {
		data, err := c.Blob(name, blob.ID)
		if err != nil {
			return err
		}
		if data == nil && !seen[blob.ID] {
			missing = append(missing, blob)
			seen[blob.ID] = true
		}
	}

	if len(missing) == 0 {
		return nil
	}
	return fetch(ctx, missing, func(id chunk.Hash, data []byte) error { return c.StoreBlob(name, id, data) })
}

// Page returns a decoded page, or a not-found error if the page is not stored here. Pages are cached and shared, so
// the caller must not change the result.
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
