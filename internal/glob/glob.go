// Package glob chooses files by their paths, with lists of patterns to include and exclude. See [Filter].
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

// A Filter passes a path that matches any glob in Include and no glob in Exclude. An empty Include matches every path.
//
// A glob without a slash matches a name at any depth, and a glob with a slash matches from the top. A glob that matches
// a folder also matches everything in the folder.
type Filter struct {
	Include, Exclude []string
	// Only, if it is not empty, restricts the filter to these exact paths. It must be sorted.
	Only []string
}

// Check returns an error if a glob is malformed, or if the globs are over a limit.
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

// PassesAll reports whether the filter is empty, and so passes every path.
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

// matchAny reports whether any of the globs matches a path, or one of the folders above that path.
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
