package publish

import (
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	maxPatterns   = 16
	maxPatternLen = 4096
)

// A Tagger gives files their attributes. It takes them from three sources, each of which overrides the one before:
//
//  1. fixed attributes, which every file gets;
//  2. the named groups of regular expressions, which are matched against the file's name or path;
//  3. a table with a row for each file.
//
// A Tagger is safe for concurrent use once all its rows have been added.
type Tagger struct {
	set      map[string]string
	unset    []string
	patterns []*regexp.Regexp
	// table finds rows by path, and rows lists the same rows in the order in which they were added.
	table tabular.Index[*row]
	rows  []*row

	// Unmatched counts the files that matched none of the patterns.
	Unmatched atomic.Int64
}

// A row is one row of a table of attributes.
type row struct {
	path  string
	attrs map[string]string
	// used is set once the row has been applied to a file.
	used atomic.Bool
}

// NewTagger returns a Tagger that gives every file the attributes in set, and removes the attributes named in unset.
// Each pattern is a regular expression with at least one named group, which becomes an attribute.
func NewTagger(set map[string]string, unset, patterns []string) (*Tagger, error) {
	if _, err := manifest.PackAttrs(set); err != nil {
		return nil, err
	}
	tooLong := func(expr string) bool { return len(expr) > maxPatternLen }
	if len(patterns) > maxPatterns || slices.ContainsFunc(patterns, tooLong) {
		return nil, errkind.Invalid("patterns are over the limit of %d, of %d bytes each", maxPatterns, maxPatternLen)
	}

	t := &Tagger{set: set, unset: unset}
	for _, expr := range patterns {
		pattern, err := compilePattern(expr)
		if err != nil {
			return nil, err
		}
		t.patterns = append(t.patterns, pattern)
	}
	return t, nil
}

// compilePattern compiles a regular expression, and checks that its named groups are valid names of attributes.
func compilePattern(expr string) (*regexp.Regexp, error) {
	pattern, err := regexp.Compile(expr)
	if err != nil {
		return nil, errkind.Invalid("pattern %q: %w", expr, err)
	}

	names := slices.DeleteFunc(slices.Clone(pattern.SubexpNames()), func(name string) bool { return name == "" })
	if len(names) == 0 {
		return nil, errkind.Invalid(`pattern %q has no named group, such as (?<run>\d+)`, expr)
	}
	for _, name := range names {
		if err := trust.CheckName("attribute name", name); err != nil {
			return nil, err
		}
	}
	return pattern, nil
}

// AddRow adds a row to the table. If loose is set, the row also applies to a file of the same name in another folder.
// A path may be added twice only with the same attributes.
func (t *Tagger) AddRow(path string, attrs map[string]string, loose bool) error {
	if _, err := manifest.PackAttrs(attrs); err != nil {
		return fmt.Errorf("the row of %q: %w", path, err)
	}

	if existing, exact := t.table.Find(path); exact {
		if !maps.Equal(existing[0].attrs, attrs) {
			return errkind.Invalid("%q has two rows that differ", path)
		}
		return nil
	}

	r := &row{path: path, attrs: attrs}
	t.rows = append(t.rows, r)
	t.table.Add(path, loose, r)
	return nil
}

// Idle reports whether the tagger would change no attribute of any file.
func (t *Tagger) Idle() bool { return len(t.set)+len(t.unset)+len(t.patterns)+len(t.rows) == 0 }

// Unused returns the paths of the rows that have not been applied to any file.
func (t *Tagger) Unused() []string {
	var paths []string
	for _, r := range t.rows {
		if !r.used.Load() {
			paths = append(paths, r.path)
		}
	}
	return paths
}

func (t *Tagger) hasTable() bool { return len(t.rows) > 0 }

// settings returns a text that is equal for two taggers that have the same effect. It leaves the table out.
func (t *Tagger) settings() string { return fmt.Sprintf("%q %q %q", t.set, t.unset, t.patterns) }

// Apply returns the new attributes of the file at the path name, given its old attributes.
func (t *Tagger) Apply(name string, old manifest.Attrs) (manifest.Attrs, error) {
	if t.Idle() {
		return old, nil
	}

	attrs := map[string]string{}
	maps.Copy(attrs, t.set)
	t.applyPatterns(name, attrs)
	if err := t.applyTable(name, attrs); err != nil {
		return old, err
	}
	return old.With(attrs, t.unset)
}

// applyPatterns adds the non-empty named groups of the matching patterns to attrs. Each pattern is tried first on the
// file's base name, and then on its whole path.
func (t *Tagger) applyPatterns(name string, attrs map[string]string) {
	matched := false
	for _, pattern := range t.patterns {
		values := pattern.FindStringSubmatch(text.FromWindows1252(path.Base(name)))
		if values == nil {
			values = pattern.FindStringSubmatch(text.FromWindows1252(name))
		}
		if values == nil {
			continue
		}

		matched = true
		for i, group := range pattern.SubexpNames() {
			if group != "" && values[i] != "" {
				attrs[group] = values[i]
			}
		}
	}

	if len(t.patterns) > 0 && !matched {
		t.Unmatched.Add(1)
	}
}

// applyTable adds the attributes of a file's row to attrs. It fails if several rows could be the file's row.
func (t *Tagger) applyTable(name string, attrs map[string]string) error {
	rows, _ := t.table.Find(name)
	if len(rows) == 0 {
		return nil
	}
	if len(rows) > 1 {
		return fmt.Errorf("the rows of both %q and %q could mean this file; give paths as they are in the dataset",
			rows[0].path, rows[1].path)
	}

	r := rows[0]
	r.used.Store(true)

	// The table's names are in lower case. They override the same names in any other case.
	for attr := range attrs {
		if _, inRow := r.attrs[strings.ToLower(attr)]; inRow {
			delete(attrs, attr)
		}
	}
	maps.Copy(attrs, r.attrs)
	return nil
}
