// Package mount shows the catalog as a read-only folder, through FUSE.
package mount

import (
	"context"
	"io"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
)

// A Source is a node's API.
type Source interface {
	Scopes(context.Context) ([]string, error)
	Datasets(ctx context.Context, scope string, after catalog.Name, limit int) ([]catalog.Dataset, error)
	Stat(context.Context, catalog.Name, node.Path) (node.Entry, error)
	Folder(ctx context.Context, name catalog.Name, folder, after node.Path, limit int) ([]node.Entry, error)
	// Open returns verified bytes of a file, as long as it still has that content.
	Open(ctx context.Context, name catalog.Name, file node.File, offset, length int64) (io.ReadCloser, error)
}

// Options configure a mount.
type Options struct {
	Source Source
	// Cache is the most bytes that are kept in memory.
	Cache int64
	Ready func()
	// Warn is told why a program has got an error, which is more than its number can say.
	Warn func(error)
}
