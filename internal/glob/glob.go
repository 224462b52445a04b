// Package glob chooses files by their paths.
package glob

import (
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// Limits on a list of globs.
const (
	MaxGlobs = 256
	MaxLen   = 4096
)

// A Filter passes the paths that match some Include, or all if there is none, and no Exclude.
//
// A glob without a slash matches a name at any depth; one with a slash matches from the top. What
// matches a folder matches all that is in it.
type Filter struct {
	Include, Exclude []string
	// Only, if it is not empty, is the sorted paths beyond which nothing passes.
	Only []string
}

// Check reports a glob that is malformed.
func (f Filter) Check() error {
	if len(f.Include) > MaxGlobs || len(f.Exclude) > MaxGlobs {
		return errkind.Invalid("more globs than the limit of %d", MaxGlobs)
	}
	for _, glob := range slices.Concat(f.Include, f.Exclude) {
		if len(glob) > MaxLen {
			return errkind.Invalid("a glob of %d bytes is over the limit of %d", len(glob), MaxLen)
		}
		if glob == "" || !doublestar.ValidatePattern(glob) {
			return errkind.Invalid(`glob %q is malformed; put \ before a [ or { that stands for itself`, glob)
		}
	}
	return nil
}

// PassesAll reports whether the filter is empty.
func (f Filter) PassesAll() bool { return len(f.Include)+len(f.Exclude)+len(f.Only) == 0 }

// Passes reports whether the filter chooses a path.
func (f Filter) Passes(name string) bool {
	if _, listed := slices.BinarySearch(f.Only, name); !listed && len(f.Only) > 0 {
		return false
	}
	return (len(f.Include) == 0 || matchAny(f.Include, name)) && !f.Excludes(name)
}

// Excludes reports whether the filter rules out a path and all below it.
func (f Filter) Excludes(name string) bool { return matchAny(f.Exclude, name) }

func matchAny(globs []string, name string) bool {
	for _, glob := range globs {
		glob = strings.TrimSuffix(glob, "/")
		anchored := strings.Contains(glob, "/")
		glob = strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
		for at := name; at != "." && at != "/"; at = path.Dir(at) {
			subject := at
			if !anchored {
				subject = path.Base(at)
			}
			if doublestar.MatchUnvalidated(glob, subject) {
				return true
			}
		}
	}
	return false
}
