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
)

// A File is one file of a dataset.
type File struct {
	Path Path  `json:"path"`
	Size int64 `json:"size"`
	// BLAKE3 is what b3sum prints, and Adler32 is eight hex digits.
	BLAKE3     string            `json:"blake3"`
	Adler32    string            `json:"adler32"`
	ModTime    time.Time         `json:"mtime"`
	Executable bool              `json:"executable"`
	Attrs      map[string]string `json:"attrs"`
	// Conflict is set if a concurrent publication has put something else at its path.
	Conflict bool `json:"conflict,omitempty"`
}

// A Replica is what one site says that it holds of a dataset.
type Replica struct {
	Site     string `json:"site"`
	Files    int64  `json:"files"`
	Bytes    int64  `json:"bytes"`
	Complete bool   `json:"complete"`
	// Of the Files, so many are on disk and so many on tape. Some may be on both.
	OnDisk int64 `json:"on_disk"`
	OnTape int64 `json:"on_tape"`
	// Folder is where the site has the dataset, or some of it. If files were asked about, Paths has where each
	// that it holds lies instead.
	Folder Path   `json:"folder,omitempty"`
	Paths  []Path `json:"paths,omitempty"`
}

// A DatasetQuery chooses datasets. What is empty chooses all.
type DatasetQuery struct {
	Pattern catalog.Pattern
	// Where is a filter on their attributes, name, scope, size, files and date.
	Where string
	// Withdrawn includes those that are.
	Withdrawn bool
	// After is the last of the page before.
	After catalog.Name
}

// Datasets yields those that a query chooses, by name.
func (n *Node) Datasets(ctx context.Context, q DatasetQuery) iter.Seq2[catalog.Dataset, error] {
	return func(yield func(catalog.Dataset, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		where, err := query.Parse(q.Where)
		if err == nil {
			q.Pattern, err = n.learnPattern(ctx, cmp.Or(q.Pattern, "*"))
		}
		if err != nil {
			yield(catalog.Dataset{}, err)
			return
		}
		// Totals that need manifests get a little time, and are otherwise marked as estimates.
		resolving, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		for name, err := range n.catalog.NamesAfter(q.After, q.Pattern, where) {
			var dataset catalog.Dataset
			if err == nil {
				dataset, err = n.catalog.Dataset(name)
			}
			if err == nil && dataset.Estimated && n.transfer.Resolve(resolving, name) == nil {
				dataset, err = n.catalog.Dataset(name)
			}
			dataset.Restricted = !n.access(name).Open
			if (q.Withdrawn || !dataset.Withdrawn) && !yield(dataset, err) {
				return
			}
		}
	}
}

// FilesOptions choose files to list.
type FilesOptions struct {
	Dataset catalog.Name
	// Version is empty for the present one.
	Version catalog.Version
	Choice
	// After is the last of the page before.
	After Path
}

// Files yields a dataset's files, by path. If part of the list cannot be had, it yields the rest
// and then an error.
func (n *Node) Files(ctx context.Context, o FilesOptions) iter.Seq2[File, error] {
	selection, err := o.selection()
	return unless(err, resolved(ctx, n, o.Dataset, func(ctx context.Context, yield func(File, error) bool) {
		dataset, _ := n.catalog.Dataset(o.Dataset) // it has just been learned
		items := n.catalog.Select(o.Dataset, selection, string(o.After))
		if o.Version != "" {
			items, dataset.Conflicts = n.pastItems(ctx, o.Dataset, o.Version, selection), 0
		}
		for item, err := range items {
			if err != nil {
				yield(File{}, err)
				return
			}
			file := describeFile(item.Entry)
			if dataset.Conflicts > 0 {
				contenders, _ := n.catalog.Contenders(o.Dataset, item.Path) // its row has just been read
				file.Conflict = len(contenders) > 0
			}
			if item.Kind != manifest.Folder && file.Path > o.After && !yield(file, nil) {
				return
			}
		}
	}))
}

// resolved yields what list does once a dataset's files are known, and then an error if they are so only in part.
func resolved[T any](ctx context.Context, n *Node, name catalog.Name, list func(context.Context, func(T, error) bool)) seq[T] {
	return func(yield func(T, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		more := true
		_, err := n.learnReadable(ctx, name)
		if err == nil {
			err = n.transfer.Resolve(ctx, name)
			list(ctx, func(value T, err error) bool { more = yield(value, err) && err == nil; return more })
		}
		if more && err != nil {
			yield(*new(T), err)
		}
	}
}

func (n *Node) pastItems(ctx context.Context, name catalog.Name, version catalog.Version, selection query.Selection) seq[manifest.Item] {
	snapshot, err := n.transfer.At(ctx, name, version)
	var items []manifest.Item
	for _, part := range snapshot.Parts {
		for item, itemErr := range n.catalog.Within(name, part) {
			if err = cmp.Or(err, itemErr); err == nil && selection.Passes(item.Entry, snapshot.Attrs) {
				items = append(items, item)
			}
		}
	}
	slices.SortFunc(items, func(a, b manifest.Item) int { return cmp.Compare(a.Path, b.Path) })
	return sliced(items, err)
}

func describeFile(e *manifest.Entry) File {
	return File{
		Path: Path(e.Path), Size: e.Size, BLAKE3: e.Hash.String(), Adler32: fmt.Sprintf("%08x", e.Adler32),
		ModTime: time.Unix(0, e.ModTime).UTC(), Executable: e.Kind == manifest.Executable, Attrs: e.Attrs.Map(),
	}
}

// LocateOptions ask about a dataset, or about some of its files if they name any.
type LocateOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Files   []Path       `json:"files,omitempty"`
}

// Locate asks the sites that are online what they hold. Guests are left out, since their copies do not count.
func (n *Node) Locate(ctx context.Context, o LocateOptions) ([]Replica, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	paths, err := checkList(o.Files)
	if err == nil {
		_, err = n.learnReadable(ctx, o.Dataset)
	}
	if err != nil {
		return nil, err
	}
	holdings, err := n.transfer.Locate(ctx, o.Dataset, paths)
	var replicas []Replica
	for _, h := range holdings {
		member, known := n.ledger.Member(h.Member)
		r := Replica{Site: member.Name, Files: h.Files, Bytes: h.Bytes, Complete: h.Complete, OnDisk: h.OnDisk, OnTape: h.OnTape}
		for i, folder := range h.Folders {
			if len(paths) == 0 {
				r.Folder = Path(folder)
			} else if folder != "" {
				r.Paths = append(r.Paths, Path(folder+"/"+paths[i]))
			}
		}
		if known && member.Holds() {
			replicas = append(replicas, r)
		}
	}
	slices.SortFunc(replicas, func(a, b Replica) int { return cmp.Compare(a.Site, b.Site) })
	return replicas, err
}
