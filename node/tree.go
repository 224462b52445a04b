package node

import (
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

// This file lets a caller walk datasets like a file system, as the gateway and the mount do.

// An Entry is a file or a folder. A folder has only a path, and the time when its dataset last changed.
type Entry struct {
	File
	Folder bool `json:"folder"`
}

func describeEntry(item manifest.Item, datasetChanged time.Time) Entry {
	if item.Kind == manifest.Folder {
		folder := File{Path: Path(item.Path), ModTime: datasetChanged, Attrs: map[string]string{}}
		return Entry{File: folder, Folder: true}
	}
	return Entry{File: describeFile(item.Entry)}
}

// Scopes returns the scopes in which anything has been published.
func (n *Node) Scopes(ctx context.Context) ([]string, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	err := n.peers.Refresh(ctx)
	return slices.DeleteFunc(n.ledger.Log.Scopes(), func(scope string) bool { return scope == record.Rules.Scope }), err
}

// Stat describes the file or folder at a path of a dataset. The empty path is the dataset's top folder. The answer may
// be a few seconds out of date.
func (n *Node) Stat(ctx context.Context, name catalog.Name, path Path) (Entry, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	// If the first lookup does not find the path, the second asks other sites for newer publications.
	for _, pathMissing := range []bool{false, true} {
		dataset, err := n.lookup.Cached(ctx, name, pathMissing)
		if err != nil {
			return Entry{}, err
		}
		item, found, err := n.catalog.Stat(name, string(path))
		if err != nil {
			return Entry{}, err
		}
		if found {
			return describeEntry(item, dataset.Updated), nil
		}
	}
	return Entry{}, errkind.NotFound("%s has no file %q", name, path)
}

// Folder lists a folder's direct children. To continue a listing, pass its last path as after. The path of a folder
// that is not empty ends in a slash. The answer may be a few seconds out of date.
func (n *Node) Folder(ctx context.Context, name catalog.Name, folder, after Path) iter.Seq2[Entry, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(Entry) error) error {
		folder := strings.TrimSuffix(string(folder), "/")
		parent, err := n.Stat(ctx, name, Path(folder))
		if err != nil {
			return err
		}
		if !parent.Folder {
			return errkind.Invalid("%q is a file", folder)
		}

		for item, err := range n.catalog.Children(name, folder, strings.TrimPrefix(string(after), folder+"/")) {
			if err != nil {
				return err
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if err := emit(describeEntry(item, parent.ModTime)); err != nil {
				return err
			}
		}
		return nil
	})
}
