// Package mount shows the catalog as a read-only folder, through FUSE.
//
// [Serve] mounts the folder, and gets all names and bytes from a [Source]. tree_unix.go answers the kernel's questions
// about files and folders. reader_unix.go turns the kernel's reads into requests for whole chunks, reads ahead, and
// caches the chunks.
package mount

import (
	"context"
	"io"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
)

// A Source is the part of a node's API that a mount uses.
type Source interface {
	// Scopes returns all scopes, sorted.
	Scopes(context.Context) ([]string, error)
	// Datasets returns up to limit datasets of a scope, starting after the given name.
	Datasets(ctx context.Context, scope string, after catalog.Name, limit int) ([]catalog.Dataset, error)
	// Stat describes a file or folder of a dataset. The empty path is the dataset's top folder.
	Stat(context.Context, catalog.Name, node.Path) (node.Entry, error)
	// Folder returns up to limit direct children of a folder, starting after the given path.
	Folder(ctx context.Context, name catalog.Name, folder, after node.Path, limit int) ([]node.Entry, error)
	// Open returns a range of a file's verified bytes. It fails if the dataset no longer has that content at that path.
	Open(ctx context.Context, name catalog.Name, file node.File, offset, length int64) (io.ReadCloser, error)
}

// Options configure a mount.
type Options struct {
	Source Source
	// Cache is the most bytes of file data that are kept in memory.
	Cache int64
	// Ready is called once the folder is mounted.
	Ready func()
	// Warn is called with the full reason for a failure. The program that caused the failure sees only an errno.
	Warn func(error)
}
