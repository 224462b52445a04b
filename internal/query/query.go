// Package query chooses files and datasets by their attributes, in the manner of Rucio's filters.
//
// Conditions are joined by , (and) and by ; (or), which binds more loosely. A condition is a key, one of
// = != < <= > >= and a value, or a range such as 10<run<=20.
package query

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/manifest"
)

// A Subject is a file or a dataset, as a filter sees it.
type Subject struct {
	// Path is a dataset's whole name.
	Path  string
	Size  int64
	Date  int64 // Unix nanoseconds
	Attrs manifest.Attrs
	// A file has the attributes of its dataset, unless it has its own of the same names.
	Inherited manifest.Attrs
	// Files is for datasets.
	Dataset bool
	Files   int64
}

// File returns the subject that an entry is.
func File(e *manifest.Entry, inherited manifest.Attrs) Subject {
	return Subject{Path: e.Path, Size: e.Size, Date: e.ModTime, Attrs: e.Attrs, Inherited: inherited}
}

// A Filter is alternatives, each of conditions that must all hold. The nil one passes everything.
type Filter [][]condition

// Passes reports whether the filter chooses a subject.
func (f Filter) Passes(s *Subject) bool {
alternatives:
	for _, all := range f {
		for i := range all {
			if !all[i].matches(s) {
				continue alternatives
			}
		}
		return true
	}
	return f == nil
}

// A property is what a key stands for where no attribute has its name.
type property int

const (
	noProperty property = iota
	fullPath
	baseName
	scope
	size
	date
	files
)

var properties = map[string]property{
	"path": fullPath, "dataset": fullPath, "name": baseName, "scope": scope, "size": size, "bytes": size, "date": date, "mtime": date, "files": files,
}

// An operator is the results of a comparison that it accepts.
type operator struct{ less, equal, greater bool }

func (o operator) accepts(order int) bool {
	return order < 0 && o.less || order == 0 && o.equal || order > 0 && o.greater
}

// isOrdering reports whether it needs more than to tell values apart.
func (o operator) isOrdering() bool { return o.less != o.greater }

type condition struct {
	key      string
	property property
	operator

	text   string
	wildcardParts  []string // the text around each *, if it has any
	number *number
	period *period
}

func (c *condition) matches(s *Subject) bool {
	if value, has := s.Attrs.Get(c.key); has {
		return c.compare(value)
	}
	switch p := c.property; {
	case p == size:
		return c.compareNumber(s.Size)
	case p == files && s.Dataset:
		return c.compareNumber(s.Files)
	case p == date && c.period != nil:
		return c.accepts(c.period.locate(time.Unix(0, s.Date)))
	case p == date:
		return c.compare(time.Unix(0, s.Date).UTC().Format(time.RFC3339))
	case p == fullPath:
		return c.compare(s.Path)
	case p == baseName && s.Dataset:
		return c.compare(s.Path[strings.IndexByte(s.Path, ':')+1:])
	case p == baseName:
		return c.compare(s.Path[strings.LastIndexByte(s.Path, '/')+1:])
	case p == scope && s.Dataset:
		return c.compare(s.Path[:max(strings.IndexByte(s.Path, ':'), 0)])
	}
	if value, has := s.Inherited.Get(c.key); has {
		return c.compare(value)
	}
	return c.acceptsMismatch()
}

// acceptsMismatch is the verdict on a value that is missing, or of another kind.
func (c *condition) acceptsMismatch() bool { return c.less && c.greater }

func (c *condition) compareNumber(n int64) bool {
	if c.number == nil {
		return c.compare(strconv.FormatInt(n, 10))
	}
	return c.accepts(wholeNumber(n).compare(*c.number))
}

func (c *condition) compare(value string) bool {
	switch {
	case c.wildcardParts != nil:
		return matchWildcards(c.wildcardParts, value) == c.equal
	case value == c.text:
		return c.equal
	case c.number != nil:
		n, ok := parseNumber(value)
		return ok && c.accepts(n.compare(*c.number)) || !ok && c.acceptsMismatch()
	case c.period != nil:
		p, ok := parsePeriod(value)
		return ok && c.accepts(c.period.locate(p.start)) || !ok && c.acceptsMismatch()
	default:
		return c.accepts(strings.Compare(value, c.text))
	}
}

// A Selection chooses files by their paths and by a filter.
type Selection struct {
	Globs glob.Filter
	Where Filter
	// Also, unless it is nil, must pass a file too.
	Also func(*manifest.Entry) bool
}

// PassesAll reports whether the selection is empty.
func (s Selection) PassesAll() bool { return s.Where == nil && s.Also == nil && s.Globs.PassesAll() }

// Passes reports whether the selection chooses an entry of a dataset that has the given attributes. A
// filter is about files, and so passes no empty folder.
func (s Selection) Passes(e *manifest.Entry, inherited manifest.Attrs) bool {
	if s.Where != nil {
		if subject := File(e, inherited); e.Kind == manifest.Folder || !s.Where.Passes(&subject) {
			return false
		}
	}
	return s.Globs.Passes(e.Path) && (s.Also == nil || s.Also(e))
}

// Selections choose what any one of them does.
type Selections []Selection

// PassesAll reports whether one of them is empty.
func (all Selections) PassesAll() bool { return slices.ContainsFunc(all, Selection.PassesAll) }

// Passes reports whether one of them chooses an entry.
func (all Selections) Passes(e *manifest.Entry, inherited manifest.Attrs) bool {
	return slices.ContainsFunc(all, func(s Selection) bool { return s.Passes(e, inherited) })
}
