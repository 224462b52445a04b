// Package choice checks the ways in which a user narrows a dataset to some of its files.
package choice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/query"
	"github.com/ferrymesh/ferry/internal/text"
)

const (
	// MaxPaths is the most paths in a list of files.
	MaxPaths = 1_000_000
	// maxPathBytes is the most bytes in all the paths of a list together.
	maxPathBytes = 64 << 20
)

// Files chooses the files that pass all the tests that it sets. Its JSON is part of the protocol for jobs.
type Files struct {
	// Include and Exclude are globs.
	Include []string `json:"include,omitempty"`
	Exclude []string `json:"exclude,omitempty"`
	// Paths lists files one by one.
	Paths []text.Path `json:"files,omitempty"`
	// Where is a filter on attributes, size, path and date.
	Where string `json:"where,omitempty"`
}

// Selection checks and compiles the choice.
func (f Files) Selection() (query.Selection, error) {
	paths, err := CheckPaths(f.Paths)
	if err != nil {
		return query.Selection{}, err
	}
	return query.Select(glob.Filter{Include: f.Include, Exclude: f.Exclude, Only: paths}, f.Where)
}

// CheckPaths checks a list of files, and returns it sorted and without repeats.
func CheckPaths[Path ~string](files []Path) ([]string, error) {
	paths := make([]string, len(files))
	bytes := 0
	for i, file := range files {
		if err := manifest.CheckPath(string(file)); err != nil {
			return nil, err
		}
		paths[i] = string(file)
		bytes += len(file)
	}
	if len(paths) > MaxPaths || bytes > maxPathBytes {
		return nil, errkind.Invalid("a list of files is over the limit of %d paths or 64 MiB", MaxPaths)
	}

	slices.Sort(paths)
	return slices.Compact(paths), nil
}

// CheckState refuses a state by which a user filters a listing, unless it is empty or among the known states.
func CheckState[State ~string](state State, known []State) error {
	if state == "" || slices.Contains(known, state) {
		return nil
	}
	return errkind.Invalid("state %q is not one of %s", state, strings.Trim(fmt.Sprint(known), "[]"))
}
