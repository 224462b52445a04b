package node

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// A File is one file of a dataset.
type File struct {
	Path Path  `json:"path"`
	Size int64 `json:"size"`
	// BLAKE3 is the hash that b3sum prints, and Adler32 is eight hex digits.
	BLAKE3     string            `json:"blake3"`
	Adler32    string            `json:"adler32"`
	ModTime    time.Time         `json:"mtime"`
	Executable bool              `json:"executable"`
	Attrs      map[string]string `json:"attrs"`
	// Conflict is set if a concurrent publication has put something else at the file's path.
	Conflict bool `json:"conflict,omitempty"`
}

func describeFile(e *manifest.Entry) File {
	return File{
		Path:       Path(e.Path),
		Size:       e.Size,
		BLAKE3:     e.Hash.String(),
		Adler32:    fmt.Sprintf("%08x", e.Adler32),
		ModTime:    time.Unix(0, e.ModTime).UTC(),
		Executable: e.Kind == manifest.Executable,
		Attrs:      e.Attrs.Map(),
	}
}

// A DatasetQuery chooses datasets. The zero value chooses all that have not been withdrawn.
type DatasetQuery struct {
	Pattern catalog.Pattern
	// Where is a filter on the datasets' attributes, name, scope, size, number of files and date.
	Where string
	// Withdrawn includes the datasets that have been withdrawn.
	Withdrawn bool
	// After is the last dataset of the previous page.
	After catalog.Name
}

// Datasets yields the datasets that a query chooses, by name. If one dataset cannot be described, Datasets yields the
// error, and goes on if its caller does.
func (n *Node) Datasets(ctx context.Context, q DatasetQuery) iter.Seq2[catalog.Dataset, error] {
	return during(ctx, n.life, func(ctx context.Context) seq[catalog.Dataset] {
		where, err := query.Parse(q.Where)
		if err != nil {
			return failedSeq[catalog.Dataset](err)
		}
		pattern, err := n.lookup.SyncPattern(ctx, cmp.Or(q.Pattern, "*"))
		if err != nil {
			return failedSeq[catalog.Dataset](err)
		}
		return n.describeDatasets(ctx, n.catalog.NamesAfter(q.After, pattern, where), q.Withdrawn)
	})
}

func (n *Node) describeDatasets(ctx context.Context, names seq[catalog.Name], withWithdrawn bool) seq[catalog.Dataset] {
	return func(yield func(catalog.Dataset, error) bool) {
		// Exact totals may need lists of files from other sites. The whole listing waits only a little for those lists,
		// and after that it marks the totals as estimates.
		resolving, cancel := context.WithTimeout(ctx, peers.ProbeTimeout)
		defer cancel()

		for name, err := range names {
			var dataset catalog.Dataset
			if err == nil {
				dataset, err = n.describeDataset(resolving, name)
			}
			if dataset.Withdrawn && !withWithdrawn {
				continue
			}
			if !yield(dataset, err) {
				return
			}
		}
	}
}

// describeDataset describes a dataset, with exact totals if its lists of files can be fetched before ctx ends.
func (n *Node) describeDataset(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	dataset, err := n.catalog.Dataset(name)
	if err == nil && dataset.Estimated && n.transfer.Resolve(ctx, name) == nil {
		dataset, err = n.catalog.Dataset(name)
	}
	dataset.Restricted = n.access.Restricted(name)
	return dataset, err
}

// FilesOptions choose files to list.
type FilesOptions struct {
	Dataset catalog.Name
	// Version is empty for the present version.
	Version catalog.Version
	Choice
	// After is the last path of the previous page.
	After Path
}

// Files yields a dataset's files, by path. If part of the dataset's list cannot be fetched, Files yields the rest, and
// then an error.
func (n *Node) Files(ctx context.Context, o FilesOptions) iter.Seq2[File, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(File) error) error {
		selection, err := o.selection()
		if err != nil {
			return err
		}
		return n.withFileList(ctx, o.Dataset, func() error { return n.emitFiles(ctx, o, selection, emit) })
	})
}

// withFileList fetches as much as it can of a readable dataset's list of files, and calls use. If use succeeds but the
// list was incomplete, withFileList then returns the reason.
func (n *Node) withFileList(ctx context.Context, name catalog.Name, use func() error) error {
	if _, err := n.lookup.Readable(ctx, name); err != nil {
		return err
	}
	incomplete := n.transfer.Resolve(ctx, name)
	if err := use(); err != nil {
		return err
	}
	return incomplete
}

func (n *Node) emitFiles(ctx context.Context, o FilesOptions, selection query.Selection, emit func(File) error) error {
	dataset, err := n.catalog.Dataset(o.Dataset)
	if err != nil {
		return err
	}
	markConflicts := dataset.Conflicts > 0 && o.Version == ""
	items := n.catalog.Select(o.Dataset, selection, string(o.After))
	if o.Version != "" {
		items = seqOf(n.itemsOfVersion(ctx, o.Dataset, o.Version, selection))
	}

	for item, err := range items {
		if err != nil {
			return err
		}
		if item.Kind == manifest.Folder || Path(item.Path) <= o.After {
			continue
		}
		file := describeFile(item.Entry)
		if markConflicts {
			contenders, _ := n.catalog.Contenders(o.Dataset, item.Path) // The path's row has just been read.
			file.Conflict = len(contenders) > 0
		}
		if err := emit(file); err != nil {
			return err
		}
	}
	return nil
}

// itemsOfVersion returns the chosen entries of an earlier version, by path.
func (n *Node) itemsOfVersion(
	ctx context.Context, name catalog.Name, version catalog.Version, selection query.Selection,
) (items []manifest.Item, _ error) {
	snapshot, err := n.transfer.At(ctx, name, version)
	if err != nil {
		return nil, err
	}
	for item, err := range n.catalog.WithinAll(name, snapshot.Parts) {
		if err != nil {
			return nil, err
		}
		if selection.Passes(item.Entry, snapshot.Attrs) {
			items = append(items, item)
		}
	}
	slices.SortFunc(items, func(a, b manifest.Item) int { return cmp.Compare(a.Path, b.Path) })
	return items, nil
}
