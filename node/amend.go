package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/publish"
)

// FileAttrs are the ways of giving files attributes. Where they disagree, a later one wins.
type FileAttrs struct {
	// EachFile is set on all the files.
	EachFile map[string]string `json:"each_file,omitempty"`
	// Patterns are regular expressions whose named groups become attributes. Each is tried on a file's name, and
	// then on its path.
	Patterns []string   `json:"patterns,omitempty"`
	Table    []AttrsRow `json:"table,omitempty"`
}

// An AttrsRow has the attributes of one file.
type AttrsRow struct {
	// Path may have more folders before it than the file has in the dataset, or none if no row has any.
	Path  Path              `json:"path"`
	Attrs map[string]string `json:"attrs"`
}

func (a FileAttrs) tagger(unset []string) (*publish.Tagger, error) {
	t, err := publish.NewTagger(a.EachFile, unset, a.Patterns)
	loose := !slices.ContainsFunc(a.Table, func(row AttrsRow) bool { return strings.ContainsAny(string(row.Path), `/\`) })
	for i := 0; i < len(a.Table) && err == nil; i++ {
		err = t.AddRow(string(a.Table[i].Path), a.Table[i].Attrs, loose)
	}
	return t, err
}

func (r *PublishResult) warnOf(t *publish.Tagger) {
	r.warn(t.Unmatched.Load(), "file", "no pattern fits %s")
	if unused := t.Unused(); len(unused) > 0 {
		r.warn(int64(len(unused)), "row", "no file was found for %s of the table, such as "+strings.ReplaceAll(fmt.Sprintf("%.200q", unused[0]), "%", "%%"))
	}
}

// revise makes one publication about a dataset that exists, and that must be known in full.
func (n *Node) revise(ctx context.Context, name catalog.Name, intent catalogdb.Intent, fill func(context.Context, *replica.Draft) error) (result PublishResult, err error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.mayPublish(name); err != nil {
		return result, err
	}
	if _, err := n.learnReadable(ctx, name); err != nil {
		return result, err
	}
	return n.draft(ctx, name, intent, nil, true, fill, func() error { return nil })
}

// draft fills and signs a publication, and then does something more within the same turn.
func (n *Node) draft(ctx context.Context, name catalog.Name, intent catalogdb.Intent, readers []string, whole bool, fill func(context.Context, *replica.Draft) error, then func() error) (result PublishResult, err error) {
	done, err := n.takeTurn(ctx, name, whole)
	if err != nil {
		return result, err
	}
	defer done()
	if intent.Access, err = n.accessFor(ctx, name, readers); err != nil {
		return result, err
	}
	vigil := n.db.WatchReadErrors()
	draft, err := n.copies.Draft(name, intent)
	if err == nil {
		err = cmp.Or(fill(ctx, draft), vigil())
	}
	if err != nil {
		return result, err
	}
	payload, err := draft.Finish()
	result.Changes = draft.Counted()
	if err == nil {
		result.Dataset, err = n.sign(ctx, name, payload)
	}
	if err == nil {
		n.describeNow(ctx, name)
		err = then()
	}
	return result, err
}

// AttrOptions correct the attributes of a dataset, of some of its files, or both.
type AttrOptions struct {
	Dataset catalog.Name `json:"dataset"`
	// Attrs are set on the dataset, and Unset removed from it.
	Attrs map[string]string `json:"attrs,omitempty"`
	Unset []string          `json:"unset,omitempty"`
	// The files that are chosen lose FileUnset, and get FileAttrs.
	Choice
	FileAttrs
	FileUnset []string `json:"file_unset,omitempty"`
	Message   string   `json:"message,omitempty"`
}

// SetAttrs publishes new attributes. It reads no file, and makes no site fetch any.
func (n *Node) SetAttrs(ctx context.Context, o AttrOptions) (PublishResult, error) {
	selection, selectErr := o.selection()
	tagger, err := o.tagger(o.FileUnset)
	if err = cmp.Or(selectErr, err); err == nil && tagger.Idle() && !selection.PassesAll() {
		err = errkind.Invalid("files are chosen, but no attribute is given for files")
	}
	if err != nil {
		return PublishResult{}, err
	}
	var chosen int64
	result, err := n.revise(ctx, o.Dataset, catalogdb.Intent{Attrs: o.Attrs, Unset: o.Unset, Message: o.Message}, func(ctx context.Context, d *replica.Draft) (err error) {
		if tagger.Idle() {
			return nil
		}
		chosen, err = n.eachChosen(ctx, o.Dataset, selection, func(entry manifest.Entry) error {
			attrs, err := tagger.Apply(entry.Path, entry.Attrs)
			if err != nil {
				return fmt.Errorf("%q: %w", entry.Path, err)
			} else if attrs == entry.Attrs || entry.Kind == manifest.Folder {
				return nil
			}
			entry.Attrs = attrs
			return d.Add(entry, nil)
		})
		return err
	})
	result.Unchanged = chosen - result.Amended
	result.warnOf(tagger)
	return result, err
}

// expand puts what is below each folder of a list in its place. It fails if a path does not exist.
func (n *Node) expand(name catalog.Name, listed []string) (paths []string, _ error) {
	for _, path := range listed {
		before := len(paths)
		if _, found, err := n.catalog.Lookup(name, path); err != nil {
			return nil, err
		} else if found {
			paths = append(paths, path)
		}
		for item, err := range n.catalog.Entries(name, path) {
			paths = append(paths, item.Path)
			if err != nil {
				return nil, err
			}
		}
		if len(paths) == before {
			return nil, errkind.NotFound("it has no file %q; `ferry files` lists them", path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}

// eachChosen fails if a selection chooses nothing.
func (n *Node) eachChosen(ctx context.Context, name catalog.Name, selection query.Selection, do func(manifest.Entry) error) (files int64, err error) {
	if selection.Globs.Only, err = n.expand(name, selection.Globs.Only); err != nil {
		return 0, err
	}
	some := false
	for item, err := range n.catalog.Select(name, selection, "") {
		if err = cmp.Or(err, ctx.Err()); err == nil {
			err = do(*item.Entry)
		}
		if err != nil {
			return 0, err
		}
		files, some = files+item.Totals().Files, true
	}
	if !some && !selection.PassesAll() {
		return 0, errkind.NotFound("none of its files matches; `ferry files` lists them")
	}
	return files, nil
}

// WithdrawOptions say what leaves a dataset.
type WithdrawOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Choice
	// All withdraws the dataset as a whole, in place of a choice.
	All     bool   `json:"all,omitempty"`
	Message string `json:"message,omitempty"`
}

// Withdraw takes files out of a dataset. Each site sets its copies aside, and earlier versions keep them.
func (n *Node) Withdraw(ctx context.Context, o WithdrawOptions) (PublishResult, error) {
	selection, err := o.selection()
	if err == nil && o.All != selection.PassesAll() {
		err = errkind.Invalid("choose some files, or else give --all for the whole dataset")
	}
	if err != nil {
		return PublishResult{}, err
	}
	return n.revise(ctx, o.Dataset, catalogdb.Intent{Message: o.Message, Withdraws: o.All}, func(ctx context.Context, d *replica.Draft) error {
		_, err := n.eachChosen(ctx, o.Dataset, selection, func(entry manifest.Entry) error {
			return d.Add(manifest.Entry{Path: entry.Path, Kind: manifest.Withdrawn, Hash: manifest.Empty}, nil)
		})
		return err
	})
}
