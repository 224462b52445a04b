package publisher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/publish"
	"github.com/ferrymesh/ferry/node/internal/witness"
)

// FileAttrs are the ways of changing the attributes of files. Where they disagree, a later field wins.
type FileAttrs struct {
	// Unset is removed from every file, and EachFile is set on every file.
	Unset    []string
	EachFile map[string]string
	// Patterns are regular expressions whose named groups become attributes.
	Patterns []string
	Table    []AttrsRow
}

// An AttrsRow has the attributes of one file.
type AttrsRow struct {
	Path  string
	Attrs map[string]string
}

func (a FileAttrs) newTagger() (*publish.Tagger, error) {
	tagger, err := publish.NewTagger(a.EachFile, a.Unset, a.Patterns)
	if err != nil {
		return nil, err
	}

	// If no row has a folder, the table names files wherever they are in the dataset.
	namesOnly := !slices.ContainsFunc(a.Table, func(row AttrsRow) bool { return strings.ContainsAny(row.Path, `/\`) })
	for _, row := range a.Table {
		if err := tagger.AddRow(row.Path, row.Attrs, namesOnly); err != nil {
			return nil, err
		}
	}
	return tagger, nil
}

// warnOfAttrs warns of the files that no pattern matched, and of the rows of the table that matched no file.
func (r *Result) warnOfAttrs(tagger *publish.Tagger) {
	if unmatched := tagger.Unmatched.Load(); unmatched > 0 {
		r.Warnings = append(r.Warnings, "no pattern fits "+units.Count(unmatched, "file"))
	}
	if unused := tagger.Unused(); len(unused) > 0 {
		rows := units.Count(int64(len(unused)), "row")
		warning := fmt.Sprintf("no file was found for %s of the table, such as %.200q", rows, unused[0])
		r.Warnings = append(r.Warnings, warning)
	}
}

// SetAttrs publishes new attributes for a dataset, as intent says, and for the chosen files. It reads no file.
func (s *Service) SetAttrs(
	ctx context.Context, name catalog.Name, intent catalogdb.Intent, chosen query.Selection, attrs FileAttrs,
) (Result, error) {
	tagger, err := attrs.newTagger()
	if err != nil {
		return Result{}, err
	}
	if tagger.Idle() && !chosen.PassesAll() {
		return Result{}, errkind.Invalid("files are chosen, but no attribute is given for files")
	}

	var files int64
	result, err := s.Revise(ctx, name, intent, func(ctx context.Context, draft *replica.Draft) (err error) {
		if tagger.Idle() {
			return nil
		}
		files, err = s.forEachChosen(ctx, name, chosen, func(entry manifest.Entry) error {
			return retag(draft, tagger, entry)
		})
		return err
	})
	result.Unchanged = files - result.Amended
	result.warnOfAttrs(tagger)
	return result, err
}

// retag adds a file to a draft if the tagger changes its attributes.
func retag(draft *replica.Draft, tagger *publish.Tagger, entry manifest.Entry) error {
	attrs, err := tagger.Apply(entry.Path, entry.Attrs)
	if err != nil {
		return fmt.Errorf("%q: %w", entry.Path, err)
	}
	if attrs == entry.Attrs || entry.Kind == manifest.Folder {
		return nil
	}
	entry.Attrs = attrs
	return draft.Add(entry, nil)
}

// Withdraw takes the chosen files out of a dataset. If every file is chosen, it withdraws the dataset as a whole.
func (s *Service) Withdraw(
	ctx context.Context, name catalog.Name, chosen query.Selection, message string,
) (Result, error) {
	intent := catalogdb.Intent{Message: message, Withdraws: chosen.PassesAll()}
	return s.Revise(ctx, name, intent, func(ctx context.Context, draft *replica.Draft) error {
		_, err := s.forEachChosen(ctx, name, chosen, func(entry manifest.Entry) error {
			return draft.Add(manifest.Entry{Path: entry.Path, Kind: manifest.Withdrawn, Hash: manifest.Empty}, nil)
		})
		return err
	})
}

// forEachChosen calls do for each entry that a selection chooses, and returns the number of files among them. It fails
// if a selection that narrows the dataset chooses nothing.
func (s *Service) forEachChosen(
	ctx context.Context, name catalog.Name, chosen query.Selection, do func(manifest.Entry) error,
) (files int64, err error) {
	chosen.Globs.Only, err = s.expandFolders(name, chosen.Globs.Only)
	if err != nil {
		return 0, err
	}

	matched := false
	for item, err := range s.Catalog.Select(name, chosen, "") {
		if err != nil {
			return 0, err
		}
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		if err := do(*item.Entry); err != nil {
			return 0, err
		}
		files += item.Totals().Files
		matched = true
	}
	if !matched && !chosen.PassesAll() {
		return 0, errkind.NotFound("none of its files matches; `ferry files` lists them")
	}
	return files, nil
}

// expandFolders replaces each folder in a list of paths with the entries below it. It fails if a path does not exist.
func (s *Service) expandFolders(name catalog.Name, listed []string) (paths []string, _ error) {
	for _, path := range listed {
		before := len(paths)
		_, found, err := s.Catalog.Lookup(name, path)
		if err != nil {
			return nil, err
		}
		if found {
			paths = append(paths, path)
		}

		for item, err := range s.Catalog.Entries(name, path) {
			if err != nil {
				return nil, err
			}
			paths = append(paths, item.Path)
		}
		if len(paths) == before {
			return nil, errkind.NotFound("it has no file %q; `ferry files` lists them", path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}

// Close ends a dataset for good. That voids the publications that this node has not heard of, so Close first catches up
// with the sites that may know of some. It refuses if one of those does not answer, unless force is set.
func (s *Service) Close(
	ctx context.Context, witnesses *witness.Panel, name catalog.Name, message string, force bool,
) (Result, error) {
	if err := s.CheckOwner(ctx, name); err != nil {
		return Result{}, err
	}

	// These two checks come before any site is asked, since not even forcing would get past them.
	intent := catalogdb.Intent{Message: message, Closes: true}
	if _, err := s.Catalog.Draft(name, intent); err != nil {
		return Result{}, err
	}
	if err := s.Lookup.Resolve(ctx, name); err != nil {
		return Result{}, err
	}

	hearing, err := witnesses.BeforeClosing(ctx, name)
	if err != nil {
		return Result{}, err
	}
	warnings, err := hearing.Verdict(force, "any publication that this site has not heard of becomes void")
	if err != nil {
		return Result{}, err
	}

	refuseConflicts := func(context.Context, *replica.Draft) error {
		dataset, err := s.Catalog.Dataset(name)
		if err == nil && dataset.Conflicts > 0 {
			return errors.New("it has conflicts, which could then never be settled; `ferry conflicts` lists them")
		}
		return err
	}
	result, err := s.Publish(ctx, Publication{Dataset: name, Intent: intent, Need: WholeList, Fill: refuseConflicts})
	result.Warnings = append(result.Warnings, warnings...)
	return result, err
}
