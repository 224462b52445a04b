// Package query chooses files and datasets by their attributes, in the manner of Rucio's filters.
//
// Conditions are joined by , (and) and by ; (or), which binds more loosely. A condition is a key, one of
// = != < <= > >= and a value, or a range such as 10<run<=20.
//
// [Parse] turns such a text into a [Filter], which tests a [Subject]. A [Selection] combines a filter with globs.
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
	// Path is a file's path, or a dataset's full name.
	Path  string
	Size  int64
	Date  int64 // Unix nanoseconds
	Attrs manifest.Attrs
	// Inherited holds the attributes of a file's dataset. They apply unless the file has an attribute of the same name.
	Inherited manifest.Attrs
	// Dataset is set if the subject is a dataset, and Files is then its number of files.
	Dataset bool
	Files   int64
}

// File returns the subject for a file, given its entry and its dataset's attributes.
func File(e *manifest.Entry, inherited manifest.Attrs) Subject {
	return Subject{Path: e.Path, Size: e.Size, Date: e.ModTime, Attrs: e.Attrs, Inherited: inherited}
}

// A Filter is a list of alternatives. A subject passes if it meets all the conditions of any one alternative. The nil
// filter passes everything.
type Filter [][]condition

// Passes reports whether the filter chooses a subject.
func (f Filter) Passes(s *Subject) bool {
	for _, alternative := range f {
		if matchesAll(alternative, s) {
			return true
		}
	}
	return f == nil
}

func matchesAll(conditions []condition, s *Subject) bool {
	for i := range conditions {
		if !conditions[i].matches(s) {
			return false
		}
	}
	return true
}

// A property is a built-in fact about a subject, such as its size. A key refers to a property only if the subject has
// no attribute of its own with that name.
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

// properties maps lower-case keys to the properties that they refer to.
var properties = map[string]property{
	"path":    fullPath,
	"dataset": fullPath,
	"name":    baseName,
	"scope":   scope,
	"size":    size,
	"bytes":   size,
	"date":    date,
	"mtime":   date,
	"files":   files,
}

// An operator is a comparison operator, described by the outcomes that it accepts. For example, != accepts less and
// greater.
type operator struct{ less, equal, greater bool }

// accepts reports whether the operator accepts the result of a three-way comparison.
func (o operator) accepts(order int) bool {
	return order < 0 && o.less || order == 0 && o.equal || order > 0 && o.greater
}

// isOrdering reports whether the operator is one of < <= > >=.
func (o operator) isOrdering() bool { return o.less != o.greater }

// A condition compares one attribute or property of a subject with a value.
type condition struct {
	key      string
	property property
	operator

	// text is the value as it was written. At most one of the other fields is set, and says how to compare the value.
	text          string
	wildcardParts []string // the pieces of text between the stars
	number        *number
	period        *period
}

// matches reports whether a subject meets the condition. The key is looked up among the subject's own attributes, then
// among the properties, and then among the inherited attributes.
func (c *condition) matches(s *Subject) bool {
	if value, has := s.Attrs.Get(c.key); has {
		return c.compare(value)
	}
	p := c.property
	switch {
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

// acceptsMismatch returns the result for a value that is missing or has the wrong type. Only != accepts such a value.
func (c *condition) acceptsMismatch() bool { return c.less && c.greater }

// compareNumber reports whether a numeric property meets the condition.
func (c *condition) compareNumber(n int64) bool {
	if c.number == nil {
		return c.compare(strconv.FormatInt(n, 10))
	}
	return c.accepts(wholeNumber(n).compare(*c.number))
}

// compare reports whether a value, given as text, meets the condition.
func (c *condition) compare(value string) bool {
	switch {
	case c.wildcardParts != nil:
		return matchWildcards(c.wildcardParts, value) == c.equal
	case value == c.text:
		return c.equal
	case c.number != nil:
		n, ok := parseNumber(value)
		if !ok {
			return c.acceptsMismatch()
		}
		return c.accepts(n.compare(*c.number))
	case c.period != nil:
		p, ok := parsePeriod(value)
		if !ok {
			return c.acceptsMismatch()
		}
		return c.accepts(c.period.locate(p.start))
	default:
		return c.accepts(strings.Compare(value, c.text))
	}
}

// A Selection chooses files by their paths and by a filter.
type Selection struct {
	Globs glob.Filter
	Where Filter
	// Also is an optional further test that a file must pass.
	Also func(*manifest.Entry) bool
}

// PassesAll reports whether the selection is empty, and so passes every file.
func (s Selection) PassesAll() bool { return s.Where == nil && s.Also == nil && s.Globs.PassesAll() }

// Passes reports whether the selection chooses an entry of a dataset that has the given attributes. A filter describes
// files, so a selection that has a filter never chooses an empty folder.
func (s Selection) Passes(e *manifest.Entry, inherited manifest.Attrs) bool {
	if s.Where != nil {
		subject := File(e, inherited)
		if e.Kind == manifest.Folder || !s.Where.Passes(&subject) {
			return false
		}
	}
	return s.Globs.Passes(e.Path) && (s.Also == nil || s.Also(e))
}

// Selections is the union of several selections.
type Selections []Selection

// PassesAll reports whether any of the selections passes every file.
func (all Selections) PassesAll() bool { return slices.ContainsFunc(all, Selection.PassesAll) }

// Passes reports whether any of the selections chooses an entry.
func (all Selections) Passes(e *manifest.Entry, inherited manifest.Attrs) bool {
	return slices.ContainsFunc(all, func(s Selection) bool { return s.Passes(e, inherited) })
}
