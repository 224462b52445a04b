package publish

import (
	"cmp"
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

const maxPatterns, maxPatternLen = 16, 4096

// A Tagger gives files their attributes: those for all, then those from names, then those from a table. It
// is safe for concurrent use, once its rows have been added.
type Tagger struct {
	set      map[string]string
	unset    []string
	patterns []*regexp.Regexp
	table    tabular.Index[*row]
	rows     []*row

	// Unmatched counts the files that no pattern fitted.
	Unmatched atomic.Int64
}

type row struct {
	path  string
	attrs map[string]string
	used  atomic.Bool
}

// NewTagger checks what it is given.
func NewTagger(set map[string]string, unset, patterns []string) (*Tagger, error) {
	t := &Tagger{set: set, unset: unset}
	_, err := manifest.PackAttrs(set)
	for _, text := range patterns {
		if len(patterns) > maxPatterns || len(text) > maxPatternLen {
			return nil, errkind.Invalid("patterns are over the limit of %d, of %d bytes each", maxPatterns, maxPatternLen)
		}
		pattern, compileErr := regexp.Compile(text)
		if compileErr != nil {
			return nil, errkind.Invalid("pattern %q: %w", text, compileErr)
		}
		names := slices.DeleteFunc(slices.Clone(pattern.SubexpNames()), func(name string) bool { return name == "" })
		if len(names) == 0 {
			return nil, errkind.Invalid(`pattern %q has no named group, such as (?<run>\d+)`, text)
		}
		for _, name := range names {
			err = cmp.Or(err, trust.CheckName("attribute name", name))
		}
		t.patterns = append(t.patterns, pattern)
	}
	return t, err
}

// AddRow adds one of a table. If it is loose, its name alone finds a file in any folder.
func (t *Tagger) AddRow(path string, attrs map[string]string, loose bool) error {
	if _, err := manifest.PackAttrs(attrs); err != nil {
		return fmt.Errorf("the row of %q: %w", path, err)
	}
	if same, exact := t.table.Find(path); exact && !maps.Equal(same[0].attrs, attrs) {
		return errkind.Invalid("%q has two rows that differ", path)
	} else if !exact {
		t.rows = append(t.rows, &row{path: path, attrs: attrs})
		t.table.Add(path, loose, t.rows[len(t.rows)-1])
	}
	return nil
}

// Idle reports whether the tagger changes nothing.
func (t *Tagger) Idle() bool { return len(t.set)+len(t.unset)+len(t.patterns)+len(t.rows) == 0 }

// Unused returns the paths of the rows that no file has had.
func (t *Tagger) Unused() (paths []string) {
	for _, r := range t.rows {
		if !r.used.Load() {
			paths = append(paths, r.path)
		}
	}
	return paths
}

// describe is the same for taggers that do the same, and empty for one with a table.
func (t *Tagger) describe() string {
	if len(t.rows) > 0 {
		return ""
	}
	return fmt.Sprintf("%q %q %q", t.set, t.unset, t.patterns)
}

// Apply returns a file's attributes, given those that it has had.
func (t *Tagger) Apply(name string, old manifest.Attrs) (manifest.Attrs, error) {
	if t.Idle() {
		return old, nil
	}
	found := map[string]string{}
	maps.Copy(found, t.set)
	matched := len(t.patterns) == 0
	for _, pattern := range t.patterns {
		groups := pattern.FindStringSubmatch(text.Legacy(path.Base(name)))
		if groups == nil {
			groups = pattern.FindStringSubmatch(text.Legacy(name))
		}
		for i, value := range groups {
			matched = true
			if pattern.SubexpNames()[i] != "" && value != "" {
				found[pattern.SubexpNames()[i]] = value
			}
		}
	}
	if !matched {
		t.Unmatched.Add(1)
	}
	switch rows, _ := t.table.Find(name); len(rows) {
	case 0:
	case 1:
		rows[0].used.Store(true)
		maps.DeleteFunc(found, func(name, _ string) bool { _, listed := rows[0].attrs[strings.ToLower(name)]; return listed })
		maps.Copy(found, rows[0].attrs)
	default:
		return old, fmt.Errorf("the rows of both %q and %q could mean it; give paths as they are in the dataset", rows[0].path, rows[1].path)
	}
	return old.With(found, t.unset)
}
