package transfer

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// The catalog fetches nothing by itself. Each method in this file calls the catalog's method of the same name with a
// function that searches the mesh for the missing pages.

// Resolve completes the catalog's list of a dataset's files. See [catalogdb.Catalog.Resolve].
func (e *Engine) Resolve(ctx context.Context, name catalog.Name) error {
	search := e.finder.NewSearch(ctx, name)
	defer search.Close()
	return e.catalog.Resolve(ctx, name, search.FetchBlobs)
}

// FetchLists stores the lists of files of some publications. See [catalogdb.Catalog.FetchLists].
func (e *Engine) FetchLists(ctx context.Context, name catalog.Name, ids []chunk.Hash) ([]chunk.Hash, error) {
	search := e.finder.NewSearch(ctx, name)
	defer search.Close()
	return e.catalog.FetchLists(ctx, name, ids, search.FetchBlobs)
}

// At returns the files of one version of a dataset. See [catalogdb.Catalog.At].
func (e *Engine) At(ctx context.Context, name catalog.Name, version catalog.Version) (catalogdb.Snapshot, error) {
	search := e.finder.NewSearch(ctx, name)
	defer search.Close()
	return e.catalog.At(ctx, name, version, search.FetchBlobs)
}

// Published returns the files that one publication lists. See [catalogdb.Catalog.Published].
func (e *Engine) Published(ctx context.Context, name catalog.Name, id chunk.Hash) ([]catalogdb.Part, error) {
	search := e.finder.NewSearch(ctx, name)
	defer search.Close()
	return e.catalog.Published(ctx, name, id, search.FetchBlobs)
}

// Fetch returns a function that searches the mesh for a dataset's pages and chunk hashes, for other code to pass to the
// catalog.
func (e *Engine) Fetch(name catalog.Name) catalogdb.Fetch {
	return func(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) error {
		search := e.finder.NewSearch(ctx, name)
		defer search.Close()
		return search.FetchBlobs(ctx, wanted, keep)
	}
}
